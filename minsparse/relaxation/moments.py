"""The real moments of one set, and linear functions of them."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from minsparse.algebra.balls import Array, Balls, grown
from minsparse.algebra.lists import starts_of
from minsparse.algebra.monomials import Monomials, Shape, monomials_of
from minsparse.compiled import kernel
from minsparse.relaxation.sdp import Rows, packing

ONE = Balls(np.array([0, 1]), np.array([0]), np.ones(1, complex), np.zeros(1))
# The first readings: the mean, and sqrt(2) times its real and its imaginary part.
MEAN, DISC_REAL, DISC_IMAGINARY = range(3)
_FIRST_PRODUCT = 3  # then those of p * monomial: the real and the imaginary part for each


class Readings(NamedTuple):
    """Ways to read a polynomial p: each is Re L(p * sum of weight * monomial)."""

    starts: Array
    monomials: Array
    weights: Array


_MEAN_ALONE = Readings(ONE.starts, ONE.monomials, ONE.mid)


class Basis(NamedTuple):
    """The basis `transform @ monomials` of a block: real polynomials unless `hermitian`."""

    monomials: Array
    transform: Array
    hermitian: bool
    first_reading: int  # of its packed entries L(p * b[i] * conj(b[j]))


class Moments:
    """Moment k is Re L(weight[k] * monomial[k]). Charged monomials average to zero."""

    def __init__(self, table: Monomials) -> None:
        self.table = table
        self.monomial, self.weight = real_parts(table, table.with_charge(0, 2 * table.shape.order))
        self.level = (table.degree[self.monomial] + 1) // 2
        # For each monomial: the moments of its real and imaginary part, and the latter's sign.
        self._lookup = np.full((len(table), 3), -1)
        for column, chosen in enumerate((self.weight == 1, self.weight != 1)):
            for monomials, sign in ((table.conjugate[self.monomial], -1), (self.monomial, 1)):
                self._lookup[monomials[chosen], column] = np.flatnonzero(chosen)
                self._lookup[monomials[chosen], 2] = sign

    def __len__(self) -> int:
        return len(self.monomial)

    def at(self, symbol_values: Array) -> Array:
        """The moments of a point, for each row of values."""
        values = symbol_values[:, self.table.symbols[self.monomial]].prod(axis=2)
        return np.ascontiguousarray((self.weight * values).real)

    def of_monomials(self, moments: Array, monomials: Array) -> Array:
        """L(m) for the given monomials, for each row of `moments`."""
        padded = np.column_stack([moments, np.zeros(len(moments))])
        real, imaginary, sign = np.moveaxis(self._lookup[monomials], -1, 0)
        return np.asarray(padded[:, real] + 1j * sign * padded[:, imaginary])

    @cached_property
    def second_degree(self) -> Array:
        """The monomials u[i] * conj(u[j]), over the constant and the coordinates."""
        table, rotating = self.table, self.table.shape.complex_count
        plain = np.r_[: 1 + rotating, 1 + 2 * rotating : table.symbol_count]
        return table.product(plain[:, None], table.conjugate[plain][None, :])

    @cached_property
    def bases(self) -> list[list[Basis]]:
        """Of the blocks, for each degree up to the order."""
        table, found = self.table, []
        first = _FIRST_PRODUCT + 2 * table.count_up_to(2 * table.shape.order - 1)
        for degree in range(table.shape.order + 1):
            own = []
            for charge in table.charges_up_to(degree):
                own.append(Basis(*self._basis(charge, degree), first))
                first += len(packing(len(own[-1].monomials), own[-1].hermitian)[0])
            found.append(own)
        return found

    def products(self, monomials: Array, weights: Array) -> Array:
        """The readings of p * weight * monomial, for weights of 1 or -1j."""
        return np.asarray(_FIRST_PRODUCT + 2 * monomials + (weights != 1))

    def product_of(self, readings: Array) -> tuple[Array, Array]:
        """The monomials and weights of such readings."""
        monomials, imaginary = np.divmod(readings - _FIRST_PRODUCT, 2)
        return monomials, np.where(imaginary, -1j, 1)

    def rows(self, polynomials: Balls, which: Array, readings: Array) -> Rows:
        """For each of the polynomials `which`, its reading as a function of the moments."""
        return self._rows(polynomials, which, readings, self._readings)

    def means(self, polynomials: Balls, which: Array) -> Rows:
        """The same for the reading `MEAN`, which needs no bases."""
        return self._rows(polynomials, which, np.zeros(len(which), np.int64), _MEAN_ALONE)

    def _rows(self, polynomials: Balls, which: Array, picks: Array, readings: Readings) -> Rows:
        table = self.table
        tables = table.times, table.symbols, self._lookup
        return Rows(*_read(polynomials, which, picks, readings, *tables))

    @cached_property
    def _readings(self) -> Readings:
        count = self.table.count_up_to(2 * self.table.shape.order - 1)
        monomials = np.append(np.zeros(_FIRST_PRODUCT, np.int64), np.arange(count).repeat(2))
        weights = np.append([1, np.sqrt(2), -1j * np.sqrt(2)], np.tile([1, -1j], count))
        found = [(np.ones(len(weights), np.int64), monomials, weights)]
        found += [self._block(basis) for bases in self.bases for basis in bases]
        counts, monomials, weights = map(np.concatenate, zip(*found, strict=True))
        return Readings(starts_of(counts), monomials, weights)

    def _basis(self, charge: int, degree: int) -> tuple[Array, Array, bool]:
        table = self.table
        monomials = table.with_charge(charge, degree)
        if charge and table.shape.complex_count:
            return monomials, np.eye(len(monomials), dtype=complex), True
        members, weights = real_parts(table, monomials)
        transform = np.zeros((len(members), len(monomials)), dtype=complex)
        rows = np.arange(len(members))
        transform[rows, np.searchsorted(monomials, members)] += weights
        transform[rows, np.searchsorted(monomials, table.conjugate[members])] += weights.conj()
        return monomials, transform / np.linalg.norm(transform, axis=1)[:, None], False

    def _block(self, basis: Basis) -> tuple[Array, Array, Array]:
        transform = basis.transform
        members = np.argsort(transform == 0, axis=1, kind="stable")[:, :2]  # two at most
        weights, monomials = np.take_along_axis(transform, members, 1), basis.monomials[members]
        i, j, scale = packing(len(transform), basis.hermitian)
        products = scale[:, None, None] * weights[i][:, :, None] * weights[j][:, None, :].conj()
        entry, left, right = np.nonzero(products)
        conjugates = self.table.conjugate[monomials[j[entry], right]]
        return (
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


@kernel
def _read(
    polynomials: Balls,
    which: Array,
    picks: Array,
    readings: Readings,
    times: Array,
    symbols: Array,
    lookup: Array,
) -> tuple[Array, Array, Array]:
    total, seen = np.zeros(len(lookup)), np.full(len(lookup), -1, np.int64)
    touched = np.empty(len(lookup), np.int64)
    starts = np.zeros(len(which) + 1, np.int64)
    columns, values = np.empty(256, np.int32), np.empty(256)
    filled = 0
    for row, polynomial in enumerate(which):
        count, top = 0, 0.0
        for pair in range(readings.starts[picks[row]], readings.starts[picks[row] + 1]):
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
        if filled + count > len(values):
            columns, values = grown(columns, filled + count), grown(values, filled + count)
        for k in range(count):
            if abs(total[touched[k]]) > 1e-15 * top:
                columns[filled], values[filled] = touched[k], total[touched[k]]
                filled += 1
        starts[row + 1] = filled
    return starts, columns[:filled].copy(), values[:filled].copy()
