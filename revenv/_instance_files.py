"""Instance files: an environment's name and parameters, in TOML or JSON."""

import codecs
import json
import os
import re
import textwrap
import tomllib
from pathlib import Path
from typing import Any

from revenv._errors import InputError, show
from revenv._fields import match_keys, number
from revenv._output import user_path
from revenv._problem import Problem
from revenv._registry import problem_class

FORMAT_VERSION = 1
_MOST_BYTES = 100_000_000
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def is_instance_file(source: str | os.PathLike[str]) -> bool:
    return Path(source).suffix.lower() in (".toml", ".json")


def _decode(data: bytes) -> str:
    """Every key and value is ASCII, so a byte of an unknown code page can only be in a comment.

    Anywhere else, its replacement character makes the key or value invalid.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data:  # UTF-16 with no mark: ASCII's high bytes are zero.
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    text = data.decode(encoding or "utf-8", errors="replace").lstrip("\ufeff").rstrip("\x1a")
    return re.sub(r"\r+\n?", "\n", text)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"{key} is given twice. Keep one.")
        table[key] = value
    return table


def read_table(path: Path) -> dict[str, Any]:
    """The keys and values of a TOML or JSON file, however an editor saved it."""
    language = "JSON" if path.suffix.lower() == ".json" else "TOML"
    try:
        if (size := path.stat().st_size) > _MOST_BYTES:
            raise InputError(f"it has {size:,} bytes. Keep it within {_MOST_BYTES:,}.")
        text = _decode(path.read_bytes())
        if language == "TOML":
            return tomllib.loads(text)
        table = json.loads(text, object_pairs_hook=_without_repeats)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        hint = "Correct it there."
        if re.search("[\u2018\u2019\u201c\u201d\u00a0]", re.sub("#.*", "", text)):
            hint = "Replace its curly quotes and non-breaking spaces with plain ones."
        raise InputError(f"{path} is not valid {language}: {error}. {hint}") from None
    if not isinstance(table, dict):
        raise InputError(f"{path} holds {show(table)}. Give one object, with keys and values.")
    return table


def read_instance(source: str | os.PathLike[str], overrides: dict[str, Any]) -> Problem:
    path = user_path(source)
    table = read_table(path)
    try:
        header = {key.strip().lower(): value for key, value in table.items()}
        if _version(header.get("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
            raise InputError(
                f"format_version={show(header['format_version'])}: this release reads version "
                f"{FORMAT_VERSION}. Upgrade revmgmt, or correct the number."
            )
        if not isinstance(header.get("env"), str):
            raise InputError(
                'it names no environment. Add the key env, such as env = "Overselling".'
            )
        kind = problem_class(header["env"])
        parameters = match_keys(table, ["format_version", "env", *kind.model_fields], "key")
        parameters.pop("format_version", None)
        del parameters["env"]
        return kind(**parameters | overrides)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _version(value: Any) -> float | None:
    try:
        return number(value)
    except InputError:
        return None


def instance_table(problem: Problem) -> dict[str, Any]:
    """What a JSON instance file of this problem holds."""
    return {"format_version": FORMAT_VERSION, "env": problem.id, **problem.parameters()}


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        if isinstance(value[0], list | dict):
            return "[\n" + "".join(f"  {_toml(item)},\n" for item in value) + "]"
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(int(value) if isinstance(value, float) and value.is_integer() else value)


def template(problem: Problem) -> str:
    """A commented TOML instance file that gives this problem."""
    table = instance_table(problem)
    lines = [f"# {(type(problem).__doc__ or '').splitlines()[0]}"]
    lines += [f"{key} = {_toml(table[key])}" for key in ("format_version", "env")]
    for name, field in type(problem).model_fields.items():
        lines += ["", *(f"# {line}" for line in textwrap.wrap(field.description or "", 96))]
        if table.get(name) is not None:
            lines.append(f"{name} = {_toml(table[name])}")
        else:
            example = (field.examples or [field.default])[0]
            lines += [f"# {line}" for line in f"{name} = {_toml(example)}".splitlines()]
    return "\n".join(lines) + "\n"
