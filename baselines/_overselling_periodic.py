"""OS2 by recursion (4), with no infinite sum.

In a period, N ~ Poisson(m) customers want the full price and L ~ Poisson(m') want standby. If
N < c, the stock lasts and min(L, b) orders are taken. Otherwise the sale ends at the c-th buyer,
and each of the min(l, b) orders taken before then is refunded. Each of those loses the penalty r,
so only P(stock-out after exactly l standby arrivals) for l < b is needed, and the total P(N >= c).
"""

import math
from typing import Any

import numpy as np
from scipy import linalg, special, stats

from revenv._compile import Array
from revenv.baselines._overselling import OversellingBaseSolution


def stock_out_chances(full: float, standby: float, stock: Any, arrivals: Any) -> Array:
    """P(the stock runs out after exactly `arrivals` standby arrivals), for stock of 1 or more.

    Customers' types are a Bernoulli sequence, so this is NegBin(l; c, m / (m + m')) times the
    chance that at least c + l customers come. It equals Lemma 1 summed over the period's demand.
    """
    if full == 0:
        return np.zeros(np.broadcast(stock, arrivals).shape)
    in_order = stats.nbinom.pmf(arrivals, stock, full / (full + standby))
    return in_order * special.gammainc(stock + arrivals, full + standby)


def _poisson(mean: float, count: int) -> tuple[Array, Array]:
    """P(X = n) and P(X >= n), for n below `count`."""
    n = np.arange(count)
    exactly = np.exp(special.xlogy(n, mean) - mean - special.gammaln(n + 1))
    return exactly, np.append(1.0, special.gammainc(n[1:], mean))


class _Period:
    """The law of one period at one price."""

    def __init__(self, full: float, standby: float, grid: tuple[int, ...]) -> None:
        exactly, self.runs_out = _poisson(full, grid[0])
        # [c, c']: the chance that the stock goes from c to c', where c' is 1 or more.
        self.lasts = linalg.toeplitz(exactly, np.zeros(grid[0]))
        self.lasts[:, 0] = 0.0
        self.full_sales = np.append(0.0, np.cumsum(self.runs_out[1:]))  # [c] E min(N, c)
        self.wanted, self.wanted_at_least = _poisson(standby, grid[1])
        stock, arrivals = np.ogrid[1 : grid[0], : grid[1] - 1]
        fewer = np.cumsum(stock_out_chances(full, standby, stock, arrivals), axis=1)
        # [c, b]: the expected orders taken before a stock-out, under the limit b.
        self.bumped = np.zeros(grid)
        self.bumped[1:, 1:] = np.cumsum(self.runs_out[1:, None] - fewer, axis=1)


class PeriodicSolution(OversellingBaseSolution):
    """Tables are indexed [period, stock, standby orders]."""

    def __init__(self, problem: Any) -> None:
        self._laws: dict[tuple[float, float], _Period] = {}
        super().__init__(problem)

    @classmethod
    def _costs(cls, problem: Any) -> tuple[float, float]:
        workspace, work = super()._costs(problem)
        matrix_work = len(problem.prices) * problem.capacity / 20  # BLAS is that much faster.
        return workspace + 24.0 * problem.capacity**2, work + matrix_work

    def _law(self, period: int, price: int) -> _Period:
        means = self._demand[0][period, price], self._demand[1][period, price]
        if means in self._laws:
            return self._laws[means]
        law = _Period(*means, self._grid)
        if (len(self._laws) + 1) * (self._grid[0] ** 2 + math.prod(self._grid) + 500) < 2e7:
            self._laws[means] = law
        return law

    def _each_limit(self, period: int, following: Array, price: int) -> Any:
        """Yield [c, k] Q at this price, for each standby limit in turn."""
        problem, law = self.problem, self._law(period, price)
        carried = law.lasts @ following
        values = carried + law.runs_out[:, None] * following[0]
        values += problem.prices[price] * law.full_sales[:, None]
        order_gain = problem.standby_price * (1 - law.runs_out[:, None]) + np.diff(carried, axis=1)
        yield values
        for limit in range(1, self._grid[1]):  # Add what the limit-th order brings, where it fits.
            values = values.copy()
            values[:, :-limit] += law.wanted_at_least[limit] * order_gain[:, limit - 1 :]
            bumped = law.bumped[:, limit] - law.bumped[:, limit - 1]
            values[:, :-limit] -= problem.penalty * bumped[:, None]
            yield values

    def _each_action(self, period: int) -> Any:
        for price in range(len(self.problem.prices)):
            yield from self._each_limit(period, self.value_table[period + 1], price)

    def _backup(self, period: int, following: Array, actions: Array) -> Array:
        prices, limits = np.divmod(actions, self._grid[1])
        result = np.empty(self._grid)
        for price in np.unique(prices):
            chosen = prices == price
            each = self._each_limit(period, following, price)
            for limit, values in zip(range(limits[chosen].max() + 1), each, strict=False):
                np.copyto(result, values, where=chosen & (limits == limit))
        return result

    def _spread(self, period: int, visits: Array, actions: Array) -> Array:
        prices, limits = np.divmod(actions, self._grid[1])
        width = self._grid[1]
        limits = np.minimum(limits, np.arange(width)[::-1])
        after = np.zeros(self._grid)
        for price in np.unique(prices[visits > 0]):
            law, mass = self._law(period, price), visits * (prices == price)
            ordered = np.zeros(self._grid)
            for taken in range(width):
                chance = np.where(limits == taken, law.wanted_at_least[taken], law.wanted[taken])
                ordered[:, taken:] += (mass * chance * (limits >= taken))[:, : width - taken]
            after += law.lasts.T @ ordered
        return after
