"""The records of a campaign as rows of numbers. What is unknown is NaN."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from minsparse.campaign.summary import NOT_RUN
from minsparse.report.result import Result, Status
from minsparse.solvers.outcome import Ending
from minsparse.study.cells import Cell
from minsparse.study.jobs import Job
from minsparse.study.table import Column, Table

EARLIER = "stored, earlier release"  # whose records name neither their source nor a certificate
SOLVED_ENDINGS = {Status.GAP_CLOSED: "gap closed", Status.GAP_LEFT: "gap left"}

_NUMBERS = (
    *("gap", "lower_bound", "upper_bound", "seconds", "memory_mb", "added", "total"),
    *("sets", "largest", "iteration_seconds", "target_gap", "time_limit", "threads"),
)
_CUT_SHORT = (Ending.TIME_LIMIT, Ending.WORK_LIMIT, Ending.INTERRUPTED, Ending.OUT_OF_MEMORY)


def measures(cells: Mapping[Job, Cell], sparsity: str, order: int | None = None) -> pd.DataFrame:
    """By case. `finished` says that there is a gap which no limit on time or memory has widened."""
    chosen = {
        job.name: cell
        for job, cell in cells.items()
        if job.sparsity == sparsity and order in (None, job.order)
    }
    rows = [_measured(cell.result) if cell.result else {} for cell in chosen.values()]
    table = pd.DataFrame(rows, index=list(chosen), columns=[*_NUMBERS, "ending", "history"])
    table = table.astype(dict.fromkeys(_NUMBERS, float))
    return table.assign(
        source=[_source(cell) for cell in chosen.values()],
        run=pd.array([cell.result is not None for cell in chosen.values()], bool),
        finished=table["gap"].notna() & ~table["ending"].isin(_CUT_SHORT),
    )


def result_columns(table: pd.DataFrame, group: str) -> list[Column]:
    return [
        Column("gap %", table["gap"], ".4f", group),
        Column("time s", table["seconds"], ",.1f", group),
        Column("ending", table["ending"], group=group),
        Column("source", table["source"], group=group),
    ]


def machines_table(cells: Mapping[Job, Cell], name: str) -> Table:
    counts = Counter(
        (_source(cell), _machine(cell.result)) for cell in cells.values() if cell.result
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


def _source(cell: Cell) -> str:
    if cell.result is None:
        return NOT_RUN
    unsigned = cell.origin == "stored" and "source_sha256" not in cell.result.provenance
    return EARLIER if unsigned else cell.origin


def _measured(result: Result) -> dict[str, Any]:
    # The clock sizes the later relaxations of `auto`, so only the first shows growth.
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
        **{name: result.settings.get(name) for name in ("target_gap", "time_limit", "threads")},
        "iteration_seconds": first["solve_seconds"] / iterations if iterations else None,
        "ending": _ending(result),
        "history": result.history,
    }


def _ending(result: Result) -> str:
    if result.status == Status.STOPPED_EARLY:
        return result.message.partition(";")[0]
    return SOLVED_ENDINGS.get(result.status, str(result.status))


def _machine(result: Result) -> str:
    known = result.provenance.get("hardware", {}) | result.settings
    cpu, cores, memory, threads = (
        known.get(name) or "unknown" for name in ("cpu", "cores", "memory_gb", "threads")
    )
    return f"{cpu}; cores: {cores}; threads used: {threads}; memory: {memory} GB"
