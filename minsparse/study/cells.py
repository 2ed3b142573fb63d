"""The result behind each cell of a table: stored with the package, or solved now."""

import tempfile
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal

from minsparse.campaign import records
from minsparse.campaign.job import Job
from minsparse.campaign.runner import log, record_path, recorded, solve_all
from minsparse.campaign.task import Task, differences, method, tasks_of
from minsparse.cases import load_case
from minsparse.errors import InputError
from minsparse.report.result import Result
from minsparse.resources import resource_path
from minsparse.study.jobs import pglib_checksums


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
    jobs, recompute = list(jobs), set(recompute)
    cells = {job: stored(job) for job in jobs if job not in recompute}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(output or scratch) / "records"
        solved = run([job for job in jobs if job in recompute], folder, scheduler)
    return {job: cells.get(job) or Cell(solved[job], "recomputed") for job in jobs}


def run(
    jobs: Iterable[Job],
    folder: Path,
    scheduler: str | None = None,
    *,
    again: bool = False,
    at_once: int = 1,
) -> dict[Job, Result]:
    """Solve each job that has no matching record in `folder`, or with `again` every job."""
    by_key: dict[str, Job] = {}
    for job in jobs:
        if by_key.setdefault(job.key, job) != job:
            raise InputError(f"two different jobs would share the record {job.key}.json")
    tasks = tasks_of(by_key.values())
    results = {} if again else recorded(tasks, folder)
    waiting, before = [task for task in tasks if task.key not in results], len(results)
    require_cases(task.job for task in waiting)
    if tasks:
        log.info("%d solves, of which %d are already recorded", len(tasks), before)

    def finished(task: Task, result: Result) -> None:
        results[task.key] = result
        log.info("[%d/%d] %s: %s", len(results) - before, len(waiting), task.key, _outcome(result))

    solve_all(waiting, folder, finished, jobs=at_once, scheduler=scheduler)
    return {job: results[task.key] for job, task in zip(by_key.values(), tasks, strict=True)}


def require_cases(jobs: Iterable[Job]) -> None:
    """Name every case that cannot be had, now and not hours into a run."""
    causes = {}
    for name, case in {job.name: job.case for job in jobs}.items():
        try:
            load_case(case)
        except InputError as error:
            causes[name] = str(error)
    if len(causes) > 1:
        first = next(iter(causes.values()))
        raise InputError(
            f"{len(causes)} cases are missing: {', '.join(causes)}\nThe first, {first}"
        )
    if causes:
        raise InputError(*causes.values())


def stored(job: Job) -> Cell:
    path = record_path(resource_path("data") / "records", job.key)
    if not path.exists():
        return Cell(None, "not run")
    result = records.read(path)
    if differing := mismatch(job, result):
        log.warning("%s: the stored record differs in %s; not used", job.key, ", ".join(differing))
        return Cell(None, "not run")
    return Cell(result, "stored")


@cache
def study_source() -> str | None:
    """The checksum of the code that made the newest stored record."""
    paths = (resource_path("data") / "records").glob("*.json")
    origins = [records.read(path).provenance for path in paths]
    return max(origins, key=lambda own: own.get("date", ""), default={}).get("source_sha256")


def mismatch(job: Job, result: Result) -> list[str]:
    """What makes this the record of another case or relaxation. Limits and threads do not."""
    published = _checksums().get(job.name)
    if published and result.provenance.get("case_sha256") == published:
        return differences(result, method(job, False), {published})  # needs no case file
    case = load_case(job.case)
    return differences(result, method(job, case.implies_simplified), {case.sha256})


_checksums = cache(pglib_checksums)


def _outcome(result: Result) -> str:
    parts = [
        str(result.status),
        "" if result.gap_percent is None else f"gap {result.gap_percent:.4f} %",
        "" if result.seconds is None else f"{result.seconds:.1f} s",
        "" if result.peak_memory_mb is None else f"{result.peak_memory_mb:.0f} MB",
        result.message,
    ]
    return ", ".join(filter(None, parts))
