"""Run many solves, resumably, here or on a Dask cluster, and keep their records."""

import logging
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from minsparse.campaign import records
from minsparse.campaign.cluster import solve_on_cluster
from minsparse.campaign.machine import solve_here
from minsparse.campaign.task import Outcome, Task
from minsparse.errors import InputError
from minsparse.report.result import Result

log = logging.getLogger("minsparse.campaign")


def recorded(tasks: Sequence[Task], folder: Path) -> dict[str, Result]:
    """By key, the records in `folder` that answer their tasks."""
    found = {}
    for task in tasks:
        path = record_path(folder, task.key)
        if not path.exists():
            continue
        try:
            result = records.read(path)
        except InputError as error:
            log.warning("%s; solving again, and keeping it as %s", error, records.set_aside(path))
            continue
        if differing := task.differences(result):
            log.info("%s: the record differs in %s; solving again", task.key, ", ".join(differing))
        elif _lacks_certificate(path, result):
            log.info("%s: the certificate is gone; solving again", task.key)
        else:
            found[task.key] = result
    return found


def solve_all(
    tasks: Sequence[Task],
    folder: Path,
    finished: Callable[[Task, Result], None],
    *,
    jobs: int = 1,
    scheduler: str | None = None,
) -> None:
    """Write each task's record and certificate to `folder`, then pass it to `finished`."""
    if not tasks:
        return
    folder = folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)

    def keep(task: Task, outcome: Outcome) -> None:
        path = record_path(folder, task.key)
        if path.exists():
            records.set_aside(path)
        if outcome.certificate is not None:  # first, so that no record lacks its certificate
            records.write_whole(records.certificate_of(path), outcome.certificate)
        records.write(path, task.stamped(outcome.result))
        finished(task, records.read(path))

    try:
        if scheduler:
            solve_on_cluster(tasks, folder, scheduler, keep)
        else:
            solve_here(tasks, folder, jobs, keep)
    finally:
        with suppress(OSError):  # unless a solve that was cut off has left something there
            (folder / "checkpoints").rmdir()


def record_path(folder: Path, key: str) -> Path:
    return folder / f"{key}.json"


def show_progress() -> None:
    """Report each finished solve on standard error."""
    log.handlers = [logging.StreamHandler(sys.stderr)]
    log.setLevel(logging.INFO)
    log.propagate = False


def _lacks_certificate(path: Path, result: Result) -> bool:
    named = result.provenance.get("certificate_sha256")
    return bool(named) and not records.certificate_of(path).exists()
