"""Files that a release wrote. They must keep opening, so never regenerate them."""

from pathlib import Path

import pytest

import revenv
from revenv.agents import load
from revenv.baselines import evaluate
from revenv.experiments import load_results
from revenv.problems import Perishables

VERSION_1 = Path(__file__).parent / "stored/v1"


def test_version_1_results_and_their_agent_still_agree():
    [row] = load_results(VERSION_1).leaderboard()
    assert row["seeds"] == [0, 1]
    score = evaluate("NestedFares", load(VERSION_1 / "agent"))
    assert score.value == pytest.approx(row["values"][0])


def test_a_version_1_instance_file():
    problem = revenv.make(VERSION_1 / "instance.toml").unwrapped.problem
    assert problem == Perishables(assurance="ex_post")
