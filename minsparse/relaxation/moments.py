"""The real moments of one set, and linear functions of them."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from minsparse.algebra.balls import Array, Balls, grown
from minsparse.algebra.monomials import Monomials, Shape, monomials_of
from minsparse.compiled import kernel
from minsparse.relaxation.sdp import Rows, packing

ONE = Balls(np.array([0, 1]), np.array([0]), np.ones(1, complex), np.zeros(1))


class Readings(NamedTuple):
    """Rows that each read Re L(p * sum of weight * monomial) for one polynomial p."""

    counts: Array
    monomials: Array
    weights: Array


class Basis(NamedTuple):
    """The basis `transform @ monomials` of a block: real polynomials unless `hermitian`."""

    monomials: Array
    transform: Array
    hermitian: bool


class Moments:
    """Moment k is Re L(weight[k] * monomial[k]). Charged monomials average to zero."""

    def __init__(self, table: Monomials) -> None:
        self.table = table
        self.monomial, self.weight = real_parts(table, table.with_charge(0, 2 * table.shape.order))
        self.degree = table.degree[self.monomial]
        # For each monomial: the moments of its real and imaginary part, and the latter's sign.
        self._lookup = np.full((len(table), 3), -1)
        for column, chosen in enumerate((self.weight == 1, self.weight != 1)):
            for monomials, sign in ((table.conjugate[self.monomial], -1), (self.monomial, 1)):
                self._lookup[monomials[chosen], column] = np.flatnonzero(chosen)
                self._lookup[monomials[chosen], 2] = sign
        self._bases: dict[int, list[Basis]] = {}
        self._blocks: dict[tuple[int, int, tuple[int, ...]], Readings] = {}

    def __len__(self) -> int:
        return len(self.monomial)

    def at(self, symbol_values: Array) -> Array:
        values = symbol_values[self.table.symbols[self.monomial]].prod(axis=1)
        return np.asarray((self.weight * values).real)

    def of_monomials(self, moments: Array) -> Array:
        """L(m) for every monomial m."""
        padded, (real, imaginary, sign) = np.append(moments, 0.0), self._lookup.T
        return np.asarray(padded[real] + 1j * sign * padded[imaginary])

    @cached_property
    def second_degree(self) -> Array:
        """The monomials u[i] * conj(u[j]), over the constant and the coordinates."""
        table, rotating = self.table, self.table.shape.complex_count
        plain = np.r_[: 1 + rotating, 1 + 2 * rotating : table.symbol_count]
        return table.product(plain[:, None], table.conjugate[plain][None, :])

    def bases(self, degree: int) -> list[Basis]:
        if degree not in self._bases:
            charges = self.table.charges_up_to(degree)
            self._bases[degree] = [self._basis(charge, degree) for charge in charges]
        return self._bases[degree]

    def block(self, degree: int, which: int, dropped: tuple[int, ...] = ()) -> Readings:
        """The packed entries L(p * b[i] * conj(b[j])) over a basis less some of its members."""
        key = (degree, which, dropped)
        if key not in self._blocks:
            if len(self._blocks) > 64:
                self._blocks.clear()
            self._blocks[key] = self._block(self.bases(degree)[which], dropped)
        return self._blocks[key]

    def rows(self, polynomials: Balls, which: Array, readings: Readings) -> Rows:
        table = self.table
        arrays = _read(polynomials, which, readings, table.times, table.symbols, self._lookup)
        return Rows(*arrays)

    def _basis(self, charge: int, degree: int) -> Basis:
        table = self.table
        monomials = table.with_charge(charge, degree)
        if charge and table.shape.complex_count:
            return Basis(monomials, np.eye(len(monomials), dtype=complex), True)
        members, weights = real_parts(table, monomials)
        transform = np.zeros((len(members), len(monomials)), dtype=complex)
        rows = np.arange(len(members))
        transform[rows, np.searchsorted(monomials, members)] += weights
        transform[rows, np.searchsorted(monomials, table.conjugate[members])] += weights.conj()
        return Basis(monomials, transform / np.linalg.norm(transform, axis=1)[:, None], False)

    def _block(self, basis: Basis, dropped: tuple[int, ...]) -> Readings:
        transform = np.delete(basis.transform, dropped, axis=0)
        members = np.argsort(transform == 0, axis=1, kind="stable")[:, :2]  # two at most
        weights, monomials = np.take_along_axis(transform, members, 1), basis.monomials[members]
        i, j, scale = packing(len(transform), basis.hermitian)
        products = scale[:, None, None] * weights[i][:, :, None] * weights[j][:, None, :].conj()
        entry, left, right = np.nonzero(products)
        conjugates = self.table.conjugate[monomials[j[entry], right]]
        return Readings(
            np.bincount(entry, minlength=len(i)),
            self.table.product(monomials[i[entry], left], conjugates),
            products[entry, left, right],
        )


@lru_cache(maxsize=512)
def moments_of(shape: Shape) -> Moments:
    return Moments(monomials_of(shape))


def real_parts(table: Monomials, monomials: Array) -> tuple[Array, Array]:
    """Monomials m and weights w such that Re(w * m) spans the real polynomials on `monomials`."""
    mirrored = table.conjugate[monomials]
    repeats = (monomials <= mirrored).astype(int) + (monomials < mirrored)
    members = np.repeat(monomials, repeats)
    return members, np.where(np.diff(members, prepend=-1) == 0, -1j, 1)


def singles(monomials: Array, weights: Array) -> Readings:
    return Readings(np.ones(len(monomials), np.int64), monomials, weights.astype(complex))


def joined(readings: Sequence[Readings]) -> Readings:
    return Readings(*map(np.concatenate, zip(*readings, strict=True)))


@kernel
def _read(
    polynomials: Balls,
    which: Array,
    readings: Readings,
    times: Array,
    symbols: Array,
    lookup: Array,
) -> tuple[Array, Array, Array]:
    total, seen = np.zeros(len(lookup)), np.full(len(lookup), -1, np.int64)
    touched = np.empty(len(lookup), np.int64)
    starts = np.zeros(len(which) + 1, np.int64)
    columns, values = np.empty(256, np.int32), np.empty(256)
    pair, filled = 0, 0
    for row, polynomial in enumerate(which):
        count, top = 0, 0.0
        for _ in range(readings.counts[row]):
            for entry in range(polynomials.starts[polynomial], polynomials.starts[polynomial + 1]):
                monomial = readings.monomials[pair]
                for position in range(symbols.shape[1]):
                    symbol = symbols[polynomials.monomials[entry], position]
                    if symbol:
                        monomial = times[monomial, symbol]
                value = readings.weights[pair] * polynomials.mid[entry]
                for side in range(2):
                    column = lookup[monomial, side]
                    if column >= 0:
                        if seen[column] != row:
                            seen[column], total[column], touched[count] = row, 0.0, column
                            count += 1
                        total[column] += -lookup[monomial, 2] * value.imag if side else value.real
                        top = max(top, abs(total[column]))
            pair += 1
        if filled + count > len(values):
            columns, values = grown(columns, filled + count), grown(values, filled + count)
        for k in range(count):
            if abs(total[touched[k]]) > 1e-15 * top:
                columns[filled], values[filled] = touched[k], total[touched[k]]
                filled += 1
        starts[row + 1] = filled
    return starts, columns[:filled].copy(), values[:filled].copy()
