"""Names for the parts of a flat state or report."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from revenv._compile import Array


class Entry(NamedTuple):
    """A named part of the state. `high` is its largest value, and gives it its shape."""

    name: str
    high: Any
    start: Any = 0.0
    whole: bool = False


class Layout:
    """Names the parts of a flat vector."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]], whole: tuple[str, ...]) -> None:
        self.shapes, self.whole = dict(shapes), whole
        self.slices, self.size = {}, 0
        for name, shape in shapes.items():
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)
        self._kinds = [(name, int if name in whole else float) for name in shapes]
        self._scalars_only = not any(shapes.values())

    def labels(self) -> tuple[str, ...]:
        return tuple(
            f"{name}[{','.join(map(str, index))}]" if shape else name
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        )

    def named(self, vector: Array) -> dict[str, Any]:
        """The parts of one vector, sharing no memory with it."""
        if self._scalars_only:  # This runs in every step of the scalar environment.
            values = vector.tolist()
            return {name: kind(values[at]) for at, (name, kind) in enumerate(self._kinds)}
        parts = self.parts(vector.copy())
        return {n: parts[n] if self.shapes[n] else kind(parts[n]) for n, kind in self._kinds}

    def parts(self, vectors: Array) -> dict[str, Array]:
        """The parts of a batch of vectors."""
        batch = vectors.shape[:-1]
        return {
            name: vectors[..., where].reshape(batch + self.shapes[name])
            for name, where in self.slices.items()
        }
