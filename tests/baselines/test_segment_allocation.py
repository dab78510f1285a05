from itertools import permutations, product

import numpy as np
import pytest
from hypothesis import given

from revenv import InputError
from revenv.baselines import evaluate, solve
from tests import helpers


def test_case_1a():
    best = solve("SegmentAllocation")
    assert best.value == pytest.approx(1393228.48, abs=0.005)
    assert (best.allocations.tolist(), best.unallocated) == ([5, 7, 9, 9], 0)


def profit(problem, plan):
    """Equations (10) and (11) as printed."""
    stock, total = problem.capacity, 0.0
    for i, units in enumerate(plan):
        cost, salvage = problem.unit_cost[i], problem.salvage
        price = cost * (problem.markup[0] + stock) / (problem.markup[1] + stock)
        omega = max(problem.market_size[i] - problem.price_sensitivity[i] * price, 0)
        if units < omega:
            total += (price - cost) * units - (price - salvage) / (2 * omega) * units**2
        else:
            total += (price - salvage) / 2 * omega - (cost - salvage) * units
        stock -= units
    return total


@given(helpers.generators)
def test_brute_force_agrees(rng):
    problem = helpers.allocation(rng).replace(capacity=9)
    plans = [p for p in product(range(10), repeat=len(problem.unit_cost)) if sum(p) <= 9]
    assert solve(problem).value == pytest.approx(max(profit(problem, plan) for plan in plans))
    same_units = [evaluate(problem, lambda _, units=units: units).value for units in (0, 2, 5)]
    assert evaluate(problem, "static").value >= max(same_units) - 1e-9


def reordered(problem, order):
    names = ("market_size", "price_sensitivity", "unit_cost")
    return problem.replace(**{name: np.take(getattr(problem, name), order) for name in names})


@given(helpers.generators)
def test_the_best_order_beats_every_permutation(rng):
    problem = helpers.allocation(rng)
    order, value = solve(problem).best_order
    values = [solve(reordered(problem, each)).value for each in permutations(range(len(order)))]
    assert value == pytest.approx(max(values)) == solve(reordered(problem, order)).value


def test_the_order_search_takes_8_segments_and_no_more():
    best = solve("SegmentAllocation", price_sensitivity=np.linspace(2e-5, 8e-5, 8))
    assert sorted(best.best_order.order) == list(range(8))
    assert best.best_order.value > best.value
    with pytest.raises(InputError, match="at most 8"):
        _ = solve("SegmentAllocation", price_sensitivity=[2e-5] * 9).best_order
