"""Runs POUNCE, a port of Ipopt that installs with pip, on a Pyomo model."""

import logging
import os
import subprocess
import tempfile
import time
from collections.abc import Mapping
from importlib.metadata import distribution
from pathlib import Path

from pyomo.core import ConcreteModel
from pyomo.repn.plugins.nl_writer import NLWriter

_log = logging.getLogger(__name__)
_GRACE_SECONDS = 2.0  # for the solver to notice its own time limit and write its last point


def run_ipopt(model: ConcreteModel, options: Mapping[str, object], deadline: float | None) -> bool:
    """Leave the solver's last point in the model, and say whether the solver calls it solved.

    `deadline` is on the clock of `time.monotonic`. Pyomo's plugin is not used: it needs seconds
    to import, and reads option files from the working directory.
    """
    with tempfile.TemporaryDirectory(prefix="minsparse-") as folder:
        problem, answer = Path(folder, "model.nl"), Path(folder, "model.sol")
        with problem.open("w", newline="") as stream:
            written = NLWriter().write(model, stream, linear_presolve=False, scale_model=False)
        command = [_executable(), str(problem), "-AMPL", "--no-options-file"]
        command += [f"{name}={value}" for name, value in options.items()]
        timeout = None
        if deadline is not None:
            seconds = deadline - time.monotonic()
            if seconds <= 0:
                return False
            command.append(f"max_wall_time={seconds}")
            timeout = seconds + _GRACE_SECONDS
        environment = {k: v for k, v in os.environ.items() if k.lower() != "pounce_options"}
        # On any exception, Ctrl-C included, `run` kills the child and waits for it.
        finished = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env=environment,
            timeout=timeout,
            check=False,
        )
        _log.debug("%s", (finished.stdout + finished.stderr).decode(errors="replace"))
        lines = answer.read_text(errors="replace").splitlines()
    # In AMPL's solution format, the primal values come just before "objno 0 STATUS".
    end = next(index for index, line in enumerate(lines) if line.startswith("objno"))
    for variable, text in zip(
        written.variables, lines[end - len(written.variables) : end], strict=True
    ):
        variable.set_value(float(text), skip_validation=True)
    return int(lines[end].split()[2]) < 100


def _executable() -> str:
    """The wheel's own binary, wherever PATH points."""
    name = "pounce.exe" if os.name == "nt" else "pounce"
    return str(distribution("pounce-solver").locate_file(f"pounce/bin/{name}"))
