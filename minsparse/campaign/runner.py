"""Run many solves, resumably, here or on a Dask cluster, and keep their records."""

import hashlib
import logging
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from minsparse.campaign import records
from minsparse.campaign.cluster import solve_on_cluster
from minsparse.campaign.machine import solve_here
from minsparse.campaign.task import Outcome, Task
from minsparse.errors import InputError
from minsparse.report.result import Result

# The files beside a record. It holds the checksum of each, as NAME_sha256.
BESIDE = {"certificate": records.certificate_of, "point": records.point_of}

log = logging.getLogger("minsparse.campaign")


def recorded(tasks: Sequence[Task], folder: Path, points: bool = False) -> dict[str, Result]:
    """By key, the records in `folder` that answer their tasks, if need be with their `points`."""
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
        elif result.provenance.get("certificate_sha256") and _lacks("certificate", path, result):
            log.warning("%s: the certificate is gone or damaged; solving again", task.key)
        elif points and result.upper_bound is not None and _lacks("point", path, result):
            log.info("%s: the point was not kept; solving again", task.key)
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
    """Write each task's record, certificate and point to `folder`, then pass it to `finished`."""
    if not tasks:
        return
    folder = folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)

    def keep(task: Task, outcome: Outcome) -> None:
        path = record_path(folder, task.key)
        if path.exists():
            records.set_aside(path)
        result, checksums = task.stamped(outcome.result), {}
        for name, file_of in BESIDE.items():  # first, so that no record lacks them
            if (content := getattr(outcome, name)) is not None:
                records.write_whole(file_of(path), content)
                checksums[f"{name}_sha256"] = hashlib.sha256(content).hexdigest()
        if task.was_edited(result):
            log.warning(
                "%s: the case file changed during the batch; the record is of what was read",
                task.key,
            )
        records.write(path, replace(result, provenance=result.provenance | checksums))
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


def _lacks(name: str, path: Path, result: Result) -> bool:
    found = records.checksum_if_readable(BESIDE[name](path))
    return found is None or found != result.provenance.get(f"{name}_sha256")
