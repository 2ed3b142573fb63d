"""Certified lower bounds on AC optimal power flow, by sparse moment-SOS relaxations."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from minsparse.errors import InputError

if TYPE_CHECKING:
    from minsparse.api import export_sdpa, inspect, solve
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
    "opf",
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
