"""One solver on one relaxation, in a process of its own."""

import json
import signal
import sys
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path

from minsparse.campaign.isolation import run_limited
from minsparse.solvers.outcome import Ending

SETUP_SECONDS = 300.0  # for compiling, building and checking
WARM_UP_CASE = "case3_lmbd"  # solved first, since imports and compiling are no solver's work


@dataclass(frozen=True)
class Trial:
    case: str
    sparsity: str
    order: int
    solver: str
    threads: int
    time_limit: float  # on the solve alone

    @property
    def hard_limit(self) -> float:
        """When a solver that has not stopped by itself is killed."""
        return 1.2 * self.time_limit + 1


@dataclass(frozen=True)
class Measurement:
    ending: str
    gap_percent: float | None = None
    iterations: int | None = None
    solve_seconds: float | None = None
    total_seconds: float | None = None  # with the local solve, the build and the check
    peak_memory_mb: float | None = None
    flops: float | None = None


def run_trial(trial: Trial, memory_mb: float) -> Measurement:
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder) / "result.json"
        command = [
            sys.executable,
            "-m",
            "benchmarks.worker",
            json.dumps(asdict(trial)),
            str(result),
        ]
        ended = run_limited(command, trial.hard_limit + SETUP_SECONDS, memory_mb)
        if result.exists():
            return Measurement(**json.loads(result.read_text()))
    if sys.platform != "win32" and f"signal {signal.SIGALRM:d} " in ended.failure:
        return Measurement(
            str(Ending.TIME_LIMIT),
            solve_seconds=trial.hard_limit,
            peak_memory_mb=ended.peak_memory_mb,
        )
    return Measurement(ended.failure or "no result", peak_memory_mb=ended.peak_memory_mb)
