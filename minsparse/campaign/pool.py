"""Worker processes that outlive a solve, so that a small case does not pay for a start."""

import os
import pickle
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from queue import Empty, SimpleQueue

from minsparse.campaign.isolation import Child, Exit
from minsparse.campaign.task import Outcome, Task, accidental, failed
from minsparse.report.result import Result
from minsparse.solvers.outcome import Ending

WORKER = (sys.executable, "-P", "-m", "minsparse.campaign.worker")
LONGEST_SECONDS = 86_400.0  # for a job without a time limit
START_SECONDS = 120.0  # imports and compilation, which the solver's own clock may not see
SECONDS_PER_BUS = 0.01  # for steps that cannot stop halfway, such as the check
KEPT_MB = 700  # a worker that has grown past this is replaced, to give its memory back

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS")
_SIGKILL = 9


class Worker:
    def __init__(self, threads: int) -> None:
        self.threads = threads
        environment = dict.fromkeys(_THREAD_VARIABLES, str(threads))
        self.child = Child([*WORKER, str(os.getpid())], environment, piped=True)
        self.fit = True  # for another solve
        self._answers: SimpleQueue[Result | Outcome | None] = SimpleQueue()

    def solve(self, task: Task, folder: Path, wanted: Callable[[], bool]) -> Outcome:
        """Any failure is an outcome. Raises CancelledError once the task is no longer wanted."""
        self.fit, started = False, time.monotonic()
        request = pickle.dumps((task, folder, self.threads))
        threading.Thread(target=self._exchange, args=[request], daemon=True).start()
        answer, ended = self._next(LONGEST_SECONDS, task, wanted)
        fallback = None
        if isinstance(answer, Result):
            fallback, limit = answer, answer.settings["time_limit"]
            slack = START_SECONDS + SECONDS_PER_BUS * (answer.buses or 0)
            seconds = LONGEST_SECONDS if limit is None else limit + slack
            answer, ended = self._next(seconds, task, wanted)
        if isinstance(answer, Outcome):
            self.fit = not ended.failure and self.child.resident_mb() < KEPT_MB
            if not ended.failure and Ending.INTERRUPTED in answer.result.message.split("; "):
                return replace(answer, result=accidental(answer.result))  # not by our time limit
            return answer
        died = not ended.failure and self.child.has_ended(5)
        cause = ended.failure or self.child.end()
        result = replace(
            failed(fallback or task.blank(), cause),
            seconds=time.monotonic() - started,
            peak_memory_mb=ended.peak_memory_mb,
        )
        result = result if ended.failure else accidental(result)
        return Outcome(result, killed=died and self.child.process.returncode == -_SIGKILL)

    def _next(
        self, seconds: float, task: Task, wanted: Callable[[], bool]
    ) -> tuple[Result | Outcome | None, Exit]:
        answers = []

        def answered(patience: float) -> bool:
            with suppress(Empty):
                answers.append(self._answers.get(timeout=patience))
            if not answers and not wanted():
                raise CancelledError
            return bool(answers)

        ended = self.child.watch(answered, seconds, task.job.memory_limit_mb)
        return answers[0] if answers else None, ended

    def _exchange(self, request: bytes) -> None:
        process, answer = self.child.process, None
        try:
            process.stdin.write(request)
            process.stdin.flush()
            while not isinstance(answer, Outcome):
                self._answers.put(answer := pickle.load(process.stdout))
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):  # the process has ended
            self._answers.put(None)


class Pool:
    """Safe to share among threads: each solve takes an idle worker, or starts one."""

    def __init__(self) -> None:
        self._idle: SimpleQueue[Worker] = SimpleQueue()

    def solve(self, task: Task, folder: Path, threads: int, wanted: Callable[[], bool]) -> Outcome:
        worker = self._take(threads)
        try:
            return worker.solve(task, folder, wanted)
        finally:
            if worker.fit:
                self._idle.put(worker)
            else:
                worker.child.end()

    def close(self) -> None:
        with suppress(Empty):
            while True:
                self._idle.get_nowait().child.end()

    def _take(self, threads: int) -> Worker:
        with suppress(Empty):
            while True:
                worker = self._idle.get_nowait()
                if worker.threads == threads and not worker.child.has_ended(0):
                    return worker
                worker.child.end()
        return Worker(threads)
