"""Segment allocation by recursions (14) and (15), and the search for the best order of service."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from revenv._compile import Array
from revenv._errors import InputError
from revenv.baselines._finite import FiniteSolution
from revenv.problems._segment_allocation import market

_MOST_ORDERED_SEGMENTS = 8


class PriorityOrder(NamedTuple):
    order: tuple[int, ...]  # The segments, counting from 0, from the first served to the last.
    value: float


class AllocationSolution(FiniteSolution):
    """Tables are indexed [segment, stock]. The optimal plan, by segment:

    Attributes:
        allocations, prices: y* and P*.
        expected_demand: E(d), by (4).
        elasticities: the size of the price elasticity (5). It is infinite where demand is zero.
        unallocated: the stock that is kept back.
    """

    _details = ("allocations", "prices", "expected_demand", "elasticities", "unallocated")

    def __init__(self, problem: Any) -> None:
        super().__init__(problem)
        stock, plan = problem.capacity, []
        for segment, choices in enumerate(self.policy_table):
            plan.append((int(choices[stock]), *market(problem._constants, segment, stock)))
            stock -= plan[-1][0]
        self.allocations, self.prices, largest = map(np.array, zip(*plan, strict=True))
        self.expected_demand, self.unallocated = largest / 2, stock
        response = problem._constants.price_sensitivity * self.prices
        self.elasticities = np.divide(
            response, largest, np.full(len(plan), np.inf), where=largest > 0
        )

    @classmethod
    def _costs(cls, problem: Any) -> tuple[float, float]:
        workspace, work = super()._costs(problem)
        return workspace, 20 * work  # Each action takes that many passes over the stocks.

    def _backup(self, period: int, following: Array, actions: Array) -> Array:
        """The expected profits (10) and (11)."""
        constants, stock = self.problem._constants, np.arange(len(following))
        units = np.minimum(actions, stock)
        price, largest = market(constants, period, stock)
        useful = np.minimum(units, largest)
        sales = useful - useful**2 / (2 * np.where(largest > 0, largest, 1.0))
        salvage, cost = constants.salvage[period], constants.unit_cost[period]
        return (price - salvage) * sales - (cost - salvage) * units + following[stock - units]

    def _spread(self, period: int, visits: Array, actions: Array) -> Array:
        left = np.maximum(np.arange(len(visits)) - actions, 0)
        return np.bincount(left, visits, minlength=len(visits))

    @cached_property
    def best_order(self) -> PriorityOrder:
        """The order of service with the highest optimum, for up to 8 segments.

        The stock's path does not depend on demand. So the best order follows from a recursion on
        the set of segments still to serve, which needs n 2^(n-1) steps instead of n n!.
        """
        count, stock = self.problem._steps, self.problem.capacity
        if count > _MOST_ORDERED_SEGMENTS:
            raise InputError(
                f"price_sensitivity lists {count} segments, and best_order searches at most "
                f"{_MOST_ORDERED_SEGMENTS}. Merge some segments."
            )
        units = np.arange(stock + 1)
        rows = np.array_split(units, 1 + len(units) ** 2 // 1_000_000)
        values = np.zeros((2**count, stock + 1))
        moves = np.zeros((2**count, stock + 1, 2), dtype=np.int64)
        for waiting in range(1, 2**count):
            values[waiting] = -np.inf
            for segment in (each for each in range(count) if waiting >> each & 1):
                for some in rows:
                    q = self._backup(segment, values[waiting ^ 1 << segment], some[:, None])
                    better = q.max(axis=0) > values[waiting]
                    values[waiting, better] = q.max(axis=0)[better]
                    moves[waiting, better, 0] = segment
                    moves[waiting, better, 1] = some[q.argmax(axis=0)][better]
        order, waiting = [], 2**count - 1
        while waiting:
            segment, allocated = moves[waiting, stock].tolist()
            order.append(segment)
            waiting, stock = waiting ^ 1 << segment, max(stock - allocated, 0)
        return PriorityOrder(tuple(order), float(values[-1, -1]))
