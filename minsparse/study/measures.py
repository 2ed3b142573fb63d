"""The records of a campaign as rows of numbers. What is unknown is NaN."""

from collections import Counter
from collections.abc import Mapping
from functools import cache
from typing import Any

import pandas as pd

from minsparse.campaign.summary import NOT_RUN
from minsparse.report.result import Result, Status
from minsparse.resources import resource_path
from minsparse.solvers.outcome import Ending
from minsparse.study.audit import shipped_certificate
from minsparse.study.cells import Cell, study_source
from minsparse.study.jobs import Job
from minsparse.study.machines import processor
from minsparse.study.table import Column, Table

EARLIER = "stored, earlier code"  # than that of the other stored records
SOLVED_ENDINGS = {Status.GAP_CLOSED: "gap closed", Status.GAP_LEFT: "gap left"}

_NUMBERS = (
    *("gap", "lower_bound", "upper_bound", "seconds", "memory_mb", "added", "total"),
    *("sets", "largest", "iteration_seconds", "target_gap", "time_limit", "work_limit"),
    *("threads", "raised"),
)
_SETTINGS = ("target_gap", "time_limit", "work_limit", "threads")
_CUT_SHORT = (Ending.TIME_LIMIT, Ending.WORK_LIMIT, Ending.INTERRUPTED, Ending.OUT_OF_MEMORY)


def measures(cells: Mapping[Job, Cell], sparsity: str, order: int | None = None) -> pd.DataFrame:
    """By case. `finished` says that there is a gap which no limit on time or memory has widened."""
    jobs = [job for job in cells if job.sparsity == sparsity and order in (None, job.order)]
    results = [cells[job].result for job in jobs]
    rows = [_measured(result) if result else {} for result in results]
    table = pd.DataFrame(rows, [job.name for job in jobs], [*_NUMBERS, "ending", "history"])
    table = table.astype(dict.fromkeys(_NUMBERS, float))
    shipped = [cells[job].origin == "stored" and shipped_certificate(job).exists() for job in jobs]
    return table.assign(
        source=[_source(cells[job]) for job in jobs],
        machine=[_timed_on(cells[job]) for job in jobs],
        run=pd.array([result is not None for result in results], bool),
        finished=table["gap"].notna() & ~table["ending"].isin(_CUT_SHORT),
        upper_proved=pd.array([bool(result and result.upper_proved) for result in results], bool),
        shipped=pd.array(shipped, bool),
    )


def result_columns(table: pd.DataFrame, group: str) -> list[Column]:
    sources = table["source"].mask(table["shipped"].eq(True), "stored, with certificate")
    return [
        Column("gap %", table["gap"], ".4f", group),
        Column("time s", table["seconds"], ",.1f", group),
        Column("ending", table["ending"], group=group),
        Column("source", sources, group=group),
    ]


def how_to_check(table: pd.DataFrame, flags: str) -> str:
    """For a caption. The `flags` select a cell's solve."""
    remake = f"To make a cell again: python -m minsparse.study.campaign {flags}"
    if not table["shipped"].any():
        return remake
    verify = "minsparse verify CASE certificates/CASE.minimal.ORDER.certificate"
    return f"To check a cell with a certificate: {verify}. {remake}"


def machines_table(cells: Mapping[Job, Cell], name: str) -> Table:
    counts = Counter(
        (_source(cell), f"{processor(cell)}; {_resources(cell.result)}")
        for cell in cells.values()
        if cell.result
    )
    return Table(
        name,
        "The machines behind our times and memory. "
        "The paper used MOSEK 9.3 on a 2.1 GHz processor with 150 GB.",
        [
            Column("source", [source for source, _ in counts]),
            Column("machine", [machine for _, machine in counts]),
            Column("solves", list(counts.values()), "d"),
        ],
    )


def current_sources() -> set[str | None]:
    """That of the newest stored record, and earlier ones that give the same stored results."""
    pairs, newest = _same_results(), study_source()
    return {newest, *pairs["earlier"][pairs["later"] == newest]}


@cache
def _same_results() -> pd.DataFrame:
    return pd.read_csv(resource_path("data") / "sources.csv")


def _source(cell: Cell) -> str:
    if cell.result is None:
        return NOT_RUN
    earlier = cell.result.provenance.get("source_sha256") not in current_sources()
    return EARLIER if earlier and cell.origin == "stored" else cell.origin


def _timed_on(cell: Cell) -> str | None:
    """None if the time is not to be drawn: earlier code had another speed."""
    if cell.result is None or _source(cell) == EARLIER:
        return None
    return processor(cell) if cell.origin == "stored" else "this machine"


def _measured(result: Result) -> dict[str, Any]:
    # The budget sizes the later relaxations of `auto`, so only the first shows growth.
    first = result.history[0] if result.history else {}
    iterations = first.get("iterations")
    return {
        "gap": result.gap_percent,
        "lower_bound": result.lower_bound,
        "upper_bound": result.upper_bound,
        "seconds": result.seconds,
        "memory_mb": result.peak_memory_mb,
        "added": result.variables.get("added"),
        "total": result.variables.get("total"),
        "sets": result.sets.get("count"),
        "largest": result.sets.get("max_size"),
        **{name: result.settings.get(name) for name in _SETTINGS},
        "raised": max((step.get("raised_buses") or 0 for step in result.history), default=None),
        "iteration_seconds": first["solve_seconds"] / iterations if iterations else None,
        "ending": _ending(result),
        "history": result.history,
    }


def _ending(result: Result) -> str:
    if result.status == Status.STOPPED_EARLY:
        return result.message.partition(";")[0]
    return SOLVED_ENDINGS.get(result.status, str(result.status))


def _resources(result: Result) -> str:
    known = result.provenance.get("hardware", {}) | result.settings
    cores, memory, threads = (
        known.get(name) or "unknown" for name in ("cores", "memory_gb", "threads")
    )
    return f"cores: {cores}; threads used: {threads}; memory: {memory} GB"
