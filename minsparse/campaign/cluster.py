"""Solve on a Dask cluster. Each of its threads drives one worker process of ours."""

import logging
from collections.abc import Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from minsparse.campaign.machine import WAKE_SECONDS, Keep
from minsparse.campaign.pool import Pool
from minsparse.campaign.task import Outcome, Task, failed
from minsparse.errors import InputError
from minsparse.hardware import usable_cores

CONNECT_SECONDS = 30.0
PARTING_SECONDS = 5.0  # for each last word with a scheduler that may be gone
AHEAD = 1000  # tasks that the scheduler holds at once

log = logging.getLogger("minsparse.campaign")
_pool = Pool()  # of the Dask worker that imports this module


def solve_on_cluster(tasks: Sequence[Task], folder: Path, scheduler: str, keep: Keep) -> None:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: pip install distributed") from None
    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler at {scheduler}: {error}") from None
    try:
        if not client.nthreads():
            log.warning("the scheduler at %s has no workers yet; waiting for one", scheduler)
        _gather(client, tasks, folder, keep)
    except (CancelledError, ConnectionError):
        raise InputError(
            f"the Dask scheduler at {scheduler} was lost, or cancelled the work; "
            "finished records are kept, and the same command resumes"
        ) from None
    finally:
        if client.status == "running":
            with suppress(OSError, CancelledError):
                client.run(_close_pool, on_error="ignore", callback_timeout=PARTING_SECONDS)
        with suppress(OSError):
            client.close(PARTING_SECONDS)  # which cancels what is left


def _gather(client: Any, tasks: Sequence[Task], folder: Path, keep: Keep) -> None:
    finished: SimpleQueue[Any] = SimpleQueue()
    pending: dict[Any, Task] = {}
    submitted = 0
    try:
        while pending or submitted < len(tasks):
            if client.status != "running":
                raise CancelledError
            if submitted < len(tasks) and len(pending) < AHEAD:
                task = tasks[submitted]
                future = client.submit(_solve, task, folder, pure=False, priority=-submitted)
                pending[future], submitted = task, submitted + 1
                future.add_done_callback(finished.put)
                continue
            with suppress(Empty):
                future = finished.get(timeout=WAKE_SECONDS)
                keep(pending[future], _outcome(future, pending[future]))
                del pending[future]
                future.release()
    except KeyboardInterrupt:
        for future, task in pending.items():
            if future.status == "finished":
                keep(task, future.result(PARTING_SECONDS))
        raise


def _outcome(future: Any, task: Task) -> Outcome:
    from distributed import KilledWorker

    if future.status != "error":
        outcome: Outcome = future.result()
        return outcome
    error = future.exception()
    died = isinstance(error, KilledWorker)
    cause = "the Dask workers that ran it died" if died else f"on the Dask worker: {error!r}"
    return Outcome(failed(task.blank(), cause))


def _solve(task: Task, folder: Path) -> Outcome:
    from distributed import Status, get_worker

    worker = get_worker()
    state = worker.state.tasks[worker.get_current_task()]

    def wanted() -> bool:
        # Dask cannot stop a running task. It only marks it, once no client wants it.
        alive = worker.status not in (Status.closing, Status.closed, Status.failed)
        return alive and state.state != "cancelled"

    # Sister workers on this machine are not known here, so one thread each is the safe default.
    threads = min(int(task.job.threads or 1), usable_cores())
    try:
        return _pool.solve(task, folder, threads, wanted)
    except CancelledError:
        _pool.close()
        return Outcome(failed(task.blank(), "the Dask worker was shut down"))


def _close_pool() -> None:
    _pool.close()
