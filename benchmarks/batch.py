"""A batch of scenarios against a plain loop, or an earlier commit's: python -m benchmarks.batch.

Each side starts in a new process, so both pay for imports and for loading kernels. A batch also
writes a record, a certificate and a point for each scenario, and the loop nothing.
"""

import argparse
import csv
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.processes import ROOT, THREAD_VARIABLES, Checkout, Row
from benchmarks.report import save, tabulated
from minsparse.cases import load_case
from minsparse.errors import InputError, require_count
from minsparse.hardware import usable_cores
from minsparse.report.provenance import machine

LOOP = """
import pathlib, sys, minsparse
from minsparse.campaign.scenarios import read_scenarios
from minsparse.cases import load_case
case, scenarios, target_gap, first, step = sys.argv[1:]
case, options = load_case(case), {"threads": 1, "target_gap": float(target_gap)}
for scenario in read_scenarios(pathlib.Path(scenarios)).scenarios[int(first) :: int(step)]:
    assert minsparse.solve(case.varied(loads=scenario.loads), **options).certified
"""
BATCH = """
import sys, minsparse
case, scenarios, target_gap, output, jobs = sys.argv[1:]
options = {"jobs": int(jobs), "threads": 1, "target_gap": float(target_gap)}
table = minsparse.batch(case, scenarios=scenarios, output=output, **options)
assert (table["status"] != "failed").all()
"""


def main() -> None:
    parser = _parser()
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        try:
            require_count("--scenarios", options.scenarios, 1)
            baseline = options.baseline and Checkout.of(options.baseline, Path(folder)).folder
            write_scenarios(Path(folder, "all.csv"), options.case, options.scenarios)
            options.output.mkdir(parents=True, exist_ok=True)
        except (InputError, OSError) as error:
            parser.error(str(error))
        write_scenarios(Path(folder, "one.csv"), options.case, 1)
        for checkout in filter(None, (ROOT, baseline)):  # compiles the kernels, if need be
            seconds(
                checkout, [LOOP, options.case, Path(folder, "one.csv"), options.target_gap, 0, 1]
            )
        rows = [_row(options, baseline, Path(folder), jobs) for jobs in options.jobs]

    record = machine() | {"case": options.case, "target_gap": options.target_gap, "rows": rows}
    name, rival = "batch", "a plain Python loop on each core"
    if baseline:
        record["baseline"] = Path(options.baseline).name
        name, rival = "scenarios", f"the same batch with {record['baseline']}"
    caption = (
        f"A batch of {options.scenarios} scenarios of {options.case} to a gap of "
        f"{options.target_gap:g}%, against {rival}. {record['hardware']['cpu']}."
    )
    columns = (
        ("jobs", "Cores", "d"),
        ("seconds", "Batch s", ".1f"),
        ("rival_seconds", "Baseline s" if baseline else "Loops s", ".1f"),
        ("ratio", "Ratio", ".2f"),
        ("closed", "Gaps closed", "d"),
        *([("rival_closed", "By the baseline", "d")] if baseline else []),
    )
    markdown = tabulated(name, caption, columns, rows)
    save(options.output / name, record, markdown)
    print(markdown)


def _row(options: argparse.Namespace, baseline: Path | None, folder: Path, jobs: int) -> Row:
    given = [options.case, folder / "all.csv", options.target_gap]

    def batch(checkout: Path) -> tuple[float, int]:
        output = Path(tempfile.mkdtemp(dir=folder))
        took = seconds(checkout, [BATCH, *given, output, jobs])
        with (output / "summary.csv").open(encoding="utf-8") as file:
            return took, sum(row["status"] == "gap_closed" for row in csv.DictReader(file))

    loops = ([LOOP, *given, first, jobs] for first in range(jobs))
    rival, rival_closed = batch(baseline) if baseline else (seconds(ROOT, *loops), None)
    took, closed = batch(ROOT)
    times = {"seconds": took, "rival_seconds": rival, "ratio": took / rival}
    return {"jobs": jobs, **times, "closed": closed, "rival_closed": rival_closed}


def write_scenarios(path: Path, case: str, count: int) -> None:
    """Each load at between 90 and 100% of its own."""
    network, random = load_case(case).network, np.random.default_rng(0)
    loaded = network.buses.load != 0
    numbers, loads = network.buses.number[loaded], network.buses.load[loaded] * network.base_mva
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["scenario", "bus", "pd", "qd"])
        for scenario in range(count):
            for bus, load in zip(numbers, loads * random.uniform(0.9, 1, len(loads)), strict=True):
                writer.writerow([scenario, bus, f"{load.real:.4f}", f"{load.imag:.4f}"])


def seconds(checkout: Path, *programs: list[object]) -> float:
    """To run them side by side. Each is Python code, and then its arguments."""
    environment = os.environ | dict.fromkeys(THREAD_VARIABLES, "1") | {"PYTHONPATH": str(checkout)}
    started = time.monotonic()
    commands = ([sys.executable, "-P", "-c", *map(str, program)] for program in programs)
    processes = [subprocess.Popen(command, env=environment) for command in commands]
    if any([process.wait() for process in processes]):
        sys.exit("a run failed")
    return time.monotonic() - started


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.batch", description=__doc__)
    add = parser.add_argument
    add("--case", default="case57")
    add("--scenarios", type=int, default=200, metavar="N")
    add("--target-gap", type=float, default=0.001, metavar="PERCENT")
    add("--jobs", type=int, nargs="+", default=sorted({1, usable_cores()}))
    add("--baseline", metavar="COMMIT|FOLDER", help="compare with its batch, and not with a loop")
    add("--output", type=Path, default=Path("data/benchmarks"))
    return parser


if __name__ == "__main__":
    main()
