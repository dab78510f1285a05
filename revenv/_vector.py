"""The native vector environment that every problem shares."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from revenv._batch import Batch
from revenv._compile import Array
from revenv._env import PricingEnv, StorableSpec
from revenv._errors import InputError, check_memory, show, unknown, whole_number
from revenv._noise import seed_keys
from revenv._registry import as_problem
from revenv._render import check_render_mode, render


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    for known in AutoresetMode:
        if mode is known or str(mode).lower() in (known.value.lower(), known.name.lower()):
            return known
    raise InputError(unknown("autoreset_mode", mode, [known.value for known in AutoresetMode]))


class PricingVectorEnv(VectorEnv):
    """`num_envs` episodes of `problem`, stepped by one compiled loop.

    For the same seeds it gives the same observations and rewards as `SyncVectorEnv`.
    """

    spec = StorableSpec()

    def __init__(
        self,
        problem: Any,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **parameters: Any,
    ) -> None:
        self.problem = problem = as_problem(problem, **parameters)
        self.num_envs = whole_number("num_envs", num_envs, 1)
        width = len(problem._start) + problem._report_layout.size + problem._action_size
        check_memory(f"num_envs={num_envs:,}", 32.0 * num_envs * width, "Use fewer.")
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = {**PricingEnv.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = check_render_mode(render_mode)
        self.single_observation_space = problem._observation_space()
        self.single_action_space = problem._action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._batch = Batch(problem, np.zeros(self.num_envs, dtype=np.uint64))
        self._keyed_from: np.random.Generator | None = None
        self._finished = np.zeros(self.num_envs, dtype=np.bool_)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """An int seed gives sub-environment i the seed `seed + i`; a list gives each its own."""
        rows, seeds = self._rows_to_reset(options or {}), self._seeds(seed)
        unkeyed = self._keyed_from is None or self.np_random is not self._keyed_from
        super().reset(seed=seeds[0])
        self._keyed_from = self.np_random
        if unkeyed:  # Never seeded, or the user has assigned a generator.
            self._batch.keys[rows] = self.np_random.integers(2**64, size=len(rows), dtype=np.uint64)
        self._batch.restart(rows)
        seeded = [row for row in rows.tolist() if seeds[row] is not None]
        self._batch.keys[seeded] = seed_keys([seeds[row] for row in seeded])
        self._finished[rows] = False
        return self.problem._observe(self._batch.states), {}

    def _rows_to_reset(self, options: dict[str, Any]) -> Array:
        for name in options.keys() - {"reset_mask"}:
            raise InputError(unknown("reset option", name, ["reset_mask"]))
        if not options:
            return np.arange(self.num_envs)
        mask = np.asarray(options["reset_mask"])
        if mask.shape != (self.num_envs,) or mask.dtype != np.bool_:
            raise InputError(f"reset_mask={show(mask)}: give {self.num_envs} booleans.")
        if self._keyed_from is None and not mask.all():
            raise gym.error.ResetNeeded("Call reset() once with no reset_mask first.")
        return np.flatnonzero(mask)

    def _seeds(self, seed: Any) -> list[Any]:
        if seed is None:
            return [None] * self.num_envs
        if np.ndim(seed) == 0:
            first = whole_number("seed", seed, 0)
            return list(range(first, first + self.num_envs))
        if len(seed) != self.num_envs:
            raise InputError(f"seed={show(seed)}: give one seed, or a list of {self.num_envs}.")
        return [None if each is None else whole_number("seed", each, 0) for each in seed]

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if self._keyed_from is None:
            raise gym.error.ResetNeeded("Call reset() before step().")
        actions = self.problem._check_actions(actions, (self.num_envs,))
        finished = self._finished.nonzero()[0]
        if len(finished):
            if self.autoreset_mode is AutoresetMode.DISABLED:
                raise gym.error.ResetNeeded(
                    f"Sub-environments {show(finished)} have finished, and autoreset is disabled. "
                    "Call reset(options={'reset_mask': terminated})."
                )
            self._batch.restart(finished)
        observations, rewards, dones = self._batch.step(actions, idle=self._finished)
        infos: dict[str, Any] = {}
        if self.autoreset_mode is not AutoresetMode.SAME_STEP:
            self._finished = dones.copy()
        elif len(rows := dones.nonzero()[0]):
            final = np.full(self.num_envs, None, dtype=object)
            final[rows] = np.fromiter(observations[rows], dtype=object, count=len(rows))
            infos = {"final_obs": final, "_final_obs": dones.copy()}
            infos |= {"final_info": {}, "_final_info": dones.copy()}
            self._batch.restart(rows)
            observations[rows] = self.problem._observe(self.problem._start)
        return observations, rewards, dones, np.zeros(self.num_envs, dtype=np.bool_), infos

    def action_masks(self) -> Array:
        """[sub-environment, action] flags of the actions that are not cut back."""
        return self.problem._action_masks(self._batch.states)

    def render(self) -> Any:
        pairs = zip(self._batch.states, self._batch.reports, strict=True)
        return tuple(render(self.problem, *pair, self.render_mode) for pair in pairs)
