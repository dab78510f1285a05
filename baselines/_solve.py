"""`solve` and `policies`: from an environment to its problem's solver."""

import copy
import importlib
from functools import lru_cache
from typing import Any

from revenv._problem import Problem
from revenv._unwrap import unwrap
from revenv.baselines._solution import FactoredPolicy, Policies, Policy, RandomPolicy, Solution

_SOLVERS = {
    "Overselling": "_overselling.OversellingSolution",
    "OversellingPeriodic": "_overselling_periodic.PeriodicSolution",
    "SegmentAllocation": "_segment_allocation.AllocationSolution",
    "IsoelasticPricing": "_isoelastic.IsoelasticSolution",
    "NewsvendorPricing": "_isoelastic.IsoelasticSolution",
    "NetworkPricing": "_network.NetworkSolution",
    "NetworkPricingSmall": "_network.NetworkSolution",
    "NestedFares": "_nested_fares.NestedSolution",
    "Perishables": "_perishables.PerishablesSolution",
}
"""Named, not imported, so that solving one problem loads no other's libraries."""


@lru_cache(maxsize=4)
def solver(problem: Problem) -> type[Solution]:
    """The problem's solver, unless that refuses it."""
    module, name = _SOLVERS[type(problem).__name__].split(".")
    found: type[Solution] = getattr(importlib.import_module(f"revenv.baselines.{module}"), name)
    found._check_solvable(problem)
    return found


@lru_cache(maxsize=4)
def solved(problem: Problem) -> Any:
    return solver(problem)(problem)


@lru_cache(maxsize=4)
def heuristics(problem: Problem) -> Policies:
    return solver(problem)._heuristics(problem)


def solve(env: Any, **parameters: Any) -> Any:
    """Find the optimal policy or, where that is out of reach, a good one and an upper bound.

    Args:
        env: an environment (wrapped or vector), a problem, an id or an instance file.
        **parameters: the problem's parameters, beside an id, a file or a problem.

    Returns:
        A `Solution`. Each environment's page lists what its solution adds.
    """
    problem, factored = unwrap(env, parameters)
    solution = copy.copy(solved(problem))  # The caller's edits must not reach the cache.
    if factored:
        solution.policy = FactoredPolicy(solution.policy)
    return solution


def policies(env: Any, **parameters: Any) -> dict[str, Policy]:
    """The baselines by name: "optimal" (only when exact), "static", "random" and the paper's."""
    problem, factored = unwrap(env, parameters)
    others = heuristics(problem)
    found = {**others, "random": RandomPolicy(problem)}
    if solver(problem)._may_be_exact(problem) and solved(problem).exact:
        found = {"optimal": solved(problem).policy, **found}
    if factored:
        found = {name: FactoredPolicy(policy) for name, policy in found.items()}
    inexact = (
        "No baseline is listed as optimal for this instance. Use solve(env).policy, the best known."
    )
    return Policies(found, {"optimal": inexact, **others._reasons})
