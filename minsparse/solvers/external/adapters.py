"""One function for each solver, from cvxpy's conic data to the solver's last iterate.

cvxpy drops the iterate of a solver that reports a failure. Ours is checked anyway and often
still proves a bound, so each adapter labels it as solved and gives the true ending beside it.
"""

import ctypes
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from minsparse.solvers.outcome import Ending
from minsparse.solvers.process_state import SharedContext

FEASIBILITY = 1e-9
NEARLY = 1e-6  # SDPA often stops just short of what we ask, and has no status for that
SDPA_PRICES = (3.0, 1e2, 3e3)  # each caps the mean size of the equalities' multipliers


class Request(NamedTuple):
    data: dict[str, Any]
    solve: Callable[[dict[str, Any]], Any]  # cvxpy's call of the solver, given its options
    accuracy: float  # relative, on the duality gap
    deadline: float
    threads: int

    @property
    def seconds(self) -> float:
        return max(self.deadline - time.monotonic(), 1e-3)


class Reply(NamedTuple):
    raw: Any  # for cvxpy to map back
    ending: Ending
    iterations: int
    ray: bool = False  # the iterate may be a direction that shows infeasibility


FAILURE = Reply(None, Ending.BREAKDOWN, 0)


def run_clarabel(request: Request) -> Reply:
    options = {
        "time_limit": request.seconds,
        "max_threads": request.threads,
        "tol_gap_abs": request.accuracy,
        "tol_gap_rel": request.accuracy,
        "tol_feas": FEASIBILITY,
        "chordal_decomposition_enable": False,  # the blocks are dense
        "static_regularization_constant": 1e-7,  # ten times the default, for larger grids
    }
    try:
        found = request.solve(options)
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's, which cannot be imported
            raise
        return FAILURE
    status = str(found.status)
    kept = {name: getattr(found, name) for name in ("x", "z", "obj_val", "solve_time")}
    raw = SimpleNamespace(status="Solved", iterations=found.iterations, **kept)
    ending = _ending(status in ("Solved", "AlmostSolved"), request)
    return Reply(raw, ending, found.iterations, status.endswith("Infeasible"))


def run_scs(request: Request) -> Reply:
    import scs

    limit = 0.0 if math.isinf(request.seconds) else request.seconds
    try:
        raw = request.solve({"time_limit_secs": limit, "eps": 3e-8, "max_iters": 100_000})
    except ValueError:  # its first factorisation failed
        return FAILURE
    info = raw["info"]
    status, info["status_val"] = info["status_val"], scs.SOLVED
    ending = Ending.INTERRUPTED if status == scs.SIGINT else _ending(status == scs.SOLVED, request)
    return Reply(raw, ending, info["iter"], status in (scs.INFEASIBLE, scs.UNBOUNDED))


def run_sdpa(request: Request) -> Reply:
    """SDPA knows no equalities, and breaks down on pairs of inequalities that leave no interior.

    So it may miss them all by one amount, at a price that we raise while it chooses to.
    """
    iterations = 0
    for price in SDPA_PRICES:
        raw, missed, info = _sdpa_at_price(request, price)
        iterations += info["iteration"]
        gap = abs(info["dualityGap"]) / max(1.0, abs(info["primalObj"]))
        converged = all(x < NEARLY for x in (gap / 10, info["primalError"], info["dualError"]))
        too_cheap = converged and missed > NEARLY
        if not too_cheap or time.monotonic() > request.deadline:
            break
    ending = Ending.SOLVED if converged and not too_cheap else _ending(False, request)
    diverged = "INF" in info["phasevalue"].removeprefix("noINFO") or "UNBD" in info["phasevalue"]
    return Reply(raw, ending, iterations, too_cheap or diverged)


def _sdpa_at_price(request: Request, price: float) -> tuple[dict[str, Any], float, dict[str, Any]]:
    import sdpap

    data, cones = request.data, request.data["dims"]
    rows, cost, zero = sp.csr_matrix(data["A"]), data["c"], cones.zero
    rows, constant = sp.vstack([-rows[:zero], rows]), np.append(-data["b"][:zero], data["b"])
    if zero:
        miss = (np.arange(len(constant)) < 2 * zero).astype(float)
        rows, cost = sp.hstack([rows, sp.csr_matrix(miss[:, None])]), np.append(cost, price * zero)
    options = {
        "print": "no",
        "numThreads": request.threads,
        "epsilonStar": request.accuracy,
        "epsilonDash": FEASIBILITY,
        "maxIteration": 200,
        "lowerBound": -1e12,
        "upperBound": 1e12,
    }
    with _c_output_discarded:  # not sdpap.solve, whose error report can outlast the solve
        duals, negated, _, info = sdpap.sdpacall.solve_sdpa(
            rows.T,
            sp.csc_matrix(cost[:, None]),
            sp.csc_matrix(constant[:, None]),
            sdpap.SymCone(l=2 * zero + cones.nonneg, s=tuple(cones.psd)),
            sdpap.param(options),
        )
    duals = duals.toarray().ravel()
    primal, missed = np.split(-negated.toarray().ravel(), [len(data["c"])])
    raw = {
        "status": "optimal",
        "value": data["c"] @ primal,
        "primal": primal,
        "eq_dual": duals[zero : 2 * zero] - duals[:zero],
        "ineq_dual": duals[2 * zero :],
    }
    return raw, missed.sum(), info


def run_mosek(request: Request) -> Reply:
    import mosek

    parameters = {
        "MSK_DPAR_OPTIMIZER_MAX_TIME": -1.0 if math.isinf(request.seconds) else request.seconds,
        "MSK_DPAR_INTPNT_CO_TOL_REL_GAP": request.accuracy,
        "MSK_DPAR_INTPNT_CO_TOL_PFEAS": FEASIBILITY,
        "MSK_DPAR_INTPNT_CO_TOL_DFEAS": FEASIBILITY,
        "MSK_IPAR_NUM_THREADS": request.threads,
    }
    try:
        raw = request.solve({"mosek_params": parameters, "accept_unknown": True})
        if "task" not in raw:  # cvxpy has answered a trivial problem itself
            return Reply(raw, Ending.SOLVED, 0)
        task = raw["task"]
        # This raises if MOSEK has stopped without a solution, as cvxpy's reading of it would.
        solved = task.getsolsta(mosek.soltype.itr) == mosek.solsta.optimal
        return Reply(raw, _ending(solved, request), task.getintinf(mosek.iinfitem.intpnt_iter))
    except mosek.Error as error:
        if error.errno == mosek.rescode.err_space:
            raise MemoryError from error
        return Reply(None, _ending(False, request), 0)


def _ending(solved: bool, request: Request) -> Ending:
    if time.monotonic() > request.deadline:
        return Ending.TIME_LIMIT
    return Ending.SOLVED if solved else Ending.BREAKDOWN


@SharedContext
@contextmanager
def _c_output_discarded() -> Iterator[None]:
    """SDPA prints remarks even when told not to, which would corrupt a JSON record."""
    sys.stdout.flush()
    kept = os.dup(1)
    try:
        with open(os.devnull, "w") as sink:
            os.dup2(sink.fileno(), 1)
        yield
    finally:
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)


class Adapter(NamedTuple):
    module: str
    package: str
    run: Callable[[Request], Reply]
    margin: float  # above the SOS residual that the solver usually leaves


ADAPTERS = {
    "clarabel": Adapter("clarabel", "clarabel", run_clarabel, 1e-8),
    "scs": Adapter("scs", "scs", run_scs, 2e-7),
    "sdpa": Adapter("sdpap", "sdpa-python", run_sdpa, 1e-8),
    "mosek": Adapter("mosek", "mosek", run_mosek, 1e-8),
}
