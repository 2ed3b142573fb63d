"""Certified lower bounds on AC optimal power flow, by sparse moment-SOS relaxations."""

from importlib import import_module, metadata
from typing import TYPE_CHECKING, Any

from minsparse.errors import InputError
from minsparse.result import Result, Status

if TYPE_CHECKING:
    from minsparse.api import export_sdpa, inspect, solve
    from minsparse.verification import verify

__all__ = ["InputError", "Result", "Status", "export_sdpa", "inspect", "solve", "verify"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that verifying a certificate never loads a solver.
    if name == "__version__":
        return metadata.version("minsparse")
    if name in __all__:
        return getattr(
            import_module(f"minsparse.{'verification' if name == 'verify' else 'api'}"), name
        )
    raise AttributeError(f"module 'minsparse' has no attribute {name!r}")
