import sys
import time

import pytest

from minsparse.campaign import pool

# The real worker around a stand-in for minsparse.solve, which first runs the test's own lines.
# Its upper bound is the load that it was given, in MW.
STAND_IN = """
import os, pathlib, signal, sys, time
import minsparse
from minsparse.campaign import job, task, worker

here = pathlib.Path(__file__).parent

def solve(case, certificate, checkpoint, **options):
    with (here / "calls").open("a") as calls:
        print(case.name, os.getpid(), options["threads"], file=calls)
    if case.name == "case5_pjm":
        {lines}
    certificate.write_text(case.name)
    return minsparse.Result(
        case=case.name,
        status=minsparse.Status.GAP_LEFT,
        lower_bound=1.0,
        upper_bound=float(case.network.buses.load.real.sum() * case.network.base_mva),
        settings=task.method(job.Job("", **options), False),
        provenance={{"case_sha256": case.sha256, "case_source": case.source}},
    )

minsparse.solve = solve
worker.main(*sys.argv[1:])
"""


class Calls:
    def __init__(self, path):
        self.path = path

    def column(self, place):
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        return [line.split()[place] for line in lines]

    cases = property(lambda self: self.column(0))
    processes = property(lambda self: [int(pid) for pid in self.column(1)])
    threads = property(lambda self: [int(count) for count in self.column(2)])


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Sets what a solve of case5_pjm does. Returns the log of all solves."""

    def install(*lines):
        script = tmp_path / "stand_in.py"
        script.write_text(STAND_IN.format(lines="\n        ".join(lines or ["pass"])))
        monkeypatch.setattr(pool, "WORKER", (sys.executable, str(script)))
        return Calls(tmp_path / "calls")

    return install


@pytest.fixture
def wait_until():
    def wait(condition):
        for _ in range(1200):
            if condition():
                return
            time.sleep(0.05)
        pytest.fail("still waiting")

    return wait
