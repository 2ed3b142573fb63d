"""One measured solve: python -m benchmarks.worker TRIAL_AS_JSON RESULT_FILE."""

import json
import os
import signal
import sys
import time
from dataclasses import asdict
from pathlib import Path

from benchmarks.flops import iteration_flops
from benchmarks.trial import WARM_UP_CASE, Measurement, Trial
from minsparse.api import relax
from minsparse.proof.gap import gap_percent
from minsparse.relaxation.certify import best_certificate
from minsparse.report.provenance import peak_memory_mb
from minsparse.solvers.dispatch import check_solver, solve_sdp
from minsparse.solvers.outcome import Controls


def measure(trial: Trial) -> Measurement:
    started = time.monotonic()
    program = relax(trial.case, sparsity=trial.sparsity, order=trial.order)
    relaxation, upper = program._relaxation, program.feasible_cost
    built = time.monotonic()
    controls = Controls(threads=trial.threads, deadline=built + trial.time_limit)
    _kill_after(trial.hard_limit)
    outcome = solve_sdp(relaxation.sdp, trial.solver, controls)
    _kill_after(0)
    solved = time.monotonic()
    bound, certificate, _ = best_certificate(relaxation, outcome.candidates)
    return Measurement(
        ending=str(outcome.ending),
        gap_percent=None if certificate is None else gap_percent(bound, upper),
        iterations=outcome.iterations,
        solve_seconds=solved - built,
        total_seconds=time.monotonic() - started,
        peak_memory_mb=peak_memory_mb(),
        flops=outcome.iterations * iteration_flops(relaxation.sdp)
        if trial.solver == "native"
        else None,
    )


def _kill_after(seconds: float) -> None:
    """SDPA has no time limit and holds the interpreter, so the kernel must end it. 0 cancels."""
    if os.name == "posix":
        signal.setitimer(signal.ITIMER_REAL, seconds)


def main(description: str, result: str) -> None:
    trial = Trial(**json.loads(description))
    check_solver(trial.solver)
    measure(Trial(WARM_UP_CASE, "hybrid", 2, trial.solver, trial.threads, 60.0))
    Path(result).write_text(json.dumps(asdict(measure(trial))))


if __name__ == "__main__":
    main(*sys.argv[1:])
