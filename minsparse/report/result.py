"""The result of a solve, and the record that stores it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple

from minsparse.errors import InputError
from minsparse.proof.gap import gap_percent
from minsparse.report import text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from minsparse.bounding.extraction import Extraction
    from minsparse.cases import Case
    from minsparse.grid.network import Network
    from minsparse.local.solution import LocalSolution
    from minsparse.report.findings import Findings, Minimiser

# Keys may be added under one version, since readers pass over those that they do not know.
RECORD_VERSION = 1


class Status(StrEnum):
    GAP_CLOSED = "gap_closed"  # the gap is within the target
    GAP_LEFT = "gap_left"  # the relaxation is solved, and a gap is left
    STOPPED_EARLY = "stopped_early"  # a limit, Ctrl-C or breakdown, with a valid bound
    INFEASIBLE = "infeasible"  # proved
    FAILED = "failed"  # nothing proved


class Solved(NamedTuple):
    """What a fresh result holds beyond its record. Tables are made from it only when asked for."""

    case: "Case"
    network: "Network"  # as solved, so perhaps simplified
    best: "LocalSolution | None"
    extraction: "Extraction | None"


@dataclass(frozen=True, kw_only=True)
class Result:
    """What a solve proved. docs/usage.md describes the fields. What is unknown is None."""

    case: str
    status: Status
    lower_bound: float | None = None
    upper_bound: float | None = None
    upper_proved: bool = False  # else it is the cost of a point that is feasible within tolerance
    gap_floor: float = 0.0  # the gap is relative to this, if the cost is nearer zero
    seconds: float | None = None
    work: float | None = None  # in the units of the work limit
    peak_memory_mb: float | None = None
    message: str = ""
    notes: list[str] = field(default_factory=list)
    point: dict[str, Any] | None = None  # the user's own, judged
    conflicting_limits: list[dict[str, Any]] | None = None
    buses: int | None = None
    variables: dict[str, int | None] = field(default_factory=lambda: {"added": None, "total": None})
    sets: dict[str, int | None] = field(default_factory=lambda: {"count": None, "max_size": None})
    timings: dict[str, float] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)  # of the relaxations solved
    settings: dict[str, Any] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    _solved: Solved | None = field(default=None, repr=False, compare=False)
    # The keys that an older record lacked, so that it is written back as it was read.
    _lacking: frozenset[str] = field(default=frozenset(), repr=False, compare=False)

    @property
    def certified(self) -> bool:
        return self.status != Status.FAILED

    @property
    def gap_percent(self) -> float | None:
        lower, upper = self.lower_bound, self.upper_bound
        if "gap_floor" in self._lacking and lower is not None and upper:
            return 100 * (upper - lower) / abs(upper)  # as its record had it
        return gap_percent(lower, upper, self.gap_floor)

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
    def prices(self) -> "pd.DataFrame":
        """By bus number: the cost of one more MWh and MVArh of load, at the best point."""
        return self._found().prices()

    @property
    def flows(self) -> "pd.DataFrame":
        """By branch row: the power that enters at each end, and `loading_percent`."""
        return self._found().flows()

    @property
    def binding(self) -> "pd.DataFrame":
        """The limits that bind at the best point; `price` is the saving per unit of widening."""
        return self._found().binding()

    @property
    def conflict(self) -> "pd.DataFrame":
        """The limits that make the grid infeasible, weightiest first; otherwise empty."""
        from minsparse.report.findings import conflict_table

        return conflict_table(self.conflicting_limits or [])

    def plot(self) -> "Figure":
        """The grid with its prices, loading and voltages, or with the limits in conflict."""
        from minsparse.report.grid_map import grid_map

        return grid_map(self.to_record(), self._found())

    @property
    def minimiser(self) -> "Minimiser":
        """The rank-one test, and the point read from the relaxation's moments."""
        return self._found().minimiser()

    def to_record(self) -> dict[str, Any]:
        stored = {key: getattr(self, name) for key, name in _STORED.items()}
        stored = {key: value for key, value in stored.items() if value or key not in self._lacking}
        derived = {"certified": self.certified, "gap_percent": self.gap_percent}
        return {"format_version": RECORD_VERSION} | stored | {"status": str(self.status)} | derived

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> "Result":
        if not isinstance(record, Mapping) or record.get("format_version") != RECORD_VERSION:
            raise InputError(f"not a record of format version {RECORD_VERSION}")
        if "case" not in record or record.get("status") not in list(Status):
            raise InputError("the record lacks a case or a known status")
        for key, types in _ADDED.items():
            if key in record and type(record[key]) not in types:
                raise InputError(f"{key} cannot be {record[key]!r}")
        stored = {name: record[key] for key, name in _STORED.items() if key in record}
        lacking = frozenset(_ADDED.keys() - record.keys())
        return Result(**stored | {"status": Status(record["status"]), "_lacking": lacking})

    def __str__(self) -> str:
        return text.aligned(text.result_rows(self.to_record()))

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return text.html_table(text.result_rows(self.to_record()))

    def _found(self) -> "Findings":
        from minsparse.report.findings import Findings  # loads pandas

        if self._solved is None:
            raise InputError("this result holds no solution: records do not store one")
        return Findings(*self._solved)


_STORED = {
    {"conflicting_limits": "conflict"}.get(item.name, item.name): item.name
    for item in fields(Result)
    if not item.name.startswith("_")
}
_ADDED: dict[str, tuple[type, ...]] = {
    "upper_proved": (bool,),
    "gap_floor": (int, float),
    "work": (int, float, type(None)),
    "notes": (list,),
    "point": (dict, type(None)),
    "conflict": (list, type(None)),
}
