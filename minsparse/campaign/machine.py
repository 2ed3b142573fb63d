"""Share this machine's cores and memory among the solves."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from pathlib import Path

from minsparse.campaign.pool import Pool
from minsparse.campaign.task import Outcome, Task
from minsparse.hardware import usable_cores
from minsparse.relaxation.size import memory_available_mb

Keep = Callable[[Task, Outcome], None]

WAKE_SECONDS = 0.5  # Windows delivers Ctrl-C only between waits


def solve_here(tasks: Sequence[Task], folder: Path, jobs: int, keep: Keep) -> None:
    """Start the tasks in order, `jobs` at a time or as many as are expected to fit in memory.

    `keep` is called in a thread of its own: no solve waits for it, and Ctrl-C cannot cut it short.
    """
    memory, jobs = memory_available_mb(), min(jobs, len(tasks))
    pool, stop, keeper = Pool(), threading.Event(), ThreadPoolExecutor(1)
    keeping: deque[Future[None]] = deque()

    def solve(task: Task, need: float) -> Task | None:
        """Returns a task that deserves another try."""
        together = max(1, min(jobs, int(memory / need)))
        threads = task.job.threads or max(1, usable_cores() // together)
        outcome = pool.solve(task, folder, int(threads), lambda: not stop.is_set())
        if outcome.killed and jobs > 1 and need < memory:
            return task  # the others may have taken its memory
        keeping.append(keeper.submit(keep, task, outcome))
        return None

    waiting = deque((task, max(task.expected_mb, 1.0)) for task in tasks)
    running: dict[Future[Task | None], float] = {}
    executor = ThreadPoolExecutor(jobs)
    try:
        while waiting or running or keeping:
            # With a backlog, no solve starts: each outcome holds a certificate in memory.
            while keeping and (
                keeping[0].done() or len(keeping) > jobs or not (waiting or running)
            ):
                keeping.popleft().result()
            room = memory - sum(running.values())
            if waiting and (not running or (len(running) < jobs and waiting[0][1] <= room)):
                task, need = waiting.popleft()
                running[executor.submit(solve, task, need)] = need
                continue
            for future in wait(running, WAKE_SECONDS, FIRST_COMPLETED).done:
                del running[future]
                if again := future.result():
                    waiting.append((again, memory))
    finally:
        stop.set()
        executor.shutdown()
        keeper.shutdown()
        pool.close()
