"""Certified lower bounds on AC optimal power flow, by sparse moment-SOS relaxations.

Start with `solve`, whose help lists every option:

>>> import minsparse
>>> result = minsparse.solve("case9")
>>> print(result.status, round(result.lower_bound))
gap_closed 5297

For a grid
    solve        bounds on its least cost from both sides, as a `Result` with tables and a plot
    loadability  how far its loads can rise
    verify       checks a certificate, without any solver
    batch        many cases, load scales or scenarios
    list_cases, load_case, inspect    the grids known by name, a grid's data, and sizes

For your own problem or relaxation
    opf          outputs, flows and voltages as polynomials, for constraints and objectives; Pyomo
    relax        the semidefinite program, unsolved: its sets, and its two forms in cvxpy
    export_sdpa  the same as a file
    polynomial   the same method for any polynomial problem

To learn the method, read the module `minsparse.paper`: it is the paper in one file of plain cvxpy.
`minsparse reproduce` runs the notebooks, which go through it step by step.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from minsparse.errors import InputError

if TYPE_CHECKING:
    from minsparse.api import export_sdpa, inspect, loadability, relax, solve
    from minsparse.campaign.batch import batch
    from minsparse.cases import list_cases, load_case
    from minsparse.modelling import opf
    from minsparse.report.result import Result, Status
    from minsparse.verification.verify import verify

__all__ = [
    "InputError",
    "Result",
    "Status",
    "batch",
    "export_sdpa",
    "inspect",
    "list_cases",
    "load_case",
    "loadability",
    "opf",
    "relax",
    "solve",
    "verify",
]

# Imported on first use, so that verifying a certificate never loads a solver.
_HOMES = {
    "Result": "report.result",
    "Status": "report.result",
    "batch": "campaign.batch",
    "list_cases": "cases",
    "load_case": "cases",
    "opf": "modelling",
    "verify": "verification.verify",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("minsparse")
    if name in ("paper", "polynomial"):
        return import_module(f"minsparse.{name}")
    if name in __all__:
        return getattr(import_module(f"minsparse.{_HOMES.get(name, 'api')}"), name)
    raise AttributeError(f"module 'minsparse' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__", "paper", "polynomial"]
