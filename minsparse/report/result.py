"""The result of a solve, and the record that stores it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple

from minsparse.display import aligned, html_table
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
    """How a solve ended. Each is also a string.

    Attributes
    ----------
    GAP_CLOSED
        The gap is within the target.
    GAP_LEFT
        The relaxation is solved and a gap is left, or no feasible point was found.
    STOPPED_EARLY
        By a limit, Ctrl-C or a breakdown, with a valid bound.
    INFEASIBLE
        It is proved that no point is feasible.
    FAILED
        Nothing is proved. Only a batch gives this.

    Examples
    --------
    >>> Status.GAP_CLOSED == "gap_closed"
    True
    """

    GAP_CLOSED = "gap_closed"
    GAP_LEFT = "gap_left"
    STOPPED_EARLY = "stopped_early"
    INFEASIBLE = "infeasible"
    FAILED = "failed"


class Solved(NamedTuple):
    """What a fresh result holds beyond its record. Tables are made from it only when asked for."""

    case: "Case"
    network: "Network"  # as solved, so perhaps simplified
    best: "LocalSolution | None"
    extraction: "Extraction | None"


@dataclass(frozen=True, kw_only=True)
class Result:
    """What `solve` proved. Costs are in the case's units, and what is unknown is None.

    Attributes
    ----------
    status : Status
    lower_bound : float
        No feasible point costs less. Its certificate has been checked.
    upper_bound : float
        The cost of the best point.
    upper_proved : bool
        Whether an exactly feasible point is proved to cost at most that. Otherwise the best point
        meets every constraint to 1e-8.
    gap_floor : float
        The gap is relative to this, if the cost is nearer zero.
    message : str
        The reason for an early stop, or anything else to know about the bounds.
    notes : list of str
        What the reader left out or chose, and any change to the case.
    point : dict
        Your own point, judged: its `cost`, `violation`, `feasible` and `gap_percent`.
    conflicting_limits : list of dict
        The rows of `conflict`.
    case, buses, variables, sets
        The grid's name, and counts.
    seconds, timings, work, peak_memory_mb
        What the solve took; `work` is in the units of its work limit.
    history : list of dict
        The bound, the size and the time of each relaxation solved.
    settings, provenance : dict
        The options; and the checksums, versions and hardware.

    Examples
    --------
    >>> import minsparse
    >>> result = minsparse.solve("case9")
    >>> result.lower_bound <= result.upper_bound, result.upper_proved
    (True, True)
    """

    case: str
    status: Status
    lower_bound: float | None = None
    upper_bound: float | None = None
    upper_proved: bool = False
    gap_floor: float = 0.0
    seconds: float | None = None
    work: float | None = None
    peak_memory_mb: float | None = None
    message: str = ""
    notes: list[str] = field(default_factory=list)
    point: dict[str, Any] | None = None
    conflicting_limits: list[dict[str, Any]] | None = None
    sensitivity: dict[str, Any] | None = None  # with a gap left, the limit that matters most
    buses: int | None = None
    variables: dict[str, int | None] = field(default_factory=lambda: {"added": None, "total": None})
    sets: dict[str, int | None] = field(default_factory=lambda: {"count": None, "max_size": None})
    timings: dict[str, float] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    _solved: Solved | None = field(default=None, repr=False, compare=False)
    # The keys that an older record lacked, so that it is written back as it was read.
    _lacking: frozenset[str] = field(default=frozenset(), repr=False, compare=False)

    @property
    def certified(self) -> bool:
        """Whether anything is proved.

        Returns
        -------
        bool
            False only for a solve of a batch that failed.

        Examples
        --------
        >>> import minsparse
        >>> minsparse.solve("case9").certified
        True
        """
        return self.status != Status.FAILED

    @property
    def gap_percent(self) -> float | None:
        """The most by which the best point can cost more than the optimum.

        Returns
        -------
        float or None
            100 (upper - lower) / max(|upper|, `gap_floor`), if both bounds are known.

        Examples
        --------
        >>> import minsparse
        >>> minsparse.solve("case9").gap_percent <= 0.001
        True
        """
        lower, upper = self.lower_bound, self.upper_bound
        if "gap_floor" in self._lacking and lower is not None and upper:
            return 100 * (upper - lower) / abs(upper)  # as its record had it
        return gap_percent(lower, upper, self.gap_floor)

    @property
    def voltages(self) -> "pd.DataFrame":
        """The voltages at the best point.

        Returns
        -------
        DataFrame
            By bus number: `magnitude` in per unit, `angle_degrees`, and `looseness`, which is how
            far the relaxation's solution is from rank one there, in MVA.

        Examples
        --------
        >>> import minsparse
        >>> print(minsparse.solve("case9").voltages["magnitude"].max().round(3))
        1.1
        """
        return self._found().voltages()

    @property
    def dispatch(self) -> "pd.DataFrame":
        """The generators' outputs at the best point.

        Returns
        -------
        DataFrame
            By generator row: `bus`, `p_mw` and `q_mvar`. The terminals of DC lines have row 0.

        Examples
        --------
        >>> import minsparse
        >>> minsparse.solve("case9").dispatch["p_mw"].round().tolist()
        [90.0, 134.0, 94.0]
        """
        return self._found().dispatch()

    @property
    def prices(self) -> "pd.DataFrame":
        """The cost of one more MWh and MVArh of load, at the best point.

        Returns
        -------
        DataFrame
            By bus number: `p_per_mwh` and `q_per_mvarh`; NaN if no local solver converged.

        Examples
        --------
        >>> import minsparse
        >>> print(minsparse.solve("case9").prices.loc[5, "p_per_mwh"].round())
        25.0
        """
        return self._found().prices()

    @property
    def flows(self) -> "pd.DataFrame":
        """The power that enters each branch at each end, at the best point.

        Returns
        -------
        DataFrame
            By branch row: `from_bus`, `to_bus`, `p_from_mw`, `q_from_mvar`, `p_to_mw`,
            `q_to_mvar`, and `loading_percent` of its rating.

        Examples
        --------
        >>> import minsparse
        >>> print(minsparse.solve("case9").flows.loc[1, "p_from_mw"].round())
        90.0
        """
        return self._found().flows()

    @property
    def binding(self) -> "pd.DataFrame":
        """The limits that bind at the best point.

        Returns
        -------
        DataFrame
            Each one's `kind`, `element`, `bus`, `name`, `limit` and `unit`, and the `price` that
            each unit of widening saves.

        Examples
        --------
        >>> import minsparse
        >>> set(minsparse.solve("case9").binding["kind"])
        {'vmax'}
        """
        return self._found().binding()

    @property
    def conflict(self) -> "pd.DataFrame":
        """The limits that make the grid infeasible, weightiest first; otherwise none.

        Returns
        -------
        DataFrame
            Named as in `binding`. Moving each that has a `relax_to` there makes the grid feasible,
            and `enough_alone` says whether one will do.

        Examples
        --------
        >>> import minsparse
        >>> "rate" in set(minsparse.solve("case9", load_scale=2.3).conflict["kind"])
        True
        """
        from minsparse.report.findings import conflict_table

        return conflict_table(self.conflicting_limits or [])

    def plot(self) -> "Figure":
        """Draw the grid with its prices, loading and voltages, or with the limits in conflict.

        Returns
        -------
        matplotlib.figure.Figure
            It follows the wiring, not the geography.

        Examples
        --------
        >>> import minsparse
        >>> figure = minsparse.solve("case9").plot()
        >>> figure.set_size_inches(12, 4)
        """
        from minsparse.report.grid_map import grid_map

        return grid_map(self.to_record(), self._found())

    @property
    def minimiser(self) -> "Minimiser":
        """The rank-one test, and the point read from the relaxation's moments.

        Solve with `target_gap=0` to go far enough for the test.

        Returns
        -------
        Minimiser
            With `rank_one`, `rank_defect`, `feasible`, `violation`, `cost`, `polish_distance`,
            `voltages` and `dispatch`.

        Examples
        --------
        >>> import minsparse
        >>> found = minsparse.solve("case3_lmbd", sparsity="dense", target_gap=0).minimiser
        >>> found.rank_one, round(found.cost)
        (True, 5813)
        """
        return self._found().minimiser()

    def moment_matrix(self, bus: int) -> "pd.DataFrame":
        """The moment matrix of a bus's set, in the last relaxation that was solved.

        Of the sets that hold the bus's voltage, it is the one of highest order that has most of
        its neighbours, and then of its outputs. After a branch and bound, it is from the part with
        the lowest bound.

        Parameters
        ----------
        bus : int
            Its number.

        Returns
        -------
        DataFrame
            L(a * conj(b)), for monomials a and b in per unit, up to the set's order. A voltage is
            `v[bus]`, or `re_v[bus]` and `im_v[bus]` with `symmetry="sign"`. Outputs are
            `pg_pu[row]` and `qg_pu[row]`, and `sum[k]` is a partial sum of flows, less outputs.
            Moments that the symmetry changes are zero, so an exact relaxation has rank one in each
            block, such as that of the voltages, and not as a whole.

        Examples
        --------
        >>> import minsparse
        >>> matrix = minsparse.solve("case9", sparsity="hybrid").moment_matrix(1)
        >>> print(matrix.loc["pg_pu[1]", "1"].real.round(1))
        0.9
        """
        if self.status == Status.INFEASIBLE:
            raise InputError("the relaxation of an infeasible grid has no moments")
        return self._found().moment_matrix(bus)

    def to_record(self) -> dict[str, Any]:
        """The result as plain data, which `--json` prints and every later release reads.

        Returns
        -------
        dict
            The attributes, without the tables of the best point.

        Examples
        --------
        >>> import minsparse
        >>> minsparse.solve("case9").to_record()["status"]
        'gap_closed'
        """
        stored = {key: getattr(self, name) for key, name in _STORED.items()}
        stored = {key: value for key, value in stored.items() if value or key not in self._lacking}
        derived = {"certified": self.certified, "gap_percent": self.gap_percent}
        return {"format_version": RECORD_VERSION} | stored | {"status": str(self.status)} | derived

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> "Result":
        """Read a stored result.

        Parameters
        ----------
        record : dict
            From `to_record`, `--json` or a batch.

        Returns
        -------
        Result
            It has no tables of the best point.

        Examples
        --------
        >>> import minsparse
        >>> record = {"format_version": 1, "case": "mine", "status": "infeasible"}
        >>> minsparse.Result.from_record(record).case
        'mine'
        """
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
        return aligned(text.result_rows(self.to_record()))

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return html_table(text.result_rows(self.to_record()))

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
    "sensitivity": (dict, type(None)),
}
