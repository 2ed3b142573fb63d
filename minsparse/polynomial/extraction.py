"""From a relaxation's moments to a point that is checked to be feasible."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize

from minsparse.algebra.balls import Array, Terms
from minsparse.algebra.problem import COST, Sense
from minsparse.polynomial.signs import consistent_signs
from minsparse.polynomial.statement import Statement
from minsparse.relaxation.assembly import Relaxation
from minsparse.relaxation.readout import low_moments
from minsparse.relaxation.sdp import Solution

FEASIBLE = 1e-10  # a constraint's violation, against the size of its terms
DRAWS = 8
LARGEST_POLISH = 500  # variables; the local solver is dense


class Distribution(NamedTuple):
    """What the moments say of where the minimisers lie."""

    mean: Array
    deviation: Array
    signs: Array  # of the deviations at one minimiser, if the others are its mirror images
    rank_ratio: float  # the largest, over the sets, of the second eigenvalue over the first


def distribution_of(relaxation: Relaxation, solution: Solution) -> Distribution:
    mean, variance = np.zeros((2, len(relaxation.problem.kinds)))
    ratio = 0.0
    for batch, found in low_moments(relaxation, solution):
        matrices, own = found.real, batch.variables
        mean[own] = means = matrices[:, 0, 1:]
        variance[own] = matrices.diagonal(axis1=1, axis2=2)[:, 1:] - means**2
        # Centred, or a distant mean would hide any spread in the first eigenvalue.
        change = np.zeros_like(matrices)
        change[:, 0, 0], change[:, 1:, 1:] = 1, batch.matrices[:, :, 1:].real
        change[:, 1:, :1] = -change[:, 1:, 1:] @ means[:, :, None]
        values = np.linalg.eigvalsh(change @ matrices @ change.swapaxes(1, 2))
        ratio = max(ratio, float((values[:, -2] / values[:, -1]).max()))
    signs = consistent_signs(relaxation, solution)
    return Distribution(mean, np.sqrt(variance.clip(0)), signs, ratio)


def feasible_points(
    statement: Statement, distribution: Distribution, unit: float
) -> Iterator[dict[str, float]]:
    """Local solutions from the mean, then from about it, as it may lie between minimisers."""
    draws = np.random.default_rng(0).standard_normal((DRAWS, len(distribution.mean)))
    for step in [0, *np.vstack([distribution.signs, draws]) * distribution.deviation]:
        start = np.clip(distribution.mean + step, statement.lower, statement.upper)
        with np.errstate(all="ignore"):
            x = _polished(statement, start, unit) if len(start) <= LARGEST_POLISH else start
            found = [y for y in (x, start) if _is_feasible(statement, y)]
        if found:
            yield dict(zip(statement.names, found[0].tolist(), strict=True))


def _is_feasible(statement: Statement, x: Array) -> bool:
    terms, senses = statement.problem.polynomials, statement.problem.senses
    values = _values(terms, x)
    sizes = _values(terms._replace(coefficients=np.abs(terms.coefficients)), np.abs(x).clip(1))
    violations = np.where(senses == Sense.ZERO, np.abs(values), -values)
    return bool(np.isfinite(sizes).all() and (violations <= FEASIBLE * sizes)[COST + 1 :].all())


def _polished(statement: Statement, start: Array, unit: float) -> Array:
    terms, senses = statement.problem.polynomials, statement.problem.senses[: statement.given]
    constraints = [
        {
            "type": kind,
            "fun": lambda x, rows=rows: _values(terms, x)[rows],
            "jac": lambda x, rows=rows: _jacobian(terms, x)[rows],
        }
        for kind, sense in (("ineq", Sense.NONNEGATIVE), ("eq", Sense.ZERO))
        if len(rows := np.flatnonzero(senses == sense))
    ]
    found = optimize.minimize(
        lambda x: _values(terms, x)[COST] / unit,
        start,
        jac=lambda x: _jacobian(terms, x)[COST] / unit,
        bounds=optimize.Bounds(statement.lower, statement.upper),
        constraints=constraints,
        method="SLSQP",
        options={"ftol": 1e-15},
    )
    return np.asarray(np.clip(found.x, statement.lower, statement.upper))


def _values(terms: Terms, x: Array) -> Array:
    products = np.append(x, 1.0)[terms.factors // 2].prod(axis=1)
    return np.bincount(terms.owners, terms.coefficients.real * products, len(terms.starts) - 1)


def _jacobian(terms: Terms, x: Array) -> Array:
    factors = np.append(x, 1.0)[terms.factors // 2]
    jacobian = np.zeros((len(terms.starts) - 1, len(x) + 1))
    for slot, column in enumerate(terms.factors.T // 2):
        others = np.delete(factors, slot, axis=1).prod(axis=1)
        np.add.at(jacobian, (terms.owners, column), terms.coefficients.real * others)
    return jacobian[:, :-1]
