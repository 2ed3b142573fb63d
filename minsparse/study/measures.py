"""The records of a campaign as rows of numbers. What is unknown is NaN."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from minsparse.report.result import Result, Status
from minsparse.solvers.outcome import Ending
from minsparse.study.cells import Cell
from minsparse.study.jobs import Job
from minsparse.study.table import Column, Table

NOT_RUN = "not run"
SOLVED_ENDINGS = {Status.GAP_CLOSED: "closed", Status.GAP_LEFT: "solved"}

_NUMBERS = (
    *("gap", "lower_bound", "upper_bound", "seconds", "memory_mb", "added", "total"),
    *("sets", "largest", "overhead", "iteration_seconds"),
)
_CUT_SHORT = (Ending.TIME_LIMIT, Ending.INTERRUPTED, Ending.OUT_OF_MEMORY)


def measures(cells: Mapping[Job, Cell], sparsity: str, order: int = 2) -> pd.DataFrame:
    """By case. `overhead` is the share of the time spent building and checking, and `finished`
    says that there is a gap which no limit on time or memory has widened."""
    chosen = {j.case: c for j, c in cells.items() if (j.sparsity, j.order) == (sparsity, order)}
    rows = [_measured(cell.result) if cell.result else {} for cell in chosen.values()]
    table = pd.DataFrame(rows, index=list(chosen), columns=[*_NUMBERS, "ending", "history"])
    table = table.astype(dict.fromkeys(_NUMBERS, float))
    return table.assign(
        source=[cell.origin for cell in chosen.values()],
        run=[cell.result is not None for cell in chosen.values()],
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
    counts = Counter((cell.origin, _machine(cell.result)) for cell in cells.values() if cell.result)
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


def _measured(result: Result) -> dict[str, Any]:
    # The clock sizes the later relaxations of `auto`, so only the first shows growth.
    first = result.history[0] if result.history else {}
    iterations = first.get("iterations")
    around = result.timings.get("build", 0.0) + result.timings.get("check", 0.0)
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
        "overhead": around / result.seconds if around and result.seconds else None,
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
