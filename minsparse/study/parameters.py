"""Checks on a notebook's parameters, since papermill only warns."""

import ast
import math
from collections.abc import Iterator
from contextlib import suppress
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

import yaml

from minsparse.errors import InputError

PROFILES = ("stored", "quick", "full")

_INJECTED_HEADING = "# Parameters\n"  # how papermill starts the cell that it adds


def check(namespace: dict[str, Any], /, **kinds: Any) -> None:
    """Refuse an unknown, missing or ill-typed parameter. Call it below the parameters cell:

        check(globals(), profile=PROFILES, output=str, cap=int | None, cases=list[str])

    A kind is str, int, float, bool, a list of one of these, a union of kinds and None, or a
    tuple of the allowed values. Lists, `1e-8` and `none` reach a notebook as text: where the
    kind asks for it, they are converted in `namespace`.
    """
    if unknown := sorted(set(_injected_names(namespace)) - set(kinds)):
        raise InputError(
            f"unknown parameter {', '.join(unknown)}: this notebook takes {', '.join(kinds)}"
        )
    for name, kind in kinds.items():
        if name not in namespace:
            raise InputError(f"parameter {name} is not set: run the parameters cell first")
        fitting = [value for value in _readings(namespace[name]) if _fits(value, kind)]
        if not fitting:
            raise InputError(f"parameter {name} must be {_describe(kind)}, not {namespace[name]!r}")
        namespace[name] = fitting[0]


def _injected_names(namespace: dict[str, Any]) -> Iterator[str]:
    # Read from IPython's history: the namespace also holds imports and, on a rerun, results.
    for cell in namespace.get("_ih", ()):
        if cell.startswith(_INJECTED_HEADING):
            for node in ast.walk(ast.parse(cell)):
                if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                    yield node.id


def _readings(value: Any) -> Iterator[Any]:
    yield value
    if not isinstance(value, str):
        return
    if value.lower() == "none":
        yield None
    with suppress(ValueError):
        yield float(value)
    if value.startswith("["):
        with suppress(yaml.YAMLError):
            yield yaml.safe_load(value)


def _fits(value: Any, kind: Any) -> bool:
    if isinstance(kind, tuple):
        return any(type(value) is type(choice) and value == choice for choice in kind)
    if isinstance(kind, UnionType):
        return any(_fits(value, option) for option in get_args(kind))
    if get_origin(kind) is list:
        return isinstance(value, list) and all(_fits(item, *get_args(kind)) for item in value)
    if isinstance(value, bool):
        return kind is bool
    if kind is float:
        return isinstance(value, int | float) and math.isfinite(value)
    return isinstance(value, kind)


def _describe(kind: Any) -> str:
    if isinstance(kind, tuple):
        return f"one of {', '.join(map(repr, kind))}"
    if isinstance(kind, UnionType):
        return " or ".join(map(_describe, get_args(kind)))
    if get_origin(kind) is list:
        return f"a list, each item {_describe(*get_args(kind))}"
    names = {str: "text", int: "a whole number", float: "a number", bool: "True or False"}
    return "None" if kind is NoneType else names[kind]
