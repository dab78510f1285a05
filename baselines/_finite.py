"""Backward induction, and exact policy evaluation, for problems with finitely many states."""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from revenv._compile import Array
from revenv._errors import InputError, check_memory
from revenv._problem import Problem
from revenv.baselines._solution import Policies, Policy, Solution, constant_policy

_MOST_OPERATIONS = 1e12


class Trace(NamedTuple):
    """Where a policy goes, and what it does there. Both are [period, *state]."""

    visits: Array  # The chance of facing a decision in the state.
    actions: Array


def _grid(problem: Problem) -> tuple[int, ...]:
    return tuple(int(high) + 1 for high in problem._highest[1:])


def cells(problem: Problem, states: Array) -> tuple[Array, ...]:
    """The indices of states in a [period, *state] table."""
    return problem._periods(states), *states[:, 1:].astype(np.int64).T


class FiniteSolution(Solution):
    """An optimal policy by backward induction. States are indexed as they are observed.

    Attributes:
        value_table: [period, *state] V*, in calendar order, with one more row for the deadline.
        policy_table: [period, *state] the optimal action.
    """

    @classmethod
    def _check_solvable(cls, problem: Any) -> None:
        states = (problem._steps + 1.0) * math.prod(_grid(problem))
        workspace, work_per_state = cls._costs(problem)
        size, work = 12 * states + workspace, states * work_per_state
        what, fix = f"Solving this {problem.id}", "Use a smaller capacity or fewer periods."
        check_memory(what, size, fix)
        if work > _MOST_OPERATIONS:
            raise InputError(
                f"{what} needs about {work:.1e} operations and {size / 1e9:,.2f} GB of memory, and "
                f"the limit is {_MOST_OPERATIONS:.0e} operations. {fix}"
            )

    def __init__(self, problem: Any) -> None:
        super().__init__(problem)
        self._grid, self._choices = _grid(problem), math.prod(problem._factors)
        self._first = tuple(int(entry) for entry in problem._start[1:])
        self.value_table = np.empty((problem._steps + 1, *self._grid))
        self.policy_table = np.empty((problem._steps, *self._grid), dtype=np.int32)
        self.value_table[-1] = self._final_values()
        self._induct()
        self.value_table.flags.writeable = self.policy_table.flags.writeable = False
        self.value = self.upper_bound = float(self.value_table[0][self._first])
        table = self.policy_table
        self.policy = Policy(problem, lambda states: table[cells(problem, states)])

    # What a problem's solver defines.

    def _backup(self, period: int, following: Array, actions: Array) -> Array:
        """[*state] the expected reward of each state's action, plus the `following` value."""
        raise NotImplementedError

    def _spread(self, period: int, visits: Array, actions: Array) -> Array:
        """[*state] the chances of facing a decision in the next period."""
        raise NotImplementedError

    def _final_values(self) -> Array:
        return np.zeros(self._grid)

    @classmethod
    def _costs(cls, problem: Any) -> tuple[float, float]:
        """The bytes that one period's step needs, and its operations for each state."""
        return 64.0 * math.prod(_grid(problem)), math.prod(problem._factors)

    def _induct(self) -> None:
        for period in reversed(range(self.problem._steps)):
            best, chosen = self.value_table[period], self.policy_table[period]
            best[:] = -np.inf
            for action, values in enumerate(self._each_action(period)):
                better = values > best
                best[better], chosen[better] = values[better], action

    def _each_action(self, period: int) -> Any:
        """Yield [*state] Q* for each action in turn."""
        for action in range(self._choices):
            yield self._backup(period, self.value_table[period + 1], np.full(self._grid, action))

    # What follows from that.

    @cached_property
    def q_values(self) -> Array:
        """[period, *state, action] Q*. It is computed on first use."""
        shape = (*self.policy_table.shape, self._choices)
        check_memory("q_values", 8.0 * math.prod(shape), "Use value_table, or a smaller instance.")
        table = np.empty(shape)
        for period in range(len(table)):
            for action, values in enumerate(self._each_action(period)):
                table[period, ..., action] = values
        table.flags.writeable = False
        return table

    @property
    def _knows_q(self) -> bool:
        return True

    def _losses(self, period: int, states: Array, actions: Array) -> Array:
        where, losses = cells(self.problem, states)[1:], np.empty(len(states))
        pending = np.ones(len(states), dtype=bool)
        table = np.zeros(self._grid, dtype=np.int64)
        while pending.any():  # Each pass serves one action of every state.
            table[tuple(index[pending] for index in where)] = actions[pending]
            served = pending & (table[where] == actions)
            values = self._backup(period, self.value_table[period + 1], table)
            losses[served] = (self.value_table[period] - values)[where][served]
            pending &= ~served
        return losses

    def _states_at(self, periods: Any, *indices: Array) -> Array:
        steps_left = np.broadcast_to(self.problem._steps - periods, indices[0].shape)
        return np.column_stack([steps_left, *indices]).astype(np.float64)

    def _trace(self, ask: Callable[[Array], Array]) -> Trace:
        """Ask a policy once about every state that it can reach."""
        shape = self.policy_table.shape
        trace = Trace(np.zeros(shape), np.zeros(shape, dtype=np.int32))
        trace.visits[0][self._first] = 1.0
        for period, (visits, actions) in enumerate(zip(*trace, strict=True)):
            reached = visits.nonzero()
            if len(reached[0]):
                actions[reached] = ask(self.problem._observe(self._states_at(period, *reached)))
                if period + 1 < len(trace.visits):
                    trace.visits[period + 1] = self._spread(period, visits, actions)
        return trace

    def _questions(self, trace: Trace) -> tuple[Array, Array]:
        """The observations that a trace asked about, and the answers."""
        reached = trace.visits.nonzero()
        return self.problem._observe(self._states_at(*reached)), trace.actions[reached]

    def _policy_value(self, actions: Array) -> float:
        """The value of a [period, *state] table of actions."""
        values = self.value_table[-1]
        for period in reversed(range(len(actions))):
            values = self._backup(period, values, actions[period])
        return float(values[self._first])

    def _loss_map(self, trace: Trace) -> Array:
        """[period, *state] the chance of a visit times the loss there. It sums to the regret."""
        q = [self._backup(t, self.value_table[t + 1], a) for t, a in enumerate(trace.actions)]
        return trace.visits * (self.value_table[:-1] - np.array(q))

    def _best_constant_action(self) -> int:
        shape = self.policy_table.shape
        values = [self._policy_value(np.broadcast_to(a, shape)) for a in range(self._choices)]
        return int(np.argmax(values))

    @classmethod
    def _heuristics(cls, problem: Any) -> Policies:
        from revenv.baselines._solve import solved

        best_action = cache(lambda: solved(problem)._best_constant_action())
        return Policies({"static": constant_policy(problem, best_action)})
