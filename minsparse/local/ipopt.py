"""Runs POUNCE, a port of Ipopt that installs with pip, on a Pyomo model.

Its Pyomo plugin is not used: the binary is called directly, so that neither PATH nor an options
file in the working directory matters, and an interrupt or a deadline always ends the child.
"""

import logging
import math
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.repn.plugins.nl_writer import NLWriter

from minsparse.local.deadline import Deadline
from minsparse.local.polar_model import build_model
from minsparse.local.problem import Outcome, Problem

_log = logging.getLogger(__name__)
_GRACE_SECONDS = 2.0  # for the solver to notice its own time limit and write its last point
# Its input ends only if we are killed outright; it then removes the solver and the solver's folder.
_GUARD = """
import os, sys
sys.stdin.read()
import shutil, signal
os.kill(int(sys.argv[1]), signal.SIGTERM)
shutil.rmtree(sys.argv[2])
"""


def run_ipopt(problem: Problem, deadline: Deadline) -> Outcome:
    """Solve the Pyomo model. An OSError means that the solver could not run or did not answer."""
    # With prices under 1 the barrier leads the first steps, which hard grids need to converge.
    built, unit = build_model(problem, problem.high_price), problem.high_price / problem.money
    x = problem.first_point(0.0)
    if deadline.passed:
        return Outcome(x)
    with tempfile.TemporaryDirectory(prefix="minsparse-") as folder:
        path = Path(folder, "model.nl")
        try:
            with path.open("w", newline="") as stream:
                written = NLWriter().write(
                    built.model, stream, linear_presolve=False, scale_model=False
                )
        except (InfeasibleConstraintException, ValueError) as error:
            _log.info("The model leaves nothing to solve: %s", error)
            return Outcome(x)
        if not written.variables or not _call(path, _options(problem), deadline):
            return Outcome(x)
        count = len(written.constraints)
        values, converged = _read_solution(path.with_suffix(".sol"), count + len(written.variables))
    found = dict(zip(map(id, written.variables), values[count:], strict=True))
    x[: len(built.x)] = [found.get(id(own), x[k]) for k, own in enumerate(built.x)]
    x = problem.levelled(x)
    if not converged:
        return Outcome(x)
    duals = dict(zip(written.constraints, values, strict=False))
    of_equations, of_inequalities = (
        -unit * np.array([duals.get(row, 0.0) for row in rows])
        for rows in (built.equations, built.inequalities)
    )
    return Outcome(x, of_equations, of_inequalities)


def _options(problem: Problem) -> dict[str, object]:
    settings = problem.settings
    # A small barrier keeps the solver near the caller's point.
    near = dict.fromkeys(["mu_init", "bound_push", "bound_frac"], settings.warm_barrier)
    return {
        "bound_relax_factor": 0,
        "tol": settings.pounce_tolerance,
        "constr_viol_tol": settings.pounce_tolerance,
        "max_iter": settings.pounce_steps,
        "mu_strategy": "monotone",
        "mu_strategy_fallback": "no",  # another start is the better second try
        **(near if problem.start.warm else {}),
    }


def _executable() -> str:
    name = "pounce.exe" if os.name == "nt" else "pounce"
    try:
        return str(distribution("pounce-solver").locate_file(f"pounce/bin/{name}"))
    except PackageNotFoundError:
        raise FileNotFoundError("the package pounce-solver is not installed") from None


def _call(path: Path, options: dict[str, object], deadline: Deadline) -> bool:
    """Whether the solver ended by itself, before the deadline ended it."""
    if deadline.passed:
        return False
    if math.isfinite(deadline.remaining):
        options = options | {"max_wall_time": max(deadline.remaining, 1e-3)}
    settings = [f"{name}={value}" for name, value in options.items()]
    output = None
    with ExitStack() as running:
        child = _launch(
            running,
            [_executable(), str(path), "-AMPL", "--no-options-file", *settings],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env={**os.environ, "pounce_options": "", "RAYON_NUM_THREADS": "1"},
        )
        guard = [sys.executable, "-I", "-S", "-c", _GUARD, str(child.pid), str(path.parent)]
        _launch(running, guard, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL)
        while output is None:
            if deadline.remaining < -_GRACE_SECONDS:
                return False
            with suppress(subprocess.TimeoutExpired):
                output, _ = child.communicate(timeout=0.05)
    _log.debug("%s", output.decode(errors="replace"))
    if not path.with_suffix(".sol").exists():
        code = child.returncode
        ending = f"was killed by signal {-code}" if code < 0 else f"ended with status {code}"
        raise ChildProcessError(f"POUNCE {ending} and wrote no answer")
    return True


def _launch(running: ExitStack, command: list[str], **settings: Any) -> subprocess.Popen[bytes]:
    """Start a process that is killed, and waited for, when the stack closes."""
    process = running.enter_context(subprocess.Popen(command, **settings))
    running.callback(process.wait)
    running.callback(process.kill)
    return process


def _read_solution(path: Path, count: int) -> tuple[list[float], bool]:
    """In AMPL's format, dual then primal values come just before a line "objno 0 STATUS"."""
    with suppress(ValueError):
        body, status = path.read_text(errors="replace").split("\nobjno 0 ")
        values = [float(word) for word in body.split()[-count:]]
        if len(values) == count:
            return values, int(status.partition("\n")[0]) < 100
    raise ChildProcessError("POUNCE wrote an answer that cannot be read")
