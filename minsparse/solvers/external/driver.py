"""State a form, run a solver on it, and turn its last iterate into candidates."""

import math
import time
import warnings
from functools import partial

import numpy as np
from threadpoolctl import ThreadpoolController

from minsparse.algebra.balls import Array
from minsparse.errors import InputError
from minsparse.relaxation.sdp import BlockSdp, Solution
from minsparse.solvers.external.adapters import ADAPTERS, Request
from minsparse.solvers.external.availability import require_solver
from minsparse.solvers.flat import FlatSdp
from minsparse.solvers.outcome import Controls, Ending, Outcome
from minsparse.solvers.process_state import SharedContext, blas_threads

RAY_LENGTH = 1e6  # in SOS value, as a multiple of what would be enough
# cvxpy warns of what the ending tells.
_WITHOUT_WARNINGS = SharedContext(
    partial(warnings.catch_warnings, action="ignore", category=UserWarning)
)


def solve_external(sdp: BlockSdp, solver: str, controls: Controls, form: str = "moment") -> Outcome:
    """Raises InputError if the solver cannot run here. Its failure is an Outcome."""
    require_solver(solver)
    try:
        with (
            blas_threads(controls.threads, new_libraries=True),
            ThreadpoolController().select(user_api="openmp").limit(limits=controls.threads),
            _WITHOUT_WARNINGS,
        ):
            return _solve(sdp, solver, controls, form)
    except KeyboardInterrupt:
        return Outcome([], Ending.INTERRUPTED, 0)
    except MemoryError:
        return Outcome([], Ending.OUT_OF_MEMORY, 0)


def _solve(sdp: BlockSdp, solver: str, controls: Controls, form: str) -> Outcome:
    from cvxpy.settings import SOLUTION_PRESENT

    from minsparse.solvers.external.forms import FORMS

    if form not in FORMS:
        raise InputError(f"form must be one of {', '.join(FORMS)}, not {form!r}")
    flat, adapter = FlatSdp(sdp, controls.shift), ADAPTERS[solver]
    if not len(flat.cost):  # the equalities fix every moment, which cvxpy cannot state
        grams, prices = adapter.margin * flat.identity, np.zeros(sdp.link_count)
        return Outcome([flat.solution(flat.start, grams, prices)], Ending.SOLVED, 0)
    problem, read = FORMS[form](flat, adapter.margin)
    data, chain, inverse = problem.get_problem_data(solver.upper(), solver_opts={})
    if time.monotonic() > controls.deadline:
        return Outcome([], Ending.TIME_LIMIT, 0)

    def solve(options: dict[str, object]) -> object:
        return chain.solve_via_data(problem, data, solver_opts=options)

    # Solvers measure the gap against the objective without its constant.
    guess = float(flat.cost @ flat.start)
    accuracy = controls.tolerance(flat.cost_offset + guess) / max(1.0, abs(guess))
    reply = adapter.run(Request(data, solve, accuracy, controls.deadline, controls.threads))
    found = None if reply.raw is None else chain.invert(reply.raw, inverse)
    if found is None or found.status not in SOLUTION_PRESENT:
        return Outcome([], reply.ending, reply.iterations)
    problem.unpack(found)
    candidates = _candidates(flat, *read(), reply.ray, controls.enough)
    return Outcome(candidates, reply.ending, reply.iterations)


def _candidates(
    flat: FlatSdp, z: Array, grams: Array, prices: Array, ray: bool, enough: float
) -> list[Solution]:
    if not (np.isfinite(grams).all() and np.isfinite(prices).all()):
        return []
    z = z if np.isfinite(z).all() else flat.start  # no bound depends on it
    last = flat.solution(z, grams, prices)
    gain = last.value - flat.cost_offset
    wanted = RAY_LENGTH * (1 + abs(enough if math.isfinite(enough) else flat.cost_offset))
    if ray and 1e-100 < gain < wanted:
        return [flat.solution(z, grams * (wanted / gain), prices * (wanted / gain)), last]
    return [last]
