"""How far all of a grid's loads can rise: a scale that is reached, and a proved ceiling."""

from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

from minsparse.bounding.bracket import Bracket
from minsparse.cases import Case
from minsparse.display import Rows, Shown
from minsparse.grid.network import Cost, Network, OperatingPoint
from minsparse.local.proving import prove_upper
from minsparse.local.search import LocalSearch, Solver
from minsparse.local.solution import LocalSolution
from minsparse.model.load_scale import ceiling_of, scale_at
from minsparse.report import provenance, text
from minsparse.report.outcome import status_of
from minsparse.report.result import RECORD_VERSION, Status
from minsparse.solvers.outcome import Ending

if TYPE_CHECKING:
    import pandas as pd

# Relative. At the very edge no interior is left, for a proof or for another solver.
STEPS_BACK = (1e-5, 1e-4)


@dataclass(frozen=True, kw_only=True, repr=False)
class Loadability(Shown):
    """How far all loads can rise. `minsparse.loadability` makes one.

    Attributes
    ----------
    feasible_scale : float or None
        A factor on all loads at which an operating point exists; None if none was found.
        It says nothing of lower scales.
    feasible_proved : bool
        Whether that point is proved to exist exactly. Otherwise it meets each constraint to 1e-8.
    infeasible_above : float
        No operating point exists at any higher factor. This is proved.
    gap_percent : float or None
        How far the two are apart, relative to the first, or to 0.01 if that is more.
    status : Status
        It is "infeasible" if no factor from 0 up has an operating point.
    case, message, notes, seconds, settings, provenance
        As in `Result`.

    Examples
    --------
    >>> import minsparse
    >>> found = minsparse.loadability("case9")
    >>> print(found.status, round(found.feasible_scale, 3), found.feasible_proved)
    gap_closed 2.181 True
    """

    case: str
    status: Status
    feasible_scale: float | None
    feasible_proved: bool
    infeasible_above: float
    gap_percent: float | None
    seconds: float
    message: str
    notes: list[str]
    settings: dict[str, Any]
    provenance: dict[str, Any]
    _binding: list[dict[str, Any]] = field(default_factory=list)

    @property
    def binding(self) -> "pd.DataFrame":
        """The limits that bind at the highest scale reached.

        Returns
        -------
        DataFrame
            As `Result.binding`, where `price` is the scale gained by each unit of widening.
            The limit whose widening by one percent gains most comes first.

        Examples
        --------
        >>> import minsparse
        >>> sorted(set(minsparse.loadability("case9").binding["kind"]))
        ['pmax', 'rate', 'vmax']
        """
        from minsparse.report.findings import limit_table

        return limit_table(self._binding, "price")

    def to_record(self) -> dict[str, Any]:
        """The same as plain data, which `--json` prints.

        Returns
        -------
        dict
            The attributes, with `binding` as a list of rows.

        Examples
        --------
        >>> import minsparse
        >>> minsparse.loadability("case9").to_record()["status"]
        'gap_closed'
        """
        record = {own.name.lstrip("_"): getattr(self, own.name) for own in fields(self)}
        return {"format_version": RECORD_VERSION} | record | {"status": str(self.status)}

    def _rows(self) -> Rows:
        return text.loadability_rows(self.to_record())


def loadability_of(
    case: Case, bracket: Bracket, ending: Ending, settings: dict[str, Any], checksum: str | None
) -> Loadability:
    run, network, best = bracket.run, bracket.formulation.network, bracket.local
    status, ceiling = status_of(bracket, ending), ceiling_of(bracket.lower)
    remarks = [str(ending)] if status == Status.STOPPED_EARLY else []
    scale, proved, gap, binding = None, False, None, []
    if best:
        own = case.network.simplified() if settings["simplified"] else case.network
        plain = _without_loads(own, best)
        with run.timing("prove"):
            hurry = ending == Ending.INTERRUPTED
            scale, proved = _reached(case, own, scale_at(network, best.point), plain.point, hurry)
        if proved and scale > ceiling:
            raise ArithmeticError(
                f"the ceiling {ceiling!r} is below the scale {scale!r}, which is proved feasible; "
                "this is a fault in minsparse, please report it"
            )
        gap = max(100 * (ceiling - scale) / max(scale, bracket.gap_floor), 0.0)
        binding = _binding(case, own, plain)
        if status == Status.GAP_CLOSED and gap > settings["target_gap"]:
            status = Status.GAP_LEFT
    elif not bracket.infeasible:
        remarks.append(bracket.incumbent.failure or "the local solver found no point at any scale")
    return Loadability(
        case=case.name,
        status=status,
        feasible_scale=scale,
        feasible_proved=proved,
        infeasible_above=ceiling,
        gap_percent=gap,
        seconds=run.elapsed,
        message="; ".join(remarks),
        notes=list(case.notes),
        settings=settings,
        provenance={"case_sha256": case.sha256, "certificate_sha256": checksum}
        | provenance.machine(),
        _binding=binding,
    )


def _without_loads(network: Network, best: LocalSolution) -> LocalSolution:
    """Less the generators and the rules that stand for the loads."""
    count, own = len(network.generators.bus), best.multipliers
    if own:
        own = replace(own, power=own.power[:count], rules=own.rules[: len(network.all_rules)])
    point = OperatingPoint(best.point.voltage, best.point.power[:count])
    return replace(best, point=point, multipliers=own)


def _reached(
    case: Case, network: Network, edge: float, start: OperatingPoint, hurry: bool
) -> tuple[float, bool]:
    """A scale near the edge, and whether the case with that `load_scale` is proved feasible."""
    free = (Cost(),) * len(network.generators.bus)
    generators = replace(network.generators, active_cost=free, reactive_cost=free)
    found = []
    for step in () if hurry else STEPS_BACK:
        scale = float(f"{max(edge, 0) * (1 - step):.7g}")
        buses = case.varied(load_scale=scale).network.buses
        fixed = replace(network, buses=buses, generators=generators, objective=())
        search = LocalSearch(fixed, start)
        search.run(Solver.INTERIOR)
        if search.solution and prove_upper(fixed, search.solution.point).witness:
            return scale, True
        found += [scale] if search.solution else []
    return max(found, default=max(edge, 0.0)), False


def _binding(case: Case, network: Network, best: LocalSolution) -> list[dict[str, Any]]:
    from minsparse.report.findings import Findings  # loads pandas

    table = Findings(case, network, best, None).binding()
    table = table.iloc[(-abs(table["price"] * table["limit"])).fillna(0).argsort(kind="stable")]
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    return [{str(key): value for key, value in row.items()} for row in rows]
