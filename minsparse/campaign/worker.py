"""A process that solves one task after another: python -m minsparse.campaign.worker PARENT_PID.

It reads each pickled request from standard input, and answers twice on standard output: with the
record to keep if it dies, once the case is read, and then with the outcome.
"""

import os
import pickle
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import psutil

import minsparse
from minsparse.campaign import points
from minsparse.campaign.job import SOLVE_OPTIONS
from minsparse.campaign.task import Outcome, Task, accidental, failed
from minsparse.cases import Case
from minsparse.cases.loading import load_to_minimise
from minsparse.errors import InputError
from minsparse.report.result import Result

LIFELINE_SECONDS = 0.25


def main(parent: str) -> None:
    # A campaign started in the background ignores SIGINT, and its children inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=_end_with, args=[int(parent)], daemon=True).start()
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a solver prints must not pass for an answer
    requests = open(0, "rb")
    while requests.peek(1):
        for answer in _answers(*pickle.load(requests)):
            answers.write(pickle.dumps(answer))
            answers.flush()


def _answers(task: Task, folder: Path, threads: int) -> Iterator[Result | Outcome]:
    job, case, started = task.job, None, time.monotonic()
    with suppress(OSError):  # on Linux, count peak memory from here
        Path("/proc/self/clear_refs").write_text("5")
    try:
        if isinstance(job.case, Case):
            read = load_to_minimise(job.case, job.objective)
        else:
            read = _read(job.case, task.request["case"], job.objective)
        loads = job.scenario.loads if job.scenario else None
        case = read.varied(job.load_scale, job.flow_limit, loads)
        reading = time.monotonic() - started
        yield task.blank(case)
        yield _solve(task, case, folder, threads, reading)
    except Exception as error:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        result = replace(failed(task.blank(case), cause), seconds=time.monotonic() - started)
        yield Outcome(accidental(result) if isinstance(error, OSError | MemoryError) else result)


@lru_cache(maxsize=1)  # the scenarios of one case come in a row
def _read(source: str, identity: str, objective: str | None) -> Case:
    return load_to_minimise(source, objective)


def _solve(task: Task, case: Case, folder: Path, threads: int, reading: float) -> Outcome:
    checkpoint = folder / "checkpoints" / task.key
    resumed = any(checkpoint.glob("*"))
    options = task.job.chosen(*SOLVE_OPTIONS) | {"threads": threads}
    if folder.is_dir():  # a Dask worker may not see it
        options["checkpoint"] = checkpoint
    try:
        with tempfile.TemporaryDirectory() as scratch:
            proof = Path(scratch, "certificate")
            result = minsparse.solve(case, certificate=proof, **options)
            certificate = proof.read_bytes() if proof.exists() else None
    finally:
        shutil.rmtree(checkpoint, ignore_errors=True)
    point = points.encoded(result)
    result = replace(
        Result.from_record(result.to_record()),
        seconds=(result.seconds or 0.0) + reading,
        timings=result.timings | {"read": reading},
        provenance=result.provenance | ({"resumed": True} if resumed else {}),
    )
    return Outcome(result, certificate, point)


def _end_with(parent: int) -> None:
    # Polled: on Windows, a thread that waits on standard input can deadlock numpy's import.
    with suppress(psutil.NoSuchProcess):
        campaign = psutil.Process(parent)
        while campaign.is_running() and campaign.status() != psutil.STATUS_ZOMBIE:
            time.sleep(LIFELINE_SECONDS)
    os._exit(1)


if __name__ == "__main__":
    main(*sys.argv[1:])
