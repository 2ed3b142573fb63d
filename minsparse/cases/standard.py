"""MATPOWER's usual cases, as PYPOWER ships them."""

from importlib import import_module
from typing import Any

# case4gs has no costs, and case24_ieee_rts is PGLib's name too.
NAMES = (
    *("case6ww", "case9", "case9Q", "case9target", "case14", "case30", "case30Q", "case30pwl"),
    *("case39", "case57", "case118", "case300"),
)


def standard_case(name: str) -> dict[str, Any]:
    case: dict[str, Any] = getattr(import_module(f"pypower.{name}"), name)()
    return case
