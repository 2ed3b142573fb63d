"""Runs POUNCE, a port of Ipopt that installs with pip, on a Pyomo model.

Its Pyomo plugin is not used: the binary is called directly, so that neither PATH nor an options
file in the working directory matters, and an interrupt or a deadline always ends the child.
"""

import logging
import math
import os
import subprocess
import tempfile
import time
from collections.abc import Mapping
from importlib.metadata import distribution
from pathlib import Path

from pyomo.common.errors import InfeasibleConstraintException
from pyomo.core import ConcreteModel
from pyomo.repn.plugins.nl_writer import NLWriter

_log = logging.getLogger(__name__)
_GRACE_SECONDS = 2.0  # for the solver to notice its own time limit and write its last point


def run_ipopt(model: ConcreteModel, options: Mapping[str, object], deadline: float) -> bool:
    """Leave the solver's last point and `multipliers` in the model, and say whether it converged.

    `deadline` is on the clock of `time.monotonic`, and may be infinite.
    """
    try:
        with tempfile.TemporaryDirectory(prefix="minsparse-") as folder:
            problem = Path(folder, "model.nl")
            with problem.open("w", newline="") as stream:
                written = NLWriter().write(model, stream, linear_presolve=False, scale_model=False)
            _call(problem, options, deadline - time.monotonic())
            count = len(written.constraints) + len(written.variables)
            values, converged = _read_solution(problem.with_suffix(".sol"), count)
    except (InfeasibleConstraintException, OSError, ValueError, subprocess.TimeoutExpired) as error:
        _log.info("The local solver gave no point: %s", error)
        return False
    model.multipliers = dict(zip(written.constraints, values, strict=False))
    for variable, value in zip(written.variables, values[len(written.constraints) :], strict=True):
        variable.set_value(value, skip_validation=True)
    return converged


def _executable() -> str:
    name = "pounce.exe" if os.name == "nt" else "pounce"
    return str(distribution("pounce-solver").locate_file(f"pounce/bin/{name}"))


def _call(problem: Path, options: Mapping[str, object], seconds: float) -> None:
    if seconds <= 0:
        raise TimeoutError("no time left")
    if math.isfinite(seconds):
        options = {**options, "max_wall_time": seconds}
    settings = [f"{name}={value}" for name, value in options.items()]
    with subprocess.Popen(
        [_executable(), str(problem), "-AMPL", "--no-options-file", *settings],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env={**os.environ, "pounce_options": "", "RAYON_NUM_THREADS": "1"},
    ) as child:
        try:
            # A very long timeout would overflow the system's timer.
            output, _ = child.communicate(
                timeout=seconds + _GRACE_SECONDS if seconds < 1e6 else None
            )
        finally:  # after Ctrl-C too
            child.kill()
            child.wait()
    _log.debug("%s", output.decode(errors="replace"))


def _read_solution(path: Path, count: int) -> tuple[list[float], bool]:
    """In AMPL's format, dual then primal values come just before a line "objno 0 STATUS"."""
    body, status = path.read_text(errors="replace").split("\nobjno 0 ")
    values = [float(word) for word in body.split()[-count:]]
    if len(values) != count:
        raise ValueError("the solution file is incomplete")
    return values, int(status.partition("\n")[0]) < 100
