"""What every problem is: frozen, validated parameters plus one compiled transition."""

import json
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from gymnasium import spaces
from pydantic import BaseModel, ConfigDict, ValidationError

from revenv._compile import Array
from revenv._distributions import json_form
from revenv._errors import InputError, show, unknown
from revenv._layout import Entry, Layout
from revenv._registry import env_id

Transition = Callable[[Any, Array, Any, Array, Array, Array], tuple[float, bool]]
"""(constants, state, action, noise, next_state, report) -> (reward, done).

It fills `next_state` and `report`, and changes nothing else.
"""


def linear_actions(wishes: Array, ranges: Array) -> Array:
    """Wishes from 0 to `ranges` as actions from -1 to 1. A larger wish gets the whole range."""
    return 2.0 * np.minimum(wishes, ranges) / np.where(ranges > 0, ranges, 1.0) - 1.0


class Problem(BaseModel):
    """A pricing problem. Its fields are the environment's keyword arguments.

    Members that start with an underscore are the interface between a problem and the generic
    environments and solvers; docs/architecture.md describes them.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", validate_default=True, defer_build=True)

    _transition: ClassVar[Transition]

    def __init__(self, /, **parameters: Any) -> None:
        known = type(self).model_fields
        for name in parameters.keys() - known.keys():
            raise InputError(unknown(f"{type(self).__name__} parameter", name, known))
        try:
            super().__init__(**parameters)
        except ValidationError as error:
            raise InputError(_explain(error, parameters)) from None
        for name, reason in self._unused().items():
            if parameters.get(name) is not None:
                raise InputError(f"{name}={show(json_form(parameters[name]))}: {reason}")
        self._constants  # noqa: B018  (building them checks that the parameters fit together)

    @property
    def id(self) -> str:
        """The environment id."""
        return env_id(type(self).__name__)

    def parameters(self) -> dict[str, Any]:
        """The keyword arguments that rebuild this problem, in JSON's types."""
        names = [name for name in type(self).model_fields if name not in self._unused()]
        return {name: json_form(getattr(self, name)) for name in names}

    def replace(self, /, **changes: Any) -> Self:
        """A copy with some parameters changed."""
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return type(self)(**given | changes)

    @property
    def observation_names(self) -> tuple[str, ...]:
        """The name of each entry of an observation."""
        return self._state_layout.labels()

    def to_state(self, observation: Any) -> dict[str, Any]:
        """An observation as a named state, in natural units."""
        return self._state_layout.named(self._one_state(observation))

    def to_decision(self, action: Any, observation: Any = None) -> dict[str, Any]:
        """An action in prices and units, at `observation` (by default the first state)."""
        state = self._one_state(observation)
        decisions = self._decode(state[None], self._check_actions(action, ())[None])
        return {name: v[0] if v.ndim > 1 else v[0].item() for name, v in decisions.items()}

    def to_action(self, observation: Any = None, **decision: Any) -> Any:
        """The action that makes a decision, at `observation` (by default the first state)."""
        state = self._one_state(observation)[None]
        space = self._action_space()
        expected = self._decode(state, np.zeros((1, *(space.shape or ())), dtype=space.dtype))
        if decision.keys() != expected.keys():
            raise InputError(f"The decision names {list(decision)}. Give {list(expected)}.")
        batch = {}
        for name, value in decision.items():
            batch[name] = np.array([value], dtype=np.float64)
            if batch[name].shape != expected[name].shape or not np.isfinite(batch[name]).all():
                shape = list(expected[name].shape[1:])
                form = f"finite numbers of shape {shape}" if shape else "one finite number"
                raise InputError(f"{name}={show(value)}: give {form}.")
        action = self._encode(state, **batch)[0]
        if self._factors:
            return int(action)
        if not np.abs(action).max() <= 1 + 1e-6:
            low, high = (self._decode(state, np.full((1, *action.shape), end)) for end in (-1, 1))
            ranges = (f"{name} {show(low[name][0])} to {show(high[name][0])}" for name in low)
            raise InputError(f"{show(decision)} is out of range. Keep within {'; '.join(ranges)}.")
        return np.clip(action, -1, 1).astype(np.float32)

    # What a problem defines.

    @property
    @abstractmethod
    def _constants(self) -> Any:
        """The parameters as the transition takes them: a named tuple of numbers and arrays."""

    @abstractmethod
    def _entries(self) -> list[Entry]:
        """The state. The first entry counts the steps left, and the second is the stock."""

    @property
    @abstractmethod
    def _report_layout(self) -> Layout:
        """What the transition reports, which becomes `info`."""

    @abstractmethod
    def _draw_noise(self, keys: Array, periods: Array) -> Array:
        """[episode, draw] noise, as a pure function of each episode's key and period."""

    @abstractmethod
    def _decode(self, states: Array, actions: Array) -> dict[str, Array]:
        """A batch of actions as named decisions."""

    @abstractmethod
    def _encode(self, states: Array, *args: Any, **decisions: Any) -> Array:
        """A batch of named decisions as actions."""

    @property
    def _factors(self) -> tuple[int, ...]:
        """The number of choices for each part of a discrete action. Empty if it is continuous."""
        return ()

    @property
    def _action_size(self) -> int:
        """The length of a continuous action."""
        return 1

    def _room(self, states: Array) -> Array:
        """The largest choice for the last factor that each state does not cut back."""
        return np.full(len(states), self._factors[-1] - 1)

    def _unused(self) -> dict[str, str]:
        """The parameters that the others make meaningless, each with the reason."""
        return {}

    # What follows from that.

    @cached_property
    def _state_layout(self) -> Layout:
        entries = self._entries()
        shapes = {entry.name: np.shape(entry.high) for entry in entries}
        return Layout(shapes, tuple(entry.name for entry in entries if entry.whole))

    @cached_property
    def _start(self) -> Array:
        parts = [np.broadcast_to(e.start, np.shape(e.high)).ravel() for e in self._entries()]
        return np.concatenate(parts, dtype=np.float64)

    @cached_property
    def _scale(self) -> Array:
        """An observation is the state divided by this."""
        return np.where(self._highest > 0, self._highest, 1.0)

    @cached_property
    def _steps(self) -> int:
        """The length of the longest episode."""
        return int(self._start[0])

    @cached_property
    def _stock(self) -> slice:
        """Where the state holds the stock."""
        return list(self._state_layout.slices.values())[1]

    def _periods(self, states: Array) -> Array:
        """The number of steps already taken in each state."""
        return self._steps - states[:, 0].astype(np.int64)

    def _observe(self, states: Array) -> Array:
        return np.clip(states / self._scale, 0.0, 1.0).astype(np.float32)

    def _states(self, observations: Any) -> Array:
        """[episode, entry] states from one observation or a batch."""
        array, size = np.asarray(observations), len(self._scale)
        if array.dtype.kind not in "fiu" or array.ndim not in (1, 2) or array.shape[-1] != size:
            raise InputError(
                f"observation={show(observations)}: {self.id} has observations of {size} numbers. "
                "Give one, or a batch of them."
            )
        if not ((array >= 0) & (array <= 1)).all():
            raise InputError(f"observation={show(array)}: give entries within [0, 1].")
        states = np.atleast_2d(array) * self._highest
        for name in self._state_layout.whole:
            where = self._state_layout.slices[name]
            states[:, where] = np.rint(states[:, where])
        return states

    @cached_property
    def _highest(self) -> Array:
        return np.concatenate([np.ravel(e.high) for e in self._entries()], dtype=np.float64)

    def _one_state(self, observation: Any) -> Array:
        if observation is None:
            return self._start
        if np.ndim(observation) != 1:
            raise InputError(f"observation={show(observation)}: give a single observation.")
        return self._states(observation)[0]

    def _observation_space(self) -> spaces.Box:
        return spaces.Box(0.0, 1.0, self._scale.shape, np.float32)

    def _action_space(self, factored: bool = False) -> spaces.Space:
        if self._factors and factored:
            return spaces.MultiDiscrete(list(self._factors))
        if self._factors:
            return spaces.Discrete(math.prod(self._factors))
        return spaces.Box(-1.0, 1.0, (self._action_size,), np.float32)

    def _check_actions(self, actions: Any, batch: tuple[int, ...]) -> Array:
        """Actions as compiled code takes them. It checks no bounds, so this must."""
        try:
            array = np.asarray(actions)
        except ValueError:
            array = np.asarray(None)
        if self._factors:
            count = math.prod(self._factors)
            if array.shape == batch and array.dtype.kind in "iu":
                checked = array.astype(np.int64, order="C")
                if checked.view(np.uint64).max() < count:  # A negative one reads as huge.
                    return checked
                actions = array[(array < 0) | (array >= count)][0]
            wanted = f"integers of shape {batch}" if batch else "one integer"
            raise InputError(f"action={show(actions)}: give {wanted}, from 0 to {count - 1}.")
        shape = (*batch, self._action_size)
        if array.shape != shape or array.dtype.kind not in "fiu" or not np.isfinite(array).all():
            raise InputError(
                f"action={show(actions)}: give finite numbers of shape {shape}, within [-1, 1]."
            )
        return np.minimum(np.maximum(array, -1.0, dtype=np.float64, order="C"), 1.0)

    def _flatten_actions(self, actions: Any, batch: tuple[int, ...]) -> Array:
        """Factored actions as plain ones."""
        shape = (*batch, len(self._factors))
        with suppress(TypeError, ValueError):
            if np.shape(actions) == shape:
                return np.ravel_multi_index(tuple(np.transpose(actions)), self._factors)
        raise InputError(
            f"action={show(actions)}: give integers of shape {shape}, below {list(self._factors)}."
        )

    def _action_masks(self, states: Array, factored: bool = False) -> Array:
        """[episode, action] flags, or with `factored` the factors' flags side by side."""
        if not self._factors:
            raise InputError(f"{self.id} has continuous actions, and so no action masks.")
        *others, last = self._factors
        allowed = np.arange(last) <= self._room(states)[:, None]
        if factored:
            return np.hstack([np.ones((len(states), sum(others)), dtype=bool), allowed])
        return np.tile(allowed, math.prod(others))

    # Cached arrays must stay out of comparisons and pickles.

    @cached_property
    def _key(self) -> str:
        return json.dumps([self.id, self.parameters()])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        given = self.model_fields_set - self._unused().keys()
        return _rebuild, (type(self), {name: json_form(getattr(self, name)) for name in given})

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        return self.replace(**update or {})  # Pydantic's own would keep the old cached arrays.

    def __deepcopy__(self, memo: Any = None) -> Self:
        return self


def _rebuild(kind: type[Problem], parameters: dict[str, Any]) -> Problem:
    return kind(**parameters)


def _explain(error: ValidationError, parameters: dict[str, Any]) -> str:
    detail = error.errors()[0]
    name = str(detail["loc"][0])
    reason = detail["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    value = parameters.get(name, detail["input"])
    if hasattr(value, "dist"):
        return f"{name}={value.dist.name}(...): {reason.rstrip('.')}."
    return f"{name}={show(value)}: {reason.rstrip('.')}."
