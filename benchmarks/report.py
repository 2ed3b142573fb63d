"""One section's measurements, as a JSON file and a Markdown table."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from benchmarks.trial import Measurement, Trial
from minsparse.report.provenance import machine
from minsparse.solvers.outcome import SHIFT, Ending
from minsparse.study.table import Column, Table

FORMAT_VERSION = 1
COLUMNS = (
    ("case", "Case", ""),
    ("sparsity", "Sparsity", ""),
    ("order", "Order", "d"),
    ("solver", "Solver", ""),
    ("threads", "Threads", "d"),
    ("ending", "Ending", ""),
    ("gap_percent", "Gap %", ".5f"),
    ("iterations", "Iterations", "d"),
    ("solve_seconds", "Solve s", ".2f"),
    ("solve_ratio", "Solve ratio", ".2f"),
    ("total_seconds", "Total s", ".2f"),
    ("total_ratio", "Total ratio", ".2f"),
    ("peak_memory_mb", "Peak MB", ".0f"),
    ("gflops", "GFlop/s", ".1f"),
    ("dgemm_percent", "% of dgemm", ".0f"),
)
PROCESS_COLUMNS = (
    ("name", "Run", ""),
    ("target_percent", "Target %", ".4f"),
    ("gap_percent", "Gap %", ".4f"),
    ("seconds", "Ours s", ".2f"),
    ("rival_seconds", "Other s", ".2f"),
    ("ratio", "Ratio", ".2f"),
    ("reached", "Ours reached it", ""),
    ("rival_reached", "Other reached it", ""),
)


def tabulated(
    name: str, caption: str, columns: tuple[tuple[str, str, str], ...], rows: list[dict[str, Any]]
) -> str:
    listed = [Column(title, [row.get(key) for row in rows], form) for key, title, form in columns]
    return Table(name, caption, listed).markdown()


def save(stem: Path, record: dict[str, Any], markdown: str) -> None:
    record = {"format_version": FORMAT_VERSION, **record}
    for suffix, text in ((".json", json.dumps(record, indent=1) + "\n"), (".md", markdown)):
        partial = stem.with_suffix(".partial")
        partial.write_text(text, encoding="utf-8")
        partial.replace(stem.with_suffix(suffix))


class Report:
    def __init__(self, name: str, caption: str, folder: Path, dgemm: dict[int, float]) -> None:
        self._name, self._caption, self._folder, self._dgemm = name, caption, folder, dgemm
        self._machine = machine("cvxpy", "clarabel", "scs", "sdpa-python")
        self._rows: list[dict[str, Any]] = []

    def add(self, trial: Trial, found: Measurement, baseline: Measurement) -> None:
        """Rewrites both files, so that a run that is cut short keeps its rows."""
        gflops = _ratio(found.flops, found.solve_seconds, 1e-9)
        finished = baseline.ending == Ending.SOLVED  # otherwise a ratio would mean nothing
        derived = {
            "solve_ratio": _ratio(found.solve_seconds, baseline.solve_seconds)
            if finished
            else None,
            "total_ratio": _ratio(found.total_seconds, baseline.total_seconds)
            if finished
            else None,
            "gflops": gflops,
            "dgemm_percent": _ratio(gflops, self._dgemm[trial.threads], 100),
        }
        self._rows.append(asdict(trial) | asdict(found) | derived)
        record = {"shift": SHIFT, "dgemm_gflops_by_threads": self._dgemm, "rows": self._rows}
        save(self._folder / self._name, self._machine | record, self.markdown())

    def markdown(self) -> str:
        rates = ", ".join(f"{rate:.0f} with {n}" for n, rate in self._dgemm.items())
        caption = (
            f"{self._caption} A ratio is a time over that of the case's first row; after a time "
            f"limit it is a floor. {self._machine['hardware']['cpu']}; "
            f"dgemm GFlop/s by threads: {rates}."
        )
        return tabulated(self._name, caption, COLUMNS, self._rows)


def _ratio(above: float | None, below: float | None, scale: float = 1.0) -> float | None:
    return None if above is None or not below else scale * above / below
