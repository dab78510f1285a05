"""A solution's policy as a table in prices and units."""

import csv
import io
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from revenv._compile import Array
from revenv._layout import Layout
from revenv.baselines._finite import FiniteSolution, cells
from revenv.baselines._player import Player
from revenv.experiments._views import typical_play


def _listed_states(solution: Any) -> Iterator[Array]:
    """Step by step: every state; or a grid, for up to two stocks; or else the average path."""
    problem = solution.problem
    stocks = problem._highest[problem._stock]
    if isinstance(solution, FiniteSolution):
        grid = np.indices(solution._grid).reshape(len(solution._grid), -1)
        grid = grid[:, grid[0] >= min(1, problem.capacity)]
        yield from (solution._states_at(period, *grid) for period in range(problem._steps))
    elif len(stocks) > 2 or "carry_over" in problem._state_layout.shapes or problem._steps == 1:
        play = typical_play(problem, Player(problem, solution.policy, 0))
        yield from (states.mean(axis=0, keepdims=True) for states, _ in play)
    else:
        levels = [np.unique(high * np.linspace(0, 1, 21)[1:]) for high in stocks]
        grid = np.array(list(product(*levels)))
        if problem._steps > problem.periods:  # The newsvendor's order.
            yield problem._start[None]
        for left in range(problem.periods, 0, -1):
            states = np.zeros((len(grid), len(problem._start)))
            states[:, 0], states[:, problem._stock] = left, grid
            yield states


def _columns(parts: dict[str, Array]) -> dict[str, list[Any]]:
    columns = {}
    for name, values in parts.items():
        flat = values.reshape(len(values), -1).T.tolist()
        for label, column in zip(Layout({name: values.shape[1:]}, ()).labels(), flat, strict=True):
            columns[label] = [x if isinstance(x, bool) else f"{x:.10g}" for x in column]
    return columns


def policy_csv(solution: Any) -> Iterator[str]:
    """The file's text, a step at a time."""
    problem, writer, buffer = solution.problem, None, io.StringIO()
    for states in _listed_states(solution):
        parts = problem._state_layout.parts(states)
        parts.pop("sold", None)  # The best policy does not depend on it.
        actions = problem._check_actions(solution.policy._act(states), (len(states),))
        parts |= problem._decode(states, actions)
        if isinstance(solution, FiniteSolution):
            parts["value"] = solution.value_table[cells(problem, states)]
        columns = _columns({"step": problem._periods(states) + 1, **parts})
        if writer is None:
            writer = csv.DictWriter(buffer, [*columns, *["price"] * ("order" in columns)])
            writer.writeheader()
        writer.writerows(
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        )
        yield buffer.getvalue()
        buffer.seek(0)
        buffer.truncate()
