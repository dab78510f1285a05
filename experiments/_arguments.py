"""Reads the command's words: KEY=VALUE pairs, instances and policies."""

import importlib
import json
import os
import sys
import tomllib
from contextlib import suppress
from functools import reduce
from typing import Any

from revenv._errors import InputError
from revenv._output import user_path
from revenv._problem import Problem
from revenv.agents import load, pretrained
from revenv.agents._settings import read_overrides
from revenv.baselines import policies


def _value(text: str) -> Any:
    with suppress(ValueError):
        return tomllib.loads(f"value = {text}")["value"]
    with suppress(ValueError):
        return json.loads(text)
    return text


def pairs(words: list[str]) -> dict[str, Any]:
    found = {}
    for word in words:
        key, equals, text = word.partition("=")
        key = key.strip().lower()
        if not equals or not key:
            raise InputError(f"Cannot read {word!r}. Write KEY=VALUE, such as capacity=15.")
        if key in found:
            raise InputError(f"{key} is set twice. Keep one.")
        found[key] = _value(text)
    return found


def hyperparameters(options: Any) -> dict[str, Any]:
    return read_overrides(options.hyperparameters) | pairs(options.hyper)


def _imported(name: str) -> Any:
    module, _, attribute = name.partition(":")
    sys.path.insert(0, os.getcwd())  # A console script does not look in the working folder.
    try:
        return reduce(
            getattr, attribute.split("."), importlib.import_module(module.removesuffix(".py"))
        )
    except Exception as error:  # Importing runs the user's code.
        raise InputError(
            f"Cannot load the policy {name!r}: {error}. Write module:function, with the module in "
            "the working folder or on the Python path."
        ) from None


def named_policy(problem: Problem, name: str) -> Any:
    if name == "pretrained":
        return pretrained(problem)
    path = user_path(name)
    if ":" in name and not path.exists():
        return _imported(name)
    if path.name != name or (path.exists() and name not in policies(problem)):
        return load(path)
    return policies(problem)[name]
