"""A batch of scenarios against a plain Python loop: python -m benchmarks.batch.

Each side starts in a new process, so both pay for imports and for loading kernels. The batch also
writes a record and a certificate for each scenario, and the loop nothing.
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

from benchmarks.report import save, tabulated
from minsparse.campaign.isolation import python_path
from minsparse.cases import load_case
from minsparse.hardware import usable_cores
from minsparse.report.provenance import machine

COLUMNS = (
    ("jobs", "Cores", "d"),
    ("seconds", "Batch s", ".1f"),
    ("loops", "Loops s", ".1f"),
    ("ratio", "Ratio", ".2f"),
)
LOOP = """
import pathlib, sys, minsparse
from minsparse.campaign.scenarios import read_scenarios
from minsparse.cases import load_case
case, first, step = load_case(sys.argv[1]), int(sys.argv[3]), int(sys.argv[4])
for scenario in read_scenarios(pathlib.Path(sys.argv[2])).scenarios[first::step]:
    assert minsparse.solve(case.varied(loads=scenario.loads), threads=1).certified
"""
BATCH = """
import sys
from minsparse.campaign.batch import batch
case, scenarios, output, jobs = sys.argv[1:]
table = batch(case, scenarios=scenarios, output=output, jobs=int(jobs), threads=1)
assert (table["status"] != "failed").all()
"""


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.batch", description=__doc__)
    parser.add_argument("--case", default="case57")
    parser.add_argument("--scenarios", type=int, default=200, metavar="N")
    parser.add_argument("--jobs", type=int, nargs="+", default=sorted({1, usable_cores()}))
    parser.add_argument("--output", type=Path, default=Path("data/benchmarks"))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        file, warm_up = Path(folder, "scenarios.csv"), Path(folder, "one.csv")
        write_scenarios(file, options.case, options.scenarios)
        write_scenarios(warm_up, options.case, 1)
        seconds([LOOP, options.case, warm_up, 0, 1])  # compiles the kernels, if need be
        rows = []
        for jobs in options.jobs:
            loops = seconds(*([LOOP, options.case, file, first, jobs] for first in range(jobs)))
            took = seconds([BATCH, options.case, file, Path(folder, str(jobs)), jobs])
            rows.append({"jobs": jobs, "seconds": took, "loops": loops, "ratio": took / loops})
    record = machine() | {"rows": rows}
    caption = (
        f"A batch of {options.scenarios} scenarios of {options.case}, against a plain Python loop "
        f"on each core. {record['hardware']['cpu']}."
    )
    markdown = tabulated("batch", caption, COLUMNS, rows)
    save(options.output / "batch", record, markdown)
    print(markdown)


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


def seconds(*programs: list[object]) -> float:
    """To run them side by side. Each is Python code, and then its arguments."""
    environment = os.environ | {"PYTHONPATH": python_path(), "OPENBLAS_NUM_THREADS": "1"}
    started = time.monotonic()
    commands = ([sys.executable, "-c", *map(str, program)] for program in programs)
    processes = [subprocess.Popen(command, env=environment) for command in commands]
    if any([process.wait() for process in processes]):
        sys.exit("a run failed")
    return time.monotonic() - started


if __name__ == "__main__":
    main()
