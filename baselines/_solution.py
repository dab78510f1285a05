"""What every solver returns: a policy, its value, and a bound on all policies."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from revenv._compile import Array
from revenv._errors import InputError, unknown
from revenv._policy import BatchPolicy
from revenv._problem import Problem
from revenv.baselines._simulate import mean_and_stderr


class Policy(BatchPolicy):
    """A baseline. Call it on an observation or a batch, or use `predict` as in SB3."""

    def __init__(self, problem: Problem, act: Callable[[Array], Array]) -> None:
        self.problem, self._decide = problem, act

    def _act(self, states: Array) -> Array:
        return self._decide(states)


class RandomPolicy(Policy):
    """Uniform over the action space."""

    def __init__(self, problem: Problem, seed: int = 0) -> None:
        self.problem, self._generator = problem, np.random.default_rng(seed)

    def _act(self, states: Array) -> Array:
        if self.problem._factors:
            return self._generator.integers(np.prod(self.problem._factors), size=len(states))
        return self._generator.uniform(-1, 1, (len(states), self.problem._action_size))


class FactoredPolicy(Policy):
    """A policy's actions in the form that `FactoredActions` takes."""

    def __init__(self, flat: Policy) -> None:
        self.problem, self.flat = flat.problem, flat

    def _act(self, states: Array) -> Array:
        return np.stack(np.unravel_index(self.flat._act(states), self.problem._factors), axis=-1)


def constant_policy(problem: Problem, action: Callable[[], Any]) -> Policy:
    """Always play `action()`, which is first called when it is needed."""
    return Policy(problem, lambda states: np.repeat(np.asarray(action())[None], len(states), 0))


class MissingPolicyError(InputError, KeyError):
    __str__ = InputError.__str__


class Policies(dict[str, Policy]):
    """Policies by name. Asking for one that this instance lacks says why."""

    def __init__(self, available: dict[str, Policy], reasons: dict[str, str] | None = None) -> None:
        super().__init__(available)
        self._reasons = reasons or {}

    def __missing__(self, name: str) -> Policy:
        raise MissingPolicyError(self._reasons.get(name) or unknown("policy", name, self))


class Solution:
    """The best known policy for a problem, and how far any policy could go.

    Attributes:
        policy: the policy.
        value: its expected return.
        stderr: the standard error of `value`, which is 0 unless it was simulated.
        upper_bound: no policy in this environment can expect more.
        tolerance: the relative distance within which the two count as equal.
    """

    policy: Policy
    value: float
    upper_bound: float
    stderr: float = 0.0
    tolerance: float = 1e-9

    _details: ClassVar[tuple[str, ...]] = ()
    """The attributes that `summary` reports beside the common ones."""

    def __init__(self, problem: Any) -> None:
        self.problem = problem

    @property
    def exact(self) -> bool:
        """Whether `value` meets `upper_bound`, which makes `policy` optimal."""
        distance = self.upper_bound - self.value + 3 * self.stderr
        return bool(distance <= self.tolerance * abs(self.upper_bound))

    def summary(self) -> dict[str, Any]:
        """The figures by name, without the large tables."""
        names = ("value", "stderr", "upper_bound", "exact", "tolerance", *self._details)
        return {"env": self.problem.id} | {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        return (
            f"Solution({self.problem.id}, value={self.value:.8g}, "
            f"upper_bound={self.upper_bound:.8g}, exact={self.exact})"
        )

    def _estimate_value(self, samples: Array) -> None:
        """A mean above the bound is sampling error, unless it is far above."""
        self.value, self.stderr = mean_and_stderr(samples)
        if self.value <= self.upper_bound + 5 * self.stderr:
            self.value = min(self.value, self.upper_bound)

    @classmethod
    def _heuristics(cls, problem: Any) -> Policies:
        """ "static" and the paper's policies. Each does its work when it is first played."""
        raise NotImplementedError

    @classmethod
    def _check_solvable(cls, problem: Any) -> None:
        """Refuse at once a problem that is too large, or otherwise out of the solver's reach."""

    @classmethod
    def _may_be_exact(cls, problem: Any) -> bool:
        """False spares `policies` a solve that cannot yield "optimal"."""
        return True

    @property
    def _knows_q(self) -> bool:
        return False

    def _losses(self, period: int, states: Array, actions: Array) -> Array:
        """V*(s) - Q*(s, a), where V* is `upper_bound` at the first state."""
        raise NotImplementedError

    @cached_property
    def _reference_scores(self) -> dict[Any, Any]:
        """Where `evaluate` keeps the simulations that many scores share."""
        return {}
