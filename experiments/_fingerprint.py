"""A digest of a user's training function that changes when its code or data does."""

import hashlib
import io
import pickle
import site
import sys
import sysconfig
import types
import uuid
from pathlib import Path
from typing import Any

_LIBRARY_FOLDERS = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
)


def _is_library(module_name: str | None) -> bool:
    name = module_name or "__main__"
    file = getattr(sys.modules.get(name), "__file__", None)
    if name.split(".")[0] in ("revenv", *sys.stdlib_module_names):
        return True
    return name != "__main__" and file is not None and file.startswith(_LIBRARY_FOLDERS)


def _global_names(code: types.CodeType) -> set[str]:
    inner = (_global_names(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*inner)


class _Describer(pickle.Pickler):
    """Spells out the user's code, which pickle would only name. The output is never loaded."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=4)
        self._seen: dict[int, Any] = {}

    def persistent_id(self, thing: Any) -> Any:
        if isinstance(thing, set | frozenset):  # Their order differs between processes.
            return sorted(thing, key=repr)
        if isinstance(thing, types.CodeType):
            return [thing.co_code, thing.co_consts, thing.co_names]
        if isinstance(thing, staticmethod | classmethod | property):
            return [getattr(thing, "__func__", None), getattr(thing, "fget", None)]
        if type(thing).__module__.startswith("torch") and hasattr(thing, "detach"):
            return [thing.detach().cpu().numpy()]
        if not isinstance(thing, types.FunctionType | types.ModuleType | type):
            return None
        is_module = isinstance(thing, types.ModuleType)
        home = thing.__name__ if is_module else thing.__module__
        closes = getattr(thing, "__closure__", None) if not is_module else None
        if id(thing) in self._seen or (_is_library(home) and not closes):
            package = sys.modules.get(str(home).split(".")[0])
            return f"{home}.{thing.__name__} {getattr(package, '__version__', '')}"
        self._seen[id(thing)] = thing
        return self._contents(thing, home)

    @staticmethod
    def _contents(thing: Any, home: str) -> list[Any]:
        if isinstance(thing, types.FunctionType):
            names = [] if _is_library(home) else sorted(_global_names(thing.__code__))
            used = [thing.__globals__.get(name) for name in names]
            cells = [cell.cell_contents for cell in thing.__closure__ or ()]
            return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells, used]
        members = {
            name: value
            for name, value in vars(thing).items()
            if isinstance(value, types.FunctionType) or not name.startswith(("__", "_abc"))
        }
        if isinstance(thing, type):
            return [thing.__bases__, members]
        code = (types.FunctionType, types.ModuleType, type, int, float, str)
        file = getattr(thing, "__file__", None)
        source = Path(file).read_bytes() if file else b""
        return [source, {name: value for name, value in members.items() if isinstance(value, code)}]


def fingerprint(function: Any) -> str:
    """A function that cannot be described gets a new digest each time, so it is never reused."""
    buffer = io.BytesIO()
    try:
        _Describer(buffer).dump(function)
    except (pickle.PicklingError, TypeError, ValueError, AttributeError, RecursionError, OSError):
        return uuid.uuid4().hex
    return hashlib.sha256(buffer.getvalue()).hexdigest()
