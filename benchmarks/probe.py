"""The design probe, a plain NumPy version of the method that is kept outside this repository."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.trial import WARM_UP_CASE, Measurement, Trial
from minsparse.cases import godard, pglib
from minsparse.solvers.outcome import Ending

FORMS = {"minimal": ["sign"], "hybrid": ["phase", "cyc=2"]}
REPORT = re.compile(r"gap certified (\S+) .*\| (\d+) its (.*) \| build (\S+)s solve (\S+)s")


def run_probe(folder: Path, trial: Trial) -> Measurement:
    """The probe builds its own SDP, and its gap ignores rounding."""
    if trial.sparsity not in FORMS:
        return Measurement(f"the probe has no {trial.sparsity} form")
    with tempfile.TemporaryDirectory() as scratch:
        try:
            _run(folder, Path(scratch), WARM_UP_CASE, ["phase", "iters=1"], None)
            form = FORMS[trial.sparsity]
            done = _run(folder, Path(scratch), trial.case, form, trial.time_limit)
        except subprocess.TimeoutExpired:
            return Measurement(str(Ending.TIME_LIMIT))
    if not (report := REPORT.search(done.stdout)):
        return Measurement(done.stderr.strip().rpartition("\n")[2] or "no report")
    gap, iterations, ending, build, solve = report.groups()
    return Measurement(
        ending, float(gap), int(iterations), float(solve), float(build) + float(solve)
    )


def _run(
    folder: Path, scratch: Path, case: str, options: list[str], seconds: float | None
) -> subprocess.CompletedProcess[str]:
    path = scratch / "case.m"
    if instance := godard.NAME.fullmatch(case):
        path.write_text(_godard_text(instance[1]))
        options = [*options, "simple=1", "imax=99"]
    else:
        path.write_bytes(pglib.find_pglib(case, None).content)
    keep_folder_clean = {"PYTHONDONTWRITEBYTECODE": "1", "NUMBA_CACHE_DIR": str(scratch)}
    return subprocess.run(
        [sys.executable, str(folder.resolve() / "relax.py"), str(path), *options],
        env=os.environ | keep_folder_clean,
        capture_output=True,
        text=True,
        timeout=seconds,
    )


def _godard_text(instance: str) -> str:
    case = godard.godard_case(instance)
    lines = [f"mpc.baseMVA = {case['baseMVA']};"]
    for name in ("bus", "gen", "branch", "gencost"):
        rows = (" ".join(repr(float(number)) for number in row) for row in case[name])
        lines += [f"mpc.{name} = [", *rows, "];"]
    return "\n".join(lines)
