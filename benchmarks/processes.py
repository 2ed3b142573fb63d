"""Whole runs of the command line, set against an earlier checkout."""

import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from minsparse.errors import InputError

ROOT = Path(__file__).resolve().parents[1]
START_CASE = "case14_ieee"
LEAST_TARGET = 0.01  # percent
MOST_BUSES = 1000  # of the paper's smaller instances
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

Row = dict[str, Any]


@dataclass(frozen=True)
class Checkout:
    folder: Path
    cache: Path  # of its kernels

    @staticmethod
    def of(source: str, scratch: Path) -> "Checkout":
        """A folder, or a commit of this repository."""
        folder = Path(source).resolve()
        if not (folder / "minsparse").is_dir():
            command = ["git", "archive", "--end-of-options", source]
            archive = subprocess.run(command, cwd=ROOT, capture_output=True)
            if archive.returncode:
                raise InputError(f"{source} is neither a checkout nor a commit")
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(folder := scratch / "baseline", filter="data")
        return Checkout(folder, scratch / "baseline kernels")

    def python(self, *arguments: object, threads: int | None = None) -> Row:
        """What a program prints as JSON, and the `wall` seconds of its process."""
        command = [sys.executable, *map(str, arguments)]
        variables = {"PYTHONPATH": str(self.folder), "NUMBA_CACHE_DIR": str(self.cache)}
        variables["PYTHONDONTWRITEBYTECODE"] = ""  # an installed package has its bytecode
        variables |= dict.fromkeys(THREAD_VARIABLES if threads else (), str(threads))
        start = time.perf_counter()
        done = subprocess.run(
            command, cwd=self.folder, env=os.environ | variables, capture_output=True, text=True
        )
        wall = {"wall": time.perf_counter() - start}
        try:
            return dict(json.loads(done.stdout)) | wall
        except ValueError:
            last = done.stderr.strip().rpartition("\n")[2]
            return {"status": f"failed: {last}"} | wall

    def solve(self, case: str, *flags: object) -> Row:
        return self.python("-m", "minsparse", "solve", case, "--json", *flags)


def start_rows(ours: Checkout, baseline: Checkout, repeats: int) -> Iterator[Row]:
    """The first solve, with an empty kernel cache, and the median of later ones."""
    fresh = [Checkout(own.folder, own.cache.with_suffix(".fresh")) for own in (ours, baseline)]
    for own in fresh:
        own.python("-m", "minsparse", "inspect", START_CASE)  # so that both have their bytecode
    for name, count in (("first solve", 1), ("warm start", repeats)):
        runs = [[own.solve(START_CASE) for own in fresh] for _ in range(count)]
        here, there = (statistics.median(run[side]["wall"] for run in runs) for side in (0, 1))
        closed = all(run["status"] == "gap_closed" for pair in runs for run in pair)
        yield compared(name, here, there, closed, closed) | {
            "gap_percent": runs[0][0].get("gap_percent")
        }


def paper_rows(
    ours: Checkout, baseline: Checkout, cases: Sequence[str] | None, *flags: object
) -> Iterator[Row]:
    """The time of `auto` to the gap that the baseline has on record, without start-up."""
    paths = sorted(baseline.folder.glob("data/records/*.auto.2.json"))
    records = [json.loads(path.read_text(encoding="utf-8")) for path in paths]
    for own in (ours, baseline):
        own.solve(START_CASE)
    for record in sorted(records, key=lambda record: record["buses"]):
        if record["case"] in cases if cases else record["buses"] <= MOST_BUSES:
            lower, upper = record["lower_bound"], record["upper_bound"]
            target = max(100 * (upper - lower) / abs(upper), LEAST_TARGET)
            runs = [
                own.solve(record["case"], "--target-gap", target, *flags)
                for own in (ours, baseline)
            ]
            seconds = [
                run["seconds"] - run["timings"].get("compile", 0)
                if "timings" in run
                else run["wall"]
                for run in runs
            ]
            row = compared(record["case"], *seconds, *(reached(run, target) for run in runs))
            yield row | {"target_percent": target, "gap_percent": runs[0].get("gap_percent")}


def summary(rows: list[Row]) -> str:
    mean = statistics.geometric_mean(row["ratio"] for row in rows)
    return f"Geometric mean of the {len(rows)} ratios: {mean:.2f}."


def misses(rows: list[Row]) -> str:
    ours, rivals = (sum(not row[key] for row in rows) for key in ("reached", "rival_reached"))
    return (
        f"A run that missed its target counts with the time that it took: {ours} of ours did, "
        f"and {rivals} of the other's."
    )


def reached(run: Row, target: float) -> bool:
    return run.get("gap_percent") is not None and run["gap_percent"] <= target


def compared(name: str, seconds: float, rival: float, ours_met: bool, rival_met: bool) -> Row:
    return {
        "name": name,
        "seconds": seconds,
        "rival_seconds": rival,
        "ratio": seconds / rival,
        "reached": ours_met,
        "rival_reached": rival_met,
    }
