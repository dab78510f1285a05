"""The interface that baseline policies and trained agents share."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from revenv._compile import Array
from revenv._problem import Problem


class BatchPolicy(ABC):
    """A policy with no memory, which decides for many observations at once."""

    problem: Problem

    @abstractmethod
    def _act(self, states: Array) -> Array:
        """[episode] or [episode, entry] actions for [episode, entry] states."""

    def __call__(self, observation: Any) -> Any:
        """The action for one observation, or the actions for a batch."""
        states = self.problem._states(observation)
        # A vector environment also shows final observations, and ignores the action for them.
        states[:, 0] = np.maximum(states[:, 0], 1.0)
        actions = self._act(states)
        if self.problem._factors:
            actions = actions.astype(np.int64)
        else:
            actions = np.clip(actions, -1.0, 1.0).astype(np.float32)
        return actions[0] if np.ndim(observation) == 1 else actions

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, None]:
        """As in Stable-Baselines3: `(action, None)`. Only `observation` matters."""
        return self(observation), None
