"""Run a command in its own process, under limits on time and memory."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import psutil

import minsparse

POLL_SECONDS = 0.1
CENSUS_SECONDS = 2.0  # between searches for descendants, each of which reads every process
WIND_DOWN_SECONDS = 120.0  # from the interrupt to the kill: time to certify the best iterate


@dataclass(frozen=True)
class Exit:
    failure: str  # empty if no limit was passed
    seconds: float
    peak_memory_mb: float


class Child:
    def __init__(
        self, command: Sequence[str], environment: Mapping[str, str], piped: bool = False
    ) -> None:
        self._log = tempfile.TemporaryFile()
        # In its own session, so that a Ctrl-C does not pass for the end of the solve.
        self.process = psutil.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE if piped else self._log,
            stderr=self._log,
            env={**os.environ, "PYTHONPATH": python_path(), **environment},
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._family, self._counted = [self.process], time.monotonic()

    def watch(self, done: Callable[[float], bool], seconds: float, memory_mb: float) -> Exit:
        """Until a limit is passed or `done`, which is given the time that it may wait."""
        start, peak, failure = time.monotonic(), 0.0, ""
        while not done(POLL_SECONDS):
            elapsed, peak = time.monotonic() - start, max(peak, self.resident_mb())
            if peak > memory_mb:
                failure = f"over the memory limit of {memory_mb:g} MB"
                break
            if elapsed > seconds and not failure:
                failure = f"over the time limit: still running after {seconds:g} s"
                with suppress(psutil.NoSuchProcess):
                    stop = signal.SIGTERM if sys.platform == "win32" else signal.SIGINT
                    self.process.send_signal(stop)
            if elapsed > seconds + WIND_DOWN_SECONDS:
                break
        return Exit(failure, time.monotonic() - start, peak)

    def has_ended(self, patience: float) -> bool:
        with suppress(psutil.TimeoutExpired):
            self.process.wait(patience)
        return self.process.returncode is not None

    def resident_mb(self) -> float:
        # Not a limit on address space: BLAS and LLVM reserve far more than they use.
        if time.monotonic() > self._counted + CENSUS_SECONDS:
            self._count_family()
        total = 0
        for process in self._family:
            with suppress(psutil.NoSuchProcess):
                total += process.memory_info().rss
        return total / 2**20

    def end(self) -> str:
        """Kill whatever still runs, and say how the process ended."""
        if self._log.closed:
            return ""
        self._count_family()
        for process in self._family:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        code = self.process.wait()
        for pipe in filter(None, (self.process.stdin, self.process.stdout)):
            with suppress(OSError):
                pipe.close()
        with self._log:
            self._log.seek(0)
            last = self._log.read().decode(errors="replace").strip().rpartition("\n")[2]
        if code < 0:
            return f"the process was ended by signal {-code:d} ({signal.strsignal(-code)})"
        return last[:500] or f"the process ended with status {code:d}"

    def _count_family(self) -> None:
        with suppress(psutil.NoSuchProcess):
            self._family = [*self.process.children(recursive=True), self.process]
        self._counted = time.monotonic()


def run_limited(command: Sequence[str], seconds: float, memory_mb: float) -> Exit:
    """`failure` is empty if the command succeeded."""
    child = Child(command, {})
    try:
        ended = child.watch(child.has_ended, seconds, memory_mb)
    finally:
        cause = child.end()
    return replace(ended, failure=(ended.failure or cause) if child.process.returncode else "")


def python_path() -> str:
    """A PYTHONPATH with which another process imports this very copy of the package."""
    root = Path(minsparse.__file__).resolve().parents[1]
    checkout = [str(root)] if (root / "notebooks").is_dir() else []
    return os.pathsep.join(filter(None, [*checkout, os.environ.get("PYTHONPATH")]))
