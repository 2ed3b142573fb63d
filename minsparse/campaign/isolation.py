"""Run a command in its own process, under limits on time and memory."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

import minsparse

POLL_SECONDS = 0.1
WIND_DOWN_SECONDS = 120.0  # from the interrupt to the kill: time to certify the best iterate


@dataclass(frozen=True)
class Exit:
    failure: str  # empty if the command succeeded
    seconds: float
    peak_memory_mb: float


def run_limited(command: Sequence[str], seconds: float, memory_mb: float) -> Exit:
    """The command's standard input stays open for as long as this process lives."""
    with tempfile.TemporaryFile() as log:
        # In its own session, so that a Ctrl-C does not pass for the end of the solve.
        child = psutil.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            env=os.environ | {"PYTHONPATH": python_path()},
            start_new_session=True,
        )
        with child:
            try:
                ended = _watch(child, seconds, memory_mb)
            finally:
                for process in _family(child):
                    with suppress(psutil.NoSuchProcess):
                        process.kill()
        if child.returncode == 0:
            return Exit("", ended.seconds, ended.peak_memory_mb)
        log.seek(0)
        failure = ended.failure or _cause(child.returncode, log.read().decode(errors="replace"))
        return Exit(failure, ended.seconds, ended.peak_memory_mb)


def python_path() -> str:
    """A PYTHONPATH with which another process imports this very copy of the package."""
    root = Path(minsparse.__file__).resolve().parents[1]
    checkout = [str(root)] if (root / "notebooks").is_dir() else []
    return os.pathsep.join(filter(None, [*checkout, os.environ.get("PYTHONPATH")]))


def _watch(child: psutil.Popen, seconds: float, memory_mb: float) -> Exit:
    start, peak, failure = time.monotonic(), 0.0, ""
    while child.poll() is None:
        elapsed, peak = time.monotonic() - start, max(peak, _resident_mb(child))
        if peak > memory_mb:
            failure = f"over the memory limit of {memory_mb:g} MB"
            break
        if elapsed > seconds and not failure:
            failure = f"over the time limit: still running after {seconds:g} s"
            with suppress(psutil.NoSuchProcess):
                child.send_signal(signal.SIGTERM if sys.platform == "win32" else signal.SIGINT)
        if elapsed > seconds + WIND_DOWN_SECONDS:
            break
        time.sleep(POLL_SECONDS)
    return Exit(failure, time.monotonic() - start, peak)


def _family(child: psutil.Popen) -> list[psutil.Process]:
    try:
        return [*child.children(recursive=True), child]
    except psutil.NoSuchProcess:
        return []


def _resident_mb(child: psutil.Popen) -> float:
    # Not a limit on address space: BLAS and LLVM reserve far more than they use.
    total = 0
    for process in _family(child):
        with suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total / 2**20


def _cause(code: int, log: str) -> str:
    if code < 0:
        return f"the process was ended by signal {-code} ({signal.strsignal(-code)})"
    return log.strip().rpartition("\n")[2][:500] or f"the process ended with status {code}"
