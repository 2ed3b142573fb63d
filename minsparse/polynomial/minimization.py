"""Relax a polynomial problem, solve, check the certificate and look for a minimiser."""

import math
import time
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.frame import Frames, triangle_length
from minsparse.algebra.lists import starts_of
from minsparse.algebra.problem import COST, Problem
from minsparse.errors import require_amount, require_count
from minsparse.polynomial.expression import LARGEST_BOUND, Operand, Polynomial
from minsparse.polynomial.extraction import distribution_of, feasible_points
from minsparse.polynomial.minimum import Minimum
from minsparse.polynomial.statement import Constraints, Statement
from minsparse.proof.check import cost_ceiling
from minsparse.relaxation.assembly import Relaxation, relax
from minsparse.relaxation.certify import best_certificate
from minsparse.relaxation.layout import Layout, lay_out
from minsparse.relaxation.sdp import BlockSdp, pack
from minsparse.relaxation.sets import Sets
from minsparse.relaxation.size import estimate, require_fit
from minsparse.solvers.dispatch import check_solver, solve_sdp
from minsparse.solvers.outcome import Controls, Ending, Outcome

ACCURACY = 1e-10  # asked of a solver, in units of the objective's largest coefficient
MARGIN = 1e-9  # in the same units
PASSES = 3


@np.errstate(all="ignore")  # the iterates overflow when there is no minimum
def minimize(
    objective: Operand,
    inequalities: Constraints = (),
    equalities: Constraints = (),
    *,
    sets: Iterable[Iterable[Polynomial]] | None = None,
    order: int | None = None,
    solver: str = "native",
    tolerance: float = 1e-5,
    time_limit: float | None = None,
) -> Minimum:
    """Prove a lower bound on a polynomial problem, and look for a point that meets it.

    Parameters
    ----------
    objective : Polynomial
    inequalities, equalities : list of Polynomial or Constraint
        Polynomials that are at least 0, and that are 0. A constraint such as `x + y <= 1` keeps
        its own sense in either list.
    sets : list of lists of variables, optional
        One moment matrix each. Every constraint and every term of the objective must lie within
        one. By default, the cliques of a chordal extension.
    order : int, optional
        Moments go up to twice this degree. By default, the least possible.
    solver : {"native", "clarabel", "scs", "sdpa", "mosek"}
        Whichever it is, the bound is that of a checked certificate.
    tolerance : float
        The status is "optimal" once the bounds are within `tolerance` * max(1, |upper bound|).
    time_limit : float, optional
        Seconds after which the SDP solver stops. The bound stays valid.

    Returns
    -------
    Minimum

    Examples
    --------
    >>> from minsparse.polynomial import variables
    >>> x, y = variables("x y")
    >>> found = minimize(x + y, [x**2 + y**2 <= 2])
    >>> found.status, round(found.lower_bound, 4), round(found.point["x"], 4)
    ('optimal', -2.0, -1.0)
    """
    check_solver(solver)
    require_count("order", 1 if order is None else order, 1)
    require_amount("tolerance", tolerance)
    require_amount("time_limit", time_limit or 0)
    deadline = math.inf if time_limit is None else time.monotonic() + time_limit
    statement = Statement(objective, inequalities, equalities)
    problem, order = statement.problem, int(order or statement.least_order)
    constraints = np.arange(COST + 1, len(problem.senses))
    layout = lay_out(problem, statement.variable_sets(sets, order), constraints, everywhere=True)
    require_fit(estimate(problem, layout), f"the relaxation of order {order}")
    names = [statement.names_of(members) for members in layout.sets.variables]
    if statement.infeasible:
        return Minimum("infeasible", math.inf, math.inf, None, None, order, names)

    lower, upper, point, ratio = -math.inf, math.inf, None, None
    ceiling = cost_ceiling(problem)
    margin = 0.0 if np.isfinite(problem.reach).all() else MARGIN
    centre, scale = _box(statement)

    def closed() -> bool:
        return point is not None and upper - lower <= tolerance * max(1, abs(upper))

    for _ in range(PASSES):
        relaxation = _relaxation(problem, layout, centre, scale)
        controls = Controls(
            deadline=deadline,
            enough=2 * ceiling / relaxation.unit + 1,
            tolerance=lambda value: ACCURACY * (1 + abs(value)),
        )
        outcome = _solve_with_margin(relaxation.sdp, solver, controls, margin)
        bound, _, solution = best_certificate(relaxation, outcome.candidates)
        if bound > ceiling:
            lower, upper, point, ratio = math.inf, math.inf, None, None
            break
        solution = solution or next(iter(outcome.candidates), None)
        if solution is None or not all((abs(part) < 1e100).all() for part in solution.moments):
            lower = max(lower, bound)
            break
        distribution = distribution_of(relaxation, solution)
        if bound >= lower:
            lower, ratio = bound, distribution.rank_ratio
        for found in feasible_points(statement, distribution, relaxation.unit):
            value = statement.polynomials[COST](found)
            # A point well below the bound is proved infeasible, however small its violations.
            if lower - tolerance * max(1, abs(value)) <= value < upper:
                upper, point = value, found
            if closed():
                break
        # Accuracy is relative to the coordinates, so zoom in on where the moments lie.
        zoomed = np.maximum(2 * distribution.deviation, scale / 10)
        settled = np.abs(np.log2(zoomed / scale)).max() < 1.5
        settled |= not (zoomed + np.abs(distribution.mean)).max() < LARGEST_BOUND
        if closed() or settled or outcome.ending in (Ending.TIME_LIMIT, Ending.INTERRUPTED):
            break
        centre, scale = np.clip(distribution.mean, statement.lower, statement.upper), zoomed

    unbounded = {math.inf: "infeasible", -math.inf: "no bound"}
    status = "optimal" if closed() else unbounded.get(lower, "bound")
    return Minimum(status, lower, upper, point, ratio, order, names)


def _solve_with_margin(sdp: BlockSdp, solver: str, controls: Controls, margin: float) -> Outcome:
    """Keep the Gram matrices' eigenvalues above `margin`.

    The checker cannot pay for a rounding error in a variable without bounds, only absorb it.
    """
    parts, lifts = [], []
    for part in sdp.parts:
        lift = margin * np.concatenate([pack(np.eye(size), False) for size in part.sizes])
        parts.append(replace(part, cost=part.cost - part.entries.combined(lift, len(part.cost))))
        lifts.append(lift)
    outcome = solve_sdp(replace(sdp, parts=parts), solver, controls)
    candidates = [
        replace(found, grams=[gram + lift for gram, lift in zip(found.grams, lifts, strict=True)])
        for found in outcome.candidates
        if all((abs(own) < 1e100).all() for own in [*found.grams, found.prices])
    ]
    return replace(outcome, candidates=candidates)


def _box(statement: Statement) -> tuple[Array, Array]:
    """Each variable's centre and scale, as far as its bounds tell."""
    lower, upper = statement.lower, statement.upper
    centre, scale = np.clip(0.0, lower, upper), np.ones(len(lower))
    boxed = np.isfinite(upper - lower) & (upper - lower > 1e-30)
    centre[boxed], scale[boxed] = (lower[boxed] + upper[boxed]) / 2, (upper - lower)[boxed] / 2
    return centre, scale


def _relaxation(problem: Problem, layout: Layout, centre: Array, scale: Array) -> Relaxation:
    def frames(sets: Sets) -> Frames:
        own = sets.variables.items
        found = Frames(
            sets.orders,
            sets.variables,
            np.zeros(triangle_length(sets.variables.lengths).sum(), complex),
        )
        rows = starts_of(found.row_lengths)
        found.entries[rows[:-1]], found.entries[rows[1:] - 1] = (
            -centre[own] / scale[own],
            1 / scale[own],
        )
        return found

    return relax(problem, layout, frames, centre.astype(complex), None)
