"""The environment ids, and the way from an id or an instance file to a problem."""

import os
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from revenv._errors import InputError, show, unknown

if TYPE_CHECKING:
    from revenv._problem import Problem

NAMES = (
    "Overselling",
    "OversellingPeriodic",
    "SegmentAllocation",
    "IsoelasticPricing",
    "NewsvendorPricing",
    "NetworkPricing",
    "NetworkPricingSmall",
    "NestedFares",
    "Perishables",
)
"""Each is a class in `revenv.problems`, and the middle of an id."""


def env_id(name: str) -> str:
    return f"RevMgmt/{name}-v0"


ENV_IDS = tuple(map(env_id, NAMES))


def register_all() -> None:
    for name in NAMES:
        gym.register(
            env_id(name),
            entry_point="revenv._env:PricingEnv",
            vector_entry_point="revenv._vector:PricingVectorEnv",
            kwargs={"problem": name},
        )


def problem_class(name: str) -> "type[Problem]":
    """The class behind an id, whose "RevMgmt/", "-v0" and letter case are optional."""
    from revenv import problems

    bare = name.strip().lower().removeprefix("revmgmt/").removesuffix("-v0")
    for known in NAMES:
        if known.lower() == bare:
            return getattr(problems, known)
    message = unknown("environment", name.removeprefix("RevMgmt/"), NAMES)
    raise InputError(f"{message} An instance file's name ends in .toml or .json.")


def as_problem(source: Any, /, **parameters: Any) -> "Problem":
    """The problem that an id, an instance file or a problem describes, with `parameters` set."""
    from revenv._instance_files import is_instance_file, read_instance
    from revenv._problem import Problem

    if isinstance(source, Problem):
        return source.replace(**parameters) if parameters else source
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"env={show(source)}: give an environment id, an instance file or a problem."
        )
    if is_instance_file(source):
        return read_instance(source, parameters)
    return problem_class(os.fspath(source))(**parameters)


def make(env: Any, *, render_mode: str | None = None, **parameters: Any) -> gym.Env:
    """`gym.make` for an id, an instance file or a problem."""
    problem = as_problem(env, **parameters)
    return gym.make(problem.id, render_mode=render_mode, **problem.parameters())


def make_vec(
    env: Any,
    num_envs: int = 1,
    *,
    autoreset_mode: gym.vector.AutoresetMode | str = gym.vector.AutoresetMode.NEXT_STEP,
    render_mode: str | None = None,
    **parameters: Any,
) -> gym.vector.VectorEnv:
    """`gym.make_vec` for an id, an instance file or a problem."""
    problem = as_problem(env, **parameters)
    return gym.make_vec(
        problem.id,
        num_envs,
        autoreset_mode=autoreset_mode,
        render_mode=render_mode,
        **problem.parameters(),
    )
