"""What the equalities of a batch of sets fix: some moments, and some members of each basis."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from minsparse.algebra.balls import Array, Balls, gather_rows
from minsparse.algebra.lists import owners_of, ranks_of, starts_of
from minsparse.algebra.problem import Sense
from minsparse.relaxation.elimination import eliminate_each
from minsparse.relaxation.moments import Basis, Moments, real_parts
from minsparse.relaxation.sdp import Rows

DEPENDENT = 1e-10
LINKED_PIVOT = 0.05  # unlinked pivots keep the link rows sparse


class Held(NamedTuple):
    """The constraints of a batch's sets in turn, in their coordinates and divided by `scales`.

    The last polynomial is the constant 1, whose blocks are the moment matrices.
    """

    polynomials: Balls
    owners: Array
    senses: Array  # COST for one that has vanished
    degrees: Array
    scales: Array


class Vanishing(NamedTuple):
    """Combinations of a basis that the equalities cancel."""

    combinations: Array  # [set, row, member], filled up with zeros
    kept: Array  # [set, member]: one member is dropped for each combination


class Solved(NamedTuple):
    """The rows L(h * m) = 0 that were solved for a moment, set by set."""

    starts: Array
    polynomials: Array
    readings: Array
    pivots: Array


class Equalities:
    def __init__(self, moments: Moments, held: Held, set_count: int) -> None:
        self._moments, self._held, self._count = moments, held, set_count
        self._groups = list(self._alike())

    def vanishing(self, degree: int, basis: Basis) -> Vanishing | None:
        found = [
            rows
            for which, own_degree, charge, _ in self._groups
            if own_degree <= degree
            for rows in self._multiples(which, charge, degree - own_degree, basis)
        ]
        if not found:
            return None
        owners, matrix = map(np.concatenate, zip(*found, strict=True))
        if not basis.hermitian:
            matrix = matrix @ basis.transform.conj().T
            owners, matrix = np.tile(owners, 2), np.vstack([matrix.real, matrix.imag])
        rows = np.flatnonzero(np.abs(matrix).max(axis=1) > DEPENDENT)
        rows = rows[owners[rows].argsort(stable=True)]
        owners, matrix = owners[rows], matrix[rows]
        preference = np.ones((self._count, 1)) * (basis.monomials > 0)
        pivots = eliminate_each(matrix, self._starts(owners), preference, DEPENDENT)
        owners, matrix, pivots = (own[pivots >= 0] for own in (owners, matrix, pivots))
        ranks, kept = ranks_of(owners), np.ones(preference.shape, bool)
        combinations = np.zeros(
            (self._count, ranks.max(initial=0) + 1, len(basis.monomials)), matrix.dtype
        )
        combinations[owners, ranks], kept[owners, pivots] = matrix, False
        return Vanishing(combinations, kept)

    def solve(self, linked: Array) -> tuple[Solved, Rows]:
        """Also gives each pivot in the other moments. `linked` marks those that links read."""
        moments, found = self._moments, [np.zeros((2, 0), np.int64)]
        for which, degree, charge, sense in self._groups:
            monomials = moments.table.with_charge(-charge, 2 * moments.table.shape.order - degree)
            if sense == Sense.ZERO:
                readings = moments.products(*real_parts(moments.table, monomials))
            else:
                readings = moments.products(monomials[:, None], np.array([1, -1j])).ravel()
            found.append(np.array([which.repeat(len(readings)), np.tile(readings, len(which))]))
        which, readings = np.concatenate(found, axis=1)
        order = which.argsort(stable=True)
        which, readings = which[order], readings[order]
        dense = moments.rows(self._held.polynomials, which, readings).dense(len(moments))
        preference = np.where(linked, LINKED_PIVOT, 1.0)
        preference[:, 0] = 0
        starts = self._starts(self._held.owners[which])
        pivots = eliminate_each(dense, starts, preference, DEPENDENT)
        rows = np.flatnonzero(pivots >= 0)
        solved = Solved(rows.searchsorted(starts), which[rows], readings[rows], pivots[rows])
        substitution = -dense[rows]
        substitution[np.arange(len(rows)), solved.pivots] = 0
        return solved, Rows.from_dense(substitution)

    def _starts(self, owners: Array) -> Array:
        return starts_of(np.bincount(owners, minlength=self._count))

    def _alike(self) -> Iterator[tuple[Array, int, int, int]]:
        """The equalities of each degree, charge and sense."""
        polynomials, _, senses, degrees, _ = self._held
        which = np.flatnonzero((senses == Sense.ZERO) | (senses == Sense.COMPLEX_ZERO))
        charges = self._moments.table.charge[polynomials.monomials[polynomials.starts[which]]]
        keys = np.column_stack([degrees[which], charges, senses[which]])
        for degree, charge, sense in sorted(set(map(tuple, keys.tolist()))):
            yield which[(keys == (degree, charge, sense)).all(axis=1)], degree, charge, sense

    def _multiples(
        self, which: Array, charge: int, degree: int, basis: Basis
    ) -> Iterator[tuple[Array, Array]]:
        """The sets and coefficients of h * m and conj(h) * m, for each m that suits the basis."""
        table, polynomials = self._moments.table, self._held.polynomials
        entries, starts = gather_rows(polynomials.starts, which)
        own, values = polynomials.monomials[entries], polynomials.mid[entries]
        for sign, monomials, weights in (
            (1, own, values),
            (-1, table.conjugate[own], values.conj()),
        ):
            missing = int(table.charge[basis.monomials[0]]) - sign * charge
            if len(factors := table.with_charge(missing, degree)):
                columns = basis.monomials.searchsorted(table.product(monomials[:, None], factors))
                rows = np.zeros((len(which), len(factors), len(basis.monomials)), complex)
                rows[owners_of(starts)[:, None], np.arange(len(factors)), columns] = weights[
                    :, None
                ]
                yield self._held.owners[which].repeat(len(factors)), rows.reshape(-1, rows.shape[2])
