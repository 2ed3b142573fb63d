"""The result of a solve, and the record that stores it."""

import html
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import TYPE_CHECKING, Any

from minsparse.errors import InputError
from minsparse.proof.gap import gap_percent

if TYPE_CHECKING:
    import pandas as pd

    from minsparse.report.findings import Findings, Minimiser

RECORD_VERSION = 1


class Status(StrEnum):
    GAP_CLOSED = "gap_closed"  # the gap is within the target
    GAP_LEFT = "gap_left"  # the relaxation is solved, and a gap is left
    STOPPED_EARLY = "stopped_early"  # time limit, Ctrl-C or breakdown, with a valid bound
    INFEASIBLE = "infeasible"  # proved
    FAILED = "failed"  # nothing proved


@dataclass(frozen=True, kw_only=True)
class Result:
    """What a solve proved. docs/formats.md describes the fields. What is unknown is None."""

    case: str
    status: Status
    lower_bound: float | None = None
    upper_bound: float | None = None
    seconds: float | None = None
    peak_memory_mb: float | None = None
    message: str = ""
    buses: int | None = None
    variables: dict[str, int | None] = field(default_factory=lambda: {"added": None, "total": None})
    sets: dict[str, int | None] = field(default_factory=lambda: {"count": None, "max_size": None})
    timings: dict[str, float] = field(
        default_factory=dict
    )  # read, compile, local, build, solve, check
    # One entry per relaxation solved: seconds (since the start), lower_bound, gap_percent,
    # raised_buses, iterations, solve_seconds, ending.
    history: list[dict[str, Any]] = field(default_factory=list)
    # order, sparsity, max_set_size, simplified, solver, symmetry, time_limit, target_gap, threads
    settings: dict[str, Any] = field(default_factory=dict)
    # case_sha256, case_source, pglib_version, date, versions, hardware
    provenance: dict[str, Any] = field(default_factory=dict)
    _findings: "Findings | None" = field(default=None, repr=False, compare=False)

    @property
    def certified(self) -> bool:
        return self.status != Status.FAILED

    @property
    def gap_percent(self) -> float | None:
        return gap_percent(self.lower_bound, self.upper_bound)

    @property
    def voltages(self) -> "pd.DataFrame":
        """By bus number: `magnitude` and `angle_degrees` at the best point, and `looseness`.

        Looseness is how far the relaxation's solution is from rank one there, in MVA.
        """
        return self._found().voltages()

    @property
    def dispatch(self) -> "pd.DataFrame":
        """By generator row: `bus`, `p_mw` and `q_mvar` at the best point."""
        return self._found().dispatch()

    @property
    def minimiser(self) -> "Minimiser":
        """The rank-one test, and the point read from the relaxation's moments."""
        return self._found().minimiser()

    def to_record(self) -> dict[str, Any]:
        stored = {name: getattr(self, name) for name in _STORED}
        stored["status"] = str(self.status)
        derived = {"certified": self.certified, "gap_percent": self.gap_percent}
        return {"format_version": RECORD_VERSION} | stored | derived

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> "Result":
        if not isinstance(record, Mapping) or record.get("format_version") != RECORD_VERSION:
            raise InputError(f"not a record of format version {RECORD_VERSION}")
        if "case" not in record or record.get("status") not in list(Status):
            raise InputError("the record lacks a case or a known status")
        stored = {name: record[name] for name in _STORED if name in record}
        return Result(**stored | {"status": Status(record["status"])})

    def __str__(self) -> str:
        return "\n".join(f"{label:<12} {value}" for label, value in self._summary())

    def _repr_html_(self) -> str:
        cells = "".join(
            f'<tr><th style="text-align:left">{label}</th><td class="tex2jax_ignore mathjax_ignore"'
            f' style="text-align:left">{html.escape(value)}</td></tr>'
            for label, value in self._summary()
        )
        return f"<table>{cells}</table>"

    def _summary(self) -> list[tuple[str, str]]:
        def shown(value: float | None, pattern: str) -> str:
            return "unknown" if value is None else pattern.format(value)

        rows = [
            ("case", self.case),
            ("status", self.status + (f" ({self.message})" if self.message else "")),
            ("lower bound", shown(self.lower_bound, "{:.10g} (certified)")),
            ("upper bound", shown(self.upper_bound, "{:.10g} (feasible)")),
            ("gap", shown(self.gap_percent, "{:.4f} %")),
        ]
        if self.sets["count"] is not None:
            method = f"{self.settings['sparsity']}, order {self.settings['order']}"
            rows.append(
                ("sets", f"{self.sets['count']}, largest {self.sets['max_size']} ({method})")
            )
        return [*rows, ("time", shown(self.seconds, "{:.1f} s"))]

    def _found(self) -> "Findings":
        if self._findings is None:
            raise InputError("this result holds no solution: records do not store one")
        return self._findings


_STORED = [item.name for item in fields(Result) if not item.name.startswith("_")]
