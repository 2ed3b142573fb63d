"""Prove a lower bound from a certificate, in ball arithmetic. docs/certificate.md has the proof.

Nothing in the certificate is trusted: any well-formed one gives a valid bound.
"""

import math

import numpy as np

from minsparse.algebra.balls import (
    INFLATE,
    ROUNDOFF,
    UNDERFLOW,
    Array,
    Balls,
    Terms,
    product_bounds,
    stack,
)
from minsparse.algebra.frame import Frame, multiply_out
from minsparse.algebra.monomials import LARGEST_TABLE, table_size
from minsparse.algebra.problem import COST, Kind, Problem, Sense
from minsparse.compiled import kernel
from minsparse.errors import InputError
from minsparse.proof.certificate import Certificate, SetProof, Transfer
from minsparse.proof.gram import polynomial_floor


def proven_bound(problem: Problem, certificate: Certificate) -> float:
    """A number that no feasible point's cost is below; -inf if the certificate proves nothing."""
    try:
        with np.errstate(all="ignore"):
            floors = set_floors(problem, certificate)
    except OverflowError:
        return -math.inf
    except InputError:
        raise
    except ValueError as error:  # a kernel met a variable or a degree that a set cannot hold
        raise InputError(f"the certificate does not fit the problem: {error}") from error
    if not all(abs(floor) < 1e290 for floor in floors):
        return -math.inf
    return math.nextafter(math.fsum(floors), -math.inf)


def set_floors(problem: Problem, certificate: Certificate) -> list[float]:
    """For each set, a lower bound on its share of the cost. The shares sum to the cost."""
    count, spread = len(certificate.sets), certificate.spread
    _require(_within(spread, len(problem.senses)), "an unknown constraint")
    _require((problem.senses[spread] == Sense.ZERO).all(), "a spread row that is no equality")
    _require(np.isrealobj(certificate.spread_multipliers), "a complex spread multiplier")
    terms, starts = problem.polynomials.terms_of(np.concatenate([[COST], spread]))
    homes = certificate.term_homes
    _require(len(homes) == len(terms) and _within(homes, count), "a term without a set")
    weights = np.repeat(np.concatenate([[1.0], -certificate.spread_multipliers]), np.diff(starts))
    by_home = np.split(np.argsort(homes), np.cumsum(np.bincount(homes, minlength=count))[:-1])

    frames = _frames(problem, [*certificate.sets, *certificate.transfers])
    moved: list[list[tuple[int, Frame, Terms]]] = [[] for _ in range(count)]
    for transfer, frame in zip(certificate.transfers, frames[count:], strict=True):
        _require(0 <= transfer.giver < count and 0 <= transfer.taker < count, "an unknown set")
        table, size = frame.monomials(transfer.order), len(transfer.monomials)
        _require(_within(transfer.monomials, len(table)), "an unknown monomial")
        factors = table.factors[transfer.monomials]
        polynomial = Terms(np.array([0, size]), transfer.coefficients, np.zeros(size), factors)
        moved[transfer.giver].append((-1, frame, polynomial))
        moved[transfer.taker].append((1, frame, polynomial))

    return [
        _set_floor(problem, proof, frames[k], terms[own], weights[own], moved[k])
        for k, (proof, own) in enumerate(zip(certificate.sets, by_home, strict=True))
    ]


def cost_ceiling(problem: Problem) -> float:
    """A number that no feasible point's cost is above. A bound past it proves infeasibility."""

    def largest(terms: Terms, of: Array) -> Array:
        sizes = product_bounds(np.append(of, 1.0), terms.factors // 2)
        sizes *= np.abs(terms.coefficients) + terms.errors + UNDERFLOW
        return np.bincount(terms.owners, sizes + UNDERFLOW, len(terms.starts) - 1) * INFLATE

    return float(largest(problem.polynomials, largest(problem.forms, problem.reach))[COST])


def _set_floor(
    problem: Problem,
    proof: SetProof,
    frame: Frame,
    terms: Array,
    weights: Array,
    transfers: list[tuple[int, Frame, Terms]],
) -> float:
    order = proof.order
    table = frame.monomials(order)
    _require(len(transfers) * len(table) <= LARGEST_TABLE, "too many transfers at one set")
    _require(_within(proof.constraints, len(problem.senses)), "an unknown constraint")
    _require(_within(proof.monomials, len(table)), "an unknown monomial")
    senses = problem.senses[proof.constraints]
    _require((senses != Sense.COST).all(), "a multiplier on the cost")
    discs = np.repeat(senses == Sense.DISC, np.diff(proof.starts))
    _require(not proof.monomials[discs].any(), "a disc multiplier that is not constant")

    # The list to multiply out: cost and spread terms, constraints, transfers, multipliers.
    used, which = np.unique(proof.constraints, return_inverse=True)
    held, starts = problem.polynomials.terms_of(used)
    starts = np.concatenate([np.arange(len(terms)), len(terms) + starts])
    rows = problem.polynomials.select(np.concatenate([terms, held]), starts)
    real = np.concatenate([np.zeros(len(terms), dtype=bool), problem.is_real[used]])
    pieces = [frame.expand(order, problem.forms, rows, real)]
    pieces += [frame.expand(order, of.forms, row, np.zeros(1, bool)) for _, of, row in transfers]
    exact = np.zeros(len(proof.monomials))
    pieces.append(Balls(proof.starts, proof.monomials, proof.coefficients, exact))

    known = len(terms) + len(used)
    alone = np.concatenate([np.arange(len(terms)), known + np.arange(len(transfers))])
    multipliers = 2 * (known + len(transfers) + np.arange(len(senses)))
    factors = np.full((len(alone) + len(senses), 3), -1)
    factors[: len(alone), 0] = 2 * alone
    factors[len(alone) :, 0] = multipliers
    factors[len(alone) :, 1] = np.where(senses == Sense.NONNEGATIVE, multipliers + 1, -1)
    factors[len(alone) :, 2] = 2 * (len(terms) + which)
    signs = np.concatenate([weights, [sign for sign, _, _ in transfers], -np.ones(len(senses))])
    identity = Terms(np.array([0, len(signs)]), signs + 0j, np.zeros(len(signs)), factors)
    remainder = multiply_out(table, identity, np.ones(1, dtype=bool), stack(pieces))

    floor = polynomial_floor(table, remainder, proof.grams, frame.symbol_reach(problem))
    disc_loss = math.fsum(np.abs(proof.coefficients[discs])) * (1 + 16 * ROUNDOFF)
    return math.nextafter(floor - disc_loss, -math.inf)


def _frames(problem: Problem, sources: list[SetProof | Transfer]) -> list[Frame]:
    frames = [_frame(problem, source) for source in sources]
    shapes = {(*f.kind_counts, source.order) for f, source in zip(frames, sources, strict=True)}
    tables = sum(table_size(1 + 2 * a + b + c, order) for a, b, c, order in shapes)
    _require(tables <= 8 * LARGEST_TABLE, "sets whose monomials would fill the memory")
    return frames


def _frame(problem: Problem, source: SetProof | Transfer) -> Frame:
    variables, matrix = source.variables, source.coordinates
    _require(_within(variables, len(problem.kinds)), "an unknown variable")
    _require(matrix.shape == (len(variables), len(variables) + 1), "coordinates of the wrong size")
    matrix = np.ascontiguousarray(matrix, complex)
    _require(
        _are_coordinates(matrix, problem.kinds[variables]),
        "coordinates that are not triangular, or not real for a real variable",
    )
    return Frame.of(problem, variables, matrix)


@kernel(allocates=False)
def _are_coordinates(matrix: Array, kinds: Array) -> bool:
    for row, kind in enumerate(kinds):
        diagonal = matrix[row, row + 1]
        if diagonal.imag != 0 or not 1e-100 < abs(diagonal.real) < 1e100:
            return False
        if row and kind < kinds[row - 1]:
            return False
        for column, value in enumerate(matrix[row]):
            rotates = column > 0 and kinds[column - 1] == Kind.COMPLEX.value
            if column > row + 1 and value != 0:
                return False
            if kind != Kind.COMPLEX.value and (value.imag != 0 or (rotates and value != 0)):
                return False
    return True


@kernel(allocates=False)
def _within(numbers: Array, count: int) -> bool:
    for number in numbers:
        if not 0 <= number < count:
            return False
    return True


def _require(holds: bool | np.bool_, fault: str) -> None:
    if not holds:
        raise InputError(f"the certificate has {fault}")
