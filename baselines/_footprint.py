"""Watches whether calling a policy changes anything: its own data, or a random generator.

A policy that explores once in a million calls answers like a deterministic one, but its generator
moves every time.
"""

import functools
import io
import random
import sys
import types
from collections import defaultdict, deque
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from revenv._problem import Problem
from revenv.baselines._solution import Policy, Solution

_MOST_OBJECTS, _MOST_ITEMS, _MOST_BYTES = 20_000, 1_000, 10_000_000
# Their caches fill as they are used, as a tabular agent's defaultdict does. That is not memory.
_OPAQUE = (Problem, Solution, defaultdict, types.ModuleType, type, io.IOBase)


def _mark(thing: Any) -> Any:
    """What would differ if `thing` itself changed."""
    if isinstance(thing, np.random.Generator):
        return repr(thing.bit_generator.state)
    if isinstance(thing, np.random.RandomState):
        return repr(thing.get_state(legacy=False))
    if isinstance(thing, random.SystemRandom | Iterator):
        return object()  # Its state cannot be read, so it never compares equal.
    if isinstance(thing, random.Random):
        return hash(thing.getstate())
    if isinstance(thing, np.ndarray):
        return hash(thing.tobytes()) if thing.nbytes <= _MOST_BYTES else None
    if isinstance(thing, int | float | str | np.generic):
        return repr(thing)
    return len(thing) if isinstance(thing, dict | list | set | deque) else None


def _parts(thing: Any) -> list[Any]:
    """What `thing` holds or refers to."""
    if isinstance(thing, dict):
        return list(islice(thing.values(), _MOST_ITEMS))
    if isinstance(thing, list | tuple | set | deque):
        return list(islice(thing, _MOST_ITEMS))
    if isinstance(thing, types.MethodType):
        return [thing.__self__, thing.__func__]
    if isinstance(thing, types.BuiltinMethodType):
        return [thing.__self__]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.FunctionType):
        named = [thing.__globals__.get(name) for name in thing.__code__.co_names]
        defaults = [thing.__defaults__, thing.__kwdefaults__]
        return [*(thing.__closure__ or ()), *named, *defaults, vars(thing)]
    if isinstance(thing, types.CellType):
        return [thing.cell_contents] if thing != types.CellType() else []
    kind = type(thing)
    if kind is Policy:  # It only fills caches.
        return []
    slots = [getattr(thing, name, None) for name in getattr(kind, "__slots__", ())]
    methods = [vars(kind).get(name) for name in ("__call__", "predict")]
    return [getattr(thing, "__dict__", None), *slots, *methods]


def footprint(policy: Any) -> list[Any]:
    """A snapshot of the shared random generators, and of the data that a policy can reach."""
    marks: list[Any] = []
    if torch := sys.modules.get("torch"):
        marks.append(hash(torch.get_rng_state().numpy().tobytes()))
    # The modules' functions are methods of their shared generators.
    queue = deque([random.random, np.random.mtrand._rand, policy])
    seen: dict[int, Any] = {}  # Holding each object keeps its id from being reused.
    while queue and len(seen) < _MOST_OBJECTS:
        thing = queue.popleft()
        if id(thing) not in seen and not isinstance(thing, _OPAQUE):
            marks.append(_mark(thing))
            if not isinstance(thing, int | float | str | np.generic):
                seen[id(thing)] = thing
                queue.extend(_parts(thing))
    return marks
