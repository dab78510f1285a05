"""Benchmark sweeps, paper reproductions and the speed benchmark."""

from revenv.experiments._reproduce import reproduce
from revenv.experiments._results import Results, load_results
from revenv.experiments._sweep import benchmark

__all__ = ["Results", "benchmark", "load_results", "reproduce"]
