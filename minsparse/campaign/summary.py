"""A row for each solve of a batch."""

import csv
import io
from collections.abc import Iterable
from functools import cache
from typing import Any

from minsparse.campaign.task import Task
from minsparse.report.result import Result

FILE = "summary.csv"
NOT_RUN = "not run"
NUMBERS = ("lower_bound", "upper_bound", "gap_percent", "seconds")


def row(task: Task, result: Result | None, scaled: bool) -> dict[str, Any]:
    """`scaled` says that the batch has load scales, which then stand in for a scenario's name."""
    job = task.job
    unnamed = f"load x{job.load_scale:.12g}" if scaled else ""
    return {
        "case": job.name,
        "scenario": job.scenario.name if job.scenario else unnamed,
        "status": str(result.status) if result else NOT_RUN,
        **{name: getattr(result, name, None) for name in NUMBERS},
        "load_scale": float(job.load_scale),
        "buses": result.buses if result else None,
        "message": result.message if result else "",
        "record": f"{task.key}.json" if result else "",
    }


def as_csv(rows: list[dict[str, Any]]) -> bytes:
    return csv_lines([rows[0], *(own.values() for own in rows)])


def csv_lines(rows: Iterable[Iterable[Any]]) -> bytes:
    text, safe = io.StringIO(), cache(no_formula)
    csv.writer(text, lineterminator="\n").writerows(
        [safe(cell) if isinstance(cell, str) else cell for cell in own] for own in rows
    )
    return text.getvalue().encode()


def one_line(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def no_formula(value: object) -> str:
    """Text that a spreadsheet will not evaluate."""
    text = one_line(str(value))
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text
