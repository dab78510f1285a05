"""Exact solvers, bounds, heuristics and policy evaluation."""

from revenv.baselines._evaluate import Score, evaluate
from revenv.baselines._solution import Solution
from revenv.baselines._solve import policies, solve

__all__ = ["Score", "Solution", "evaluate", "policies", "solve"]
