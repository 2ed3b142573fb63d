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
    gather_rows,
    product_bounds,
    stack,
)
from minsparse.algebra.frame import Batch, shapes_of
from minsparse.algebra.lists import Lists, is_first, owners_of, spans, starts_of
from minsparse.algebra.monomials import LARGEST_TABLE, table_size
from minsparse.algebra.problem import COST, Kind, Problem, Sense
from minsparse.errors import InputError
from minsparse.proof.certificate import Certificate
from minsparse.proof.gram import polynomial_floors


def proven_bound(problem: Problem, certificate: Certificate) -> float:
    """A number that no feasible point's cost is below; -inf if the certificate proves nothing."""
    certificate.require_consistent()
    try:
        with np.errstate(all="ignore"):
            terms = _Identities(problem, certificate).floors()
    except InputError:
        raise
    except ValueError as error:  # a kernel met a variable or a degree that a set cannot hold
        raise InputError(f"the certificate does not fit the problem: {error}") from error
    if not (np.abs(terms) < 1e290).all():
        return -math.inf
    return math.nextafter(math.fsum(terms.tolist()), -math.inf)


def cost_ceiling(problem: Problem) -> float:
    """A number that no feasible point's cost is above. A bound past it proves infeasibility."""

    def largest(terms: Terms, of: Array) -> Array:
        sizes = product_bounds(np.append(of, 1.0), terms.factors // 2)
        sizes *= np.abs(terms.coefficients) + terms.errors + UNDERFLOW
        return np.bincount(terms.owners, sizes + UNDERFLOW, len(terms.starts) - 1) * INFLATE

    cost = problem.polynomials.select(np.array([COST]))
    with np.errstate(over="ignore"):
        return float(largest(cost, largest(problem.forms, problem.reach))[0])


class _Identities:
    """Each set's share of the cost, less its constraints times their multipliers."""

    def __init__(self, problem: Problem, certificate: Certificate) -> None:
        self._problem, self._certificate, count = problem, certificate, certificate.set_count
        _require_coordinates(problem, certificate)
        self._shares, self._share_weights = _shares(problem, certificate)
        self._multipliers = starts_of(certificate.multiplier_counts)
        self._multiplier_terms = starts_of(certificate.multiplier_lengths)
        self._gram_sizes = Lists(starts_of(certificate.gram_counts), certificate.gram_sizes)
        self._gram_starts = starts_of(certificate.gram_lengths)[self._gram_sizes.starts]

        moved = certificate.frames.select(np.arange(count, len(certificate.orders)))
        monomials = Lists(starts_of(certificate.transfer_lengths), certificate.transfer_monomials)
        self._transfer_forms = moved.forms
        self._transfers = moved.terms(problem.kinds, monomials, certificate.transfer_coefficients)
        ends = np.column_stack([certificate.givers, certificate.takers]).ravel()
        self._sides = Lists.grouped(ends, np.arange(len(ends)), count)  # odd where it is taken

    def floors(self) -> Array:
        """Numbers whose sum the cost is not below."""
        problem, certificate = self._problem, self._certificate
        _require(_below(certificate.constraints, len(problem.senses)), "an unknown constraint")
        senses = problem.senses[certificate.constraints]
        _require((senses != Sense.COST).all(), "a multiplier on the cost")
        discs = (senses == Sense.DISC).repeat(certificate.multiplier_lengths)
        constant = not certificate.multiplier_monomials[discs].any()
        _require(constant, "a disc multiplier that is not constant")
        disc_losses = np.abs(certificate.multiplier_coefficients[discs]) * (1 + 16 * ROUNDOFF)

        sets = certificate.frames.select(np.arange(certificate.set_count))
        floors = [self._floors(batch) for batch in sets.batches(problem.kinds)]
        return np.concatenate([*floors, -disc_losses - UNDERFLOW])

    def _floors(self, batch: Batch) -> Array:
        table, sizes = batch.table, self._gram_sizes.select(batch.sets)
        wanted = table.gram_bases.lengths
        fits = (sizes.lengths == len(wanted)).all()
        fits = fits and (sizes.items.reshape(len(batch), -1) == wanted).all()
        _require(fits, "a Gram matrix of the wrong size")
        grams = self._certificate.grams, self._gram_starts[batch.sets]
        reach = batch.symbol_reach(self._problem)
        return polynomial_floors(table, self._remainders(batch), *grams, reach)

    def _remainders(self, batch: Batch) -> Balls:
        problem, certificate = self._problem, self._certificate
        shared, share_starts = gather_rows(self._shares.starts, batch.sets)
        shares = problem.pieces.select(self._shares.items[shared])
        sides = self._sides.select(batch.sets)
        crowded = sides.lengths.max() * len(batch.table) > LARGEST_TABLE
        _require(not crowded, "too many transfers at one set")
        transfers = self._transfers.select(sides.items // 2)

        which, starts = gather_rows(self._multipliers, batch.sets)
        owners, constraints = owners_of(starts), certificate.constraints[which]
        new = is_first(constraints) | is_first(owners)  # a run of multipliers shares an expansion
        used, held = constraints[new], starts_of(new)
        terms, term_starts = gather_rows(self._multiplier_terms, which)
        monomials = certificate.multiplier_monomials[terms]
        _require(_below(monomials, len(batch.table)), "an unknown monomial")
        coefficients = certificate.multiplier_coefficients[terms]

        polynomials = problem.polynomials.select(used)
        plain = np.zeros(len(shared) + len(sides.items), bool)
        pieces = [
            batch.expand(share_starts, problem.forms, shares, plain),
            batch.expand(sides.starts, self._transfer_forms, transfers, plain),
            batch.expand(held[starts], problem.forms, polynomials, problem.is_real[used]),
            Balls(term_starts, monomials, coefficients, np.zeros(len(terms))),
        ]
        # A term of an identity is a share or a transfer alone, or q * conj(q) * g, or q * h.
        alone = len(plain)
        multipliers = 2 * (alone + len(used) + np.arange(len(which)))
        squared = problem.senses[constraints] == Sense.NONNEGATIVE
        factors = np.full((alone + len(which), 3), -1)
        factors[:alone, 0], factors[alone:, 0] = 2 * np.arange(alone), multipliers
        factors[alone:, 1] = np.where(squared, multipliers + 1, -1)
        factors[alone:, 2] = 2 * (alone + held[1:] - 1)
        signs = [self._share_weights[shared], 2 * (sides.items % 2) - 1, -np.ones(len(which))]
        order = np.concatenate([owners_of(share_starts), sides.owners, owners]).argsort(stable=True)
        identities = Terms(
            share_starts + sides.starts + starts,
            np.concatenate(signs, dtype=complex)[order],
            np.zeros(len(order)),
            factors[order],
        )
        return batch.multiply_out(identities, np.ones(len(batch), bool), stack(pieces))


def _shares(problem: Problem, certificate: Certificate) -> tuple[Lists, Array]:
    """Each set's pieces and their weights, once it is clear that they sum to the cost."""
    spread, polynomials = certificate.spread, certificate.share_polynomials
    known = len(problem.senses)
    _require(_below(spread, known) and _below(polynomials, known), "an unknown constraint")
    _require((problem.senses[spread] == Sense.ZERO).all(), "a spread row that is no equality")
    shared = np.sort(np.append(spread, COST))
    _require(is_first(shared).all(), "an equality that is spread twice")
    firsts, counts = problem.first_pieces, np.diff(problem.first_pieces)
    _require((certificate.share_pieces < counts[polynomials]).all(), "an unknown piece")
    pieces = firsts[polynomials] + certificate.share_pieces
    once = np.array_equal(np.sort(pieces), spans(firsts[shared], counts[shared]))
    _require(once, "a piece of the cost or of a spread equality that is not in exactly one set")
    weights = np.ones(known)
    weights[spread] = -certificate.spread_multipliers
    return Lists(starts_of(certificate.share_counts), pieces), weights[polynomials]


def _require_coordinates(problem: Problem, certificate: Certificate) -> None:
    frames = certificate.frames
    _require(_below(certificate.variables, len(problem.kinds)), "an unknown variable")
    shapes, _ = shapes_of(problem.kinds, frames.variables, frames.orders)
    tables = sum(table_size(1 + 2 * a + b + c, order) for a, b, c, order in shapes)
    _require(tables <= 8 * LARGEST_TABLE, "sets whose monomials would fill the memory")

    kinds, owners = problem.kinds[certificate.variables], frames.variables.owners
    _require((np.diff(3 * owners + kinds) >= 0).all(), "variables that do not come by kind")
    diagonal = frames.entries[starts_of(frames.row_lengths)[1:] - 1]
    usable = (diagonal.imag == 0) & (abs(diagonal) > 1e-100) & (abs(diagonal) < 1e100)
    _require(usable.all(), "coordinates whose diagonal is zero, or not real")
    forms = frames.forms
    rotates = np.append(problem.kinds, Kind.EVEN)[forms.factors[:, 0] // 2] == Kind.COMPLEX
    unreal = (rotates | (forms.coefficients.imag != 0)) & (kinds[forms.owners] != Kind.COMPLEX)
    _require(not unreal.any(), "coordinates that are not real for a real variable")


def _below(numbers: Array, count: int) -> bool:
    return bool(numbers.max(initial=-1) < count)


def _require(holds: bool | np.bool_, fault: str) -> None:
    if not holds:
        raise InputError(f"the certificate has {fault}")
