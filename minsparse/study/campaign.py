"""Run many solves, resumably, here or on a Dask cluster, and gather their records."""

import logging
import sys
import tempfile
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal

from minsparse.campaign import records
from minsparse.campaign.task import Task, differences, method
from minsparse.cases import load_case
from minsparse.errors import InputError
from minsparse.report.result import Result
from minsparse.resources import resource_path
from minsparse.study.jobs import Job, pglib_checksums

CONNECT_SECONDS = 30.0

log = logging.getLogger("minsparse.study")


@dataclass(frozen=True)
class Cell:
    result: Result | None
    origin: Literal["recomputed", "stored", "not run"]


def collect(
    jobs: Iterable[Job],
    recompute: Collection[Job],
    output: Path | str | None,
    scheduler: str | None = None,
) -> dict[Job, Cell]:
    """Solve the jobs in `recompute`, and read the others from the package's stored records.

    New records go to output/records/, from where a later call resumes. With an `output` of None
    or "", nothing is kept.
    """
    jobs = list(jobs)
    cells = {job: _stored(job) for job in jobs if job not in recompute}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(output or scratch) / "records"
        solved = run([job for job in jobs if job in recompute], folder, scheduler)
    return {job: cells.get(job) or Cell(solved[job], "recomputed") for job in jobs}


def run(
    jobs: Iterable[Job], folder: Path, scheduler: str | None = None, *, again: bool = False
) -> dict[Job, Result]:
    """Solve each job that has no matching record in `folder`, or with `again` every job."""
    tasks, folder = _tasks(jobs), folder.resolve()
    if not tasks:
        return {}
    folder.mkdir(parents=True, exist_ok=True)
    waiting = [task for task in tasks if again or not _is_done(task, folder)]
    log.info("%d solves, of which %d are already recorded", len(tasks), len(tasks) - len(waiting))
    if scheduler and waiting:
        finished = _on_cluster(waiting, folder, scheduler)
    else:
        finished = ((task, task.solve(folder)) for task in waiting)
    for count, (task, result) in enumerate(finished, 1):
        path = _path(folder, task.job)
        if path.exists():
            records.keep_copy(path)
        records.write(path, result)
        log.info("[%d/%d] %s: %s", count, len(waiting), task.job.key, _outcome(result))
    return {task.job: records.read(_path(folder, task.job)) for task in tasks}


def show_progress() -> None:
    """Report each finished solve on standard error."""
    log.handlers = [logging.StreamHandler(sys.stderr)]
    log.setLevel(logging.INFO)
    log.propagate = False


def _path(folder: Path, job: Job) -> Path:
    return folder / f"{job.key}.json"


def _tasks(jobs: Iterable[Job]) -> list[Task]:
    """Reads every case first, so that a missing file shows now and not hours into the run."""
    by_key: dict[str, Job] = {}
    for job in jobs:
        if by_key.setdefault(job.key, job) != job:
            raise InputError(f"two different jobs would share the record {job.key}.json")
    load = cache(load_case)
    return [Task.of(job, load(job.case)) for job in by_key.values()]


def _is_done(task: Task, folder: Path) -> bool:
    path = _path(folder, task.job)
    if not path.exists():
        return False
    try:
        differing = task.differences(records.read(path))
    except InputError as error:
        log.warning("%s; solving again, and keeping it as %s", error, records.keep_copy(path))
        return False
    if differing:
        log.info("%s: the record differs in %s; solving again", task.job.key, ", ".join(differing))
    return not differing


def _stored(job: Job) -> Cell:
    path = _path(resource_path("data") / "records", job)
    if not path.exists():
        return Cell(None, "not run")
    result, published = records.read(path), pglib_checksums().get(job.case)
    if published and result.provenance.get("case_sha256") == published:
        differing = differences(result, method(job, False), {published})  # needs no case file
    else:
        case = load_case(job.case)
        differing = differences(result, method(job, case.implies_simplified), {case.sha256})
    if differing:
        log.warning("%s: the stored record differs in %s; not used", job.key, ", ".join(differing))
        return Cell(None, "not run")
    return Cell(result, "stored")


def _on_cluster(tasks: list[Task], folder: Path, scheduler: str) -> Iterator[tuple[Task, Result]]:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise InputError("a scheduler needs Dask: pip install distributed") from None
    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler at {scheduler}: {error}") from None
    with client:
        futures = {
            client.submit(Task.solve, task, folder, pure=False, priority=-rank): task
            for rank, task in enumerate(tasks)
        }
        for future in as_completed(futures, loop=client.loop):
            task = futures[future]
            try:
                yield task, future.result()
            except KilledWorker:
                yield task, task.failure("the Dask workers that ran it died")


def _outcome(result: Result) -> str:
    parts = [
        str(result.status),
        "" if result.gap_percent is None else f"gap {result.gap_percent:.4f} %",
        "" if result.seconds is None else f"{result.seconds:.1f} s",
        "" if result.peak_memory_mb is None else f"{result.peak_memory_mb:.0f} MB",
        result.message,
    ]
    return ", ".join(filter(None, parts))


if __name__ == "__main__":
    from minsparse.study.campaign_cli import main

    sys.exit(main())
