"""Observations, actions and rewards on the scales that a small network learns best."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnvWrapper

from revenv._compile import Array
from revenv._problem import Problem
from revenv._vector import PricingVectorEnv
from revenv.agents._adapter import NativeVecEnv


def _money_per_episode(problem: Problem) -> float:
    """The size of an episode's rewards, under random discrete or mid-range continuous actions."""
    env = PricingVectorEnv(problem, 64, "SameStep")
    env.reset(seed=0)
    env.action_space.seed(0)
    total = 0.0
    for _ in range(problem._steps):
        actions = env.action_space.sample()
        total += np.abs(env.step(actions if problem._factors else 0 * actions)[1]).mean()
    return total or 1.0


class Scaled(VecEnvWrapper):
    """The learner sees `gain * (2 * observation - 1)`, and its actions are multiplied by a scale.

    Both maps are linear, so they fold into the first and last layers of the trained network.
    """

    def __init__(
        self, env: NativeVecEnv, gain: float, action_scale: float, return_scale: float
    ) -> None:
        self.gain, self.action_scale = gain, action_scale
        self._reward_scale = return_scale / _money_per_episode(env.problem)
        self._continuous = isinstance(env.action_space, gym.spaces.Box)
        actions = env.action_space
        if self._continuous:
            actions = gym.spaces.Box(-1 / action_scale, 1 / action_scale, actions.shape)
        super().__init__(env, gym.spaces.Box(-gain, gain, env.observation_space.shape), actions)

    def _centred(self, observations: Any) -> Array:
        return observations * (2 * self.gain) - self.gain

    def reset(self) -> Array:
        return self._centred(self.venv.reset())

    def step_async(self, actions: Array) -> None:
        self.venv.step_async(actions * self.action_scale if self._continuous else actions)

    def step_wait(self) -> Any:
        # Terminal observations stay as they are: the deadline ends an episode, so none is valued.
        observations, rewards, dones, infos = self.venv.step_wait()
        return self._centred(observations), rewards * self._reward_scale, dones, infos
