"""Any policy that a user may pass, behind one way of asking it for actions."""

import inspect
import math
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from revenv._compile import Array
from revenv._env import PricingEnv
from revenv._errors import InputError, check_memory, show
from revenv._policy import BatchPolicy
from revenv._problem import Problem
from revenv._unwrap import is_sb3
from revenv.baselines._footprint import Footprint
from revenv.baselines._simulate import Actor
from revenv.baselines._solution import FactoredPolicy, RandomPolicy


def _check_spaces(problem: Problem, observations: gym.Space, actions: gym.Space) -> None:
    fitting = [problem._action_space(factored) for factored in (False, True)]
    if observations != problem._observation_space() or actions not in fitting:
        raise InputError(
            f"The policy was made for observations {observations} and actions {actions}, but this "
            f"instance of {problem.id} has {problem._observation_space()} and {fitting[0]}. Score "
            "it on the instance it was trained on, or train on this one."
        )


def _keywords(predict: Any) -> set[str]:
    """Which of SB3's arguments this `predict` takes."""
    with suppress(TypeError, ValueError):
        names = list(inspect.signature(predict).parameters)[1:]  # The first may be called "state".
        return {"state", "episode_start", "deterministic", "action_masks"} & set(names)
    return set()


def _takes_one_observation(method: Any, keywords: set[str]) -> bool:
    try:
        inspect.signature(method).bind(None, **dict.fromkeys(keywords))
    except TypeError:
        return False
    except ValueError:  # Some built-in functions have no signature.
        pass
    return True


class Player:
    """Asks a policy for actions.

    Ours and SB3's have no memory, so they answer in batches. Any other is asked about one
    observation at a time, and plays each episode to its end before the next.
    """

    def __init__(self, problem: Problem, policy: Any, seed: int) -> None:
        self.problem = problem
        policy = policy.flat if isinstance(policy, FactoredPolicy) else policy
        policy = RandomPolicy(problem, seed) if isinstance(policy, RandomPolicy) else policy
        self.policy: Any = policy
        self._method = getattr(self.policy, "predict", self.policy)
        self._keywords = _keywords(self._method) if hasattr(policy, "predict") else set()
        if not _takes_one_observation(self._method, self._keywords):
            raise InputError(
                f"policy={show(policy)}: give a function of one observation, an object with "
                "predict(), or a baseline's name."
            )
        self._memory: Any = None
        self._episode_start = True
        sb3 = is_sb3(policy, "base_class", "BaseAlgorithm") or is_sb3(
            policy, "policies", "BaseModel"
        )
        if isinstance(policy, BatchPolicy):
            made_for = policy.problem
            _check_spaces(problem, made_for._observation_space(), made_for._action_space())
        elif sb3:
            _check_spaces(problem, policy.observation_space, policy.action_space)
            if getattr(policy, "_vec_normalize_env", None) and policy._vec_normalize_env.norm_obs:
                raise InputError(
                    "The model was trained inside VecNormalize, so it expects other observations. "
                    "Pass lambda obs: model.predict(normalizer.normalize_obs(obs), "
                    "deterministic=True)[0]."
                )
        origin = getattr(self._method, "__module__", None) or ""
        stock_sb3 = sb3 and origin.startswith(("stable_baselines3.", "sb3_contrib."))
        recurrent = hasattr(getattr(policy, "policy", policy), "lstm_actor")
        ours = all(name.startswith("revenv.") for name in (origin, type(policy).__module__))
        self.batched = (ours and isinstance(policy, BatchPolicy)) or (stock_sb3 and not recurrent)

    def _call(self, observations: Array) -> Any:
        """The policy's raw answer to one observation or a batch."""
        offered: dict[str, Any] = {"deterministic": True, "state": self._memory}
        offered["episode_start"] = np.full(len(np.atleast_2d(observations)), self._episode_start)
        if "action_masks" in self._keywords and self.problem._factors:
            space = getattr(self.policy, "action_space", None)
            masks = self.problem._action_masks(
                self.problem._states(observations), isinstance(space, gym.spaces.MultiDiscrete)
            )
            offered["action_masks"] = masks if observations.ndim == 2 else masks[0]
        keywords = {name: offered[name] for name in offered.keys() & self._keywords}
        answer = self._method(observations.copy(), **keywords)
        if isinstance(answer, tuple) and len(answer) == 2 and not np.isscalar(answer[1]):
            answer, self._memory = answer
        return answer

    def _checked(self, answer: Any, batch: tuple[int, ...]) -> Array:
        """Actions as the environment takes them, from flat or factored ones."""
        factors = self.problem._factors
        actions = np.asarray(answer.detach() if hasattr(answer, "detach") else answer)
        if factors and actions.shape == (*batch, len(factors)) and actions.dtype.kind in "iu":
            actions = self.problem._flatten_actions(actions, batch)
        return self.problem._check_actions(actions, batch)

    def _ask_one(self, observation: Array) -> Array:
        return self._checked(self._call(observation), ())

    def ask(self, observations: Array) -> Array:
        if self.batched:
            return self._checked(self._call(observations), observations.shape[:1])
        return np.array([self._ask_one(observation) for observation in observations])

    def _play(self, env: PricingEnv, seed: int) -> Any:
        """Yield each observation and action of one episode."""
        if callable(getattr(self.policy, "reset", None)):
            self.policy.reset()
        self._memory, self._episode_start = None, True
        observation, done = env.reset(seed=seed)[0], False
        while not done:
            action = self._ask_one(observation)
            self._episode_start = False
            yield observation, action
            observation, _, done, _, _ = env.step(action[()])

    def actor(self, seeds: Array) -> Actor:
        """What the policy does in the episodes with these seeds."""
        if self.batched:
            return lambda period, episodes, observations: self.ask(observations)
        env, space = PricingEnv(self.problem), self.problem._action_space()
        shape = (len(seeds), self.problem._steps, *(space.shape or ()))
        check_memory(f"episodes={len(seeds):,}", 8.0 * math.prod(shape), "Use fewer.")
        actions = np.zeros(shape, dtype=np.int64 if self.problem._factors else np.float64)
        for episode, seed in enumerate(seeds.tolist()):
            for period, (_, action) in enumerate(self._play(env, seed)):
                actions[episode, period] = action
        return lambda period, episodes, observations: actions[episodes, period]

    def seems_markov(self, seeds: Array) -> bool:
        """Play a few real episodes. Did the policy leave no trace, and repeat itself?

        This comes before any question out of order, which could confuse a policy with memory.
        """
        self._answers: dict[bytes, Array] = {}
        if self.batched:
            return not isinstance(self.policy, RandomPolicy)
        env = PricingEnv(self.problem)
        list(self._play(env, int(seeds[0])))  # A first call may set things up.
        self._footprint, steady = Footprint(self.policy), True
        for episode, seed in enumerate(seeds[:20].tolist()):
            for period, (observation, action) in enumerate(self._play(env, seed)):
                earlier = self._answers.setdefault(observation.tobytes(), action)
                steady &= np.array_equal(earlier, action) and self._memory is None
                if episode == 0 and period < 2:
                    steady &= self._footprint.unchanged()
        return steady and self._footprint.unchanged()

    def confirms(self, observations: Array, actions: Array) -> bool:
        """After `seems_markov`: does it give these answers again, in any order and in real play?"""
        if self.batched:
            return True
        for observation, action in zip(observations, actions, strict=True):
            if not np.array_equal(self._answers.get(observation.tobytes(), action), action):
                return False
        repeats = math.ceil(2000 / max(len(observations), 1))
        order = np.random.default_rng(0).permutation(np.arange(len(observations)).repeat(repeats))
        same = all(np.array_equal(self._ask_one(observations[row]), actions[row]) for row in order)
        return same and self._footprint.unchanged()
