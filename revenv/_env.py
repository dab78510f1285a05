"""The Gymnasium environment that every problem shares."""

import dataclasses
import math
from enum import Enum
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from revenv._compile import Array
from revenv._distributions import json_form
from revenv._errors import InputError, whole_number
from revenv._kernels import drivers
from revenv._noise import next_keys, seed_keys
from revenv._registry import as_problem
from revenv._render import RENDER_MODES, check_render_mode, render

_NOISE_BLOCK = 128  # Periods drawn at a time: one draw costs more than a step.


class StorableSpec:
    """An environment's `spec`, with arrays and distributions in JSON form so `to_json` works."""

    def __get__(self, env: Any, owner: Any = None) -> EnvSpec | None:
        return getattr(env, "_spec", None)

    def __set__(self, env: Any, spec: EnvSpec | None) -> None:
        if spec is not None:
            kwargs = {
                name: value.value if isinstance(value, Enum) else json_form(value)
                for name, value in spec.kwargs.items()
            }
            spec = dataclasses.replace(spec, kwargs=kwargs)
        env._spec = spec


class PricingEnv(gym.Env[Array, Any]):
    """One episode at a time of `problem`. Make it with `gym.make` or `revenv.make`."""

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012
    spec = StorableSpec()

    def __init__(self, problem: Any, render_mode: str | None = None, **parameters: Any) -> None:
        self.problem = problem = as_problem(problem, **parameters)
        self.render_mode = check_render_mode(render_mode)
        self.observation_space = problem._observation_space()
        self.action_space = problem._action_space()
        self._choices = math.prod(problem._factors) if problem._factors else 0
        self._state, self._next_state = problem._start.copy(), problem._start.copy()
        self._report = np.zeros(problem._report_layout.size)
        self._key = np.zeros(1, dtype=np.uint64)
        self._keyed_from: np.random.Generator | None = None
        self._noise: list[Array] = []
        self._running = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        if options:
            raise InputError(f"options={options}: reset takes none. Set parameters in gym.make.")
        if seed is not None:
            seed = whole_number("seed", seed, 0)
            super().reset(seed=seed)
            self._key = seed_keys([seed])
        elif self.np_random is self._keyed_from:
            self._key = next_keys(self._key)
        else:  # Never seeded, or the user has assigned a generator.
            self._key = self.np_random.integers(2**64, size=1, dtype=np.uint64)
        self._keyed_from = self.np_random
        self._state[:] = self.problem._start
        self._report[:] = 0.0
        self._noise, self._running = [], True
        return self.problem._observe(self._state), {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise gym.error.ResetNeeded("No episode is running. Call reset() before step().")
        problem = self.problem
        if type(action) not in (int, np.int64) or not 0 <= action < self._choices:
            action = problem._check_actions(action, ())[()]
        if not self._noise:
            self._draw_noise()
        observation = np.empty(len(self._state), dtype=np.float32)
        reward, done = drivers(type(problem)._transition).step_one(
            problem._constants,
            self._state,
            action,
            self._noise.pop(),
            problem._scale,
            self._next_state,
            self._report,
            observation,
        )
        self._state, self._next_state = self._next_state, self._state
        self._running = not done
        return observation, reward, done, False, problem._report_layout.named(self._report)

    def _draw_noise(self) -> None:
        now = self.problem._steps - int(self._state[0])
        periods = np.arange(min(now + _NOISE_BLOCK, self.problem._steps) - 1, now - 1, -1)
        self._noise = list(self.problem._draw_noise(self._key.repeat(len(periods)), periods))

    def action_masks(self) -> Array:
        """Flags the discrete actions that the present state does not cut back."""
        return self.problem._action_masks(self._state[None])[0]

    def render(self) -> Any:
        return render(self.problem, self._state, self._report, self.render_mode)
