"""A batch of episodes in lockstep: the engine of the vector environment and of simulation."""

import numpy as np

from revenv._compile import Array
from revenv._kernels import drivers, observe_all
from revenv._noise import next_keys
from revenv._problem import Problem


class Batch:
    """The states of several episodes of one problem. `keys` fix their noise."""

    def __init__(self, problem: Problem, keys: Array) -> None:
        self.problem = problem
        self.keys = keys
        self.states = np.tile(problem._start, (len(keys), 1))
        self._scales = np.tile(problem._scale, len(keys))
        self.reports = np.zeros((len(keys), problem._report_layout.size))

    def restart(self, rows: Array) -> None:
        """Begin the next episode in these rows."""
        self.keys[rows] = next_keys(self.keys[rows])
        self.states[rows] = self.problem._start
        self.reports[rows] = 0.0

    def step(self, actions: Array, idle: Array) -> tuple[Array, Array, Array]:
        """Apply checked actions, except in `idle` rows. Return observations, rewards and dones."""
        problem, states = self.problem, self.states
        noise = problem._draw_noise(self.keys, problem._periods(states))
        self.states = np.empty_like(states)
        rewards, dones = np.empty(len(states)), np.empty(len(states), dtype=np.bool_)
        drivers(type(problem)._transition).step_all(
            problem._constants,
            states,
            actions,
            noise,
            idle,
            self.states,
            self.reports,
            rewards,
            dones,
        )
        return observe_all(self.states, self._scales), rewards, dones
