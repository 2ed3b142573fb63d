"""Polynomials whose coefficients are balls: a midpoint and a radius that holds the true value.

Every rounding error made here is added to the radius. docs/certificate.md has the argument.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from minsparse.compiled import helper, kernel

Array = NDArray[Any]

ROUNDOFF = 2.0**-53
UNDERFLOW = 1e-290
# Radii are sums of fewer than 2**30 non-negative terms, themselves rounded to nearest.
INFLATE = 1 + 2.0**-20


class Balls(NamedTuple):
    """Polynomials as compressed rows over the monomials of one set."""

    starts: Array
    monomials: Array
    mid: Array
    radius: Array


class Terms(NamedTuple):
    """Rows, each a sum of terms: a coefficient, known up to `error`, times some factors.

    Factor 2k is polynomial k of another list, 2k + 1 its conjugate, and a negative one is padding.
    """

    starts: Array
    coefficients: Array
    errors: Array
    factors: Array

    def select(self, rows: Array) -> "Terms":
        terms, starts = gather_rows(self.starts, rows)
        factors = self.factors.take(terms, axis=0)
        return Terms(starts, self.coefficients[terms], self.errors[terms], factors)

    @property
    def owners(self) -> Array:
        """The row of each term."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


@kernel
def gather_rows(starts: Array, rows: Array) -> tuple[Array, Array]:
    """The positions of the entries of some compressed rows, and where each row then starts."""
    new_starts = np.zeros(len(rows) + 1, np.int64)
    for k, row in enumerate(rows):
        new_starts[k + 1] = new_starts[k] + starts[row + 1] - starts[row]
    positions = np.empty(new_starts[-1], np.int64)
    for k, row in enumerate(rows):
        for step in range(new_starts[k + 1] - new_starts[k]):
            positions[new_starts[k] + step] = starts[row] + step
    return positions, new_starts


def stack(lists: list[Balls]) -> Balls:
    starts, offset = [np.zeros(1, np.int64)], 0
    for balls in lists:
        starts.append(balls.starts[1:] + offset)
        offset += len(balls.mid)
    columns = [np.concatenate(column) for column in list(zip(*lists, strict=True))[1:]]
    return Balls(np.concatenate(starts), *columns)


@kernel
def product_bounds(sizes: Array, rows: Array) -> Array:
    """For each row, the product of its `sizes`; never lost to underflow, but not yet inflated."""
    products = np.ones(len(rows))
    for k in range(len(rows)):
        for slot in range(rows.shape[1]):
            products[k] = products[k] * (sizes[rows[k, slot]] + UNDERFLOW) + UNDERFLOW
    return products


@helper
def size_of(z: complex) -> float:
    """At least the modulus."""
    return abs(z.real) + abs(z.imag)


@helper
def _times(a: complex, a_radius: float, b: complex, b_radius: float) -> tuple[complex, float]:
    # ROUNDOFF comes last: times one tiny factor, it could underflow before a huge one counts.
    rounding = 3 * ROUNDOFF * (size_of(a) * size_of(b)) + UNDERFLOW
    return a * b, size_of(a) * b_radius + a_radius * (size_of(b) + b_radius) + rounding


@helper
def _add(mid: Array, radius: Array, at: int, value: complex, spread: float) -> None:
    mid[at] += value
    radius[at] += spread + ROUNDOFF * size_of(mid[at])


@helper(allocates=True)
def grown(array: Array, size: int) -> Array:
    if size <= len(array):
        return array
    larger = np.empty(2 * size, array.dtype)
    for k in range(len(array)):
        larger[k] = array[k]
    return larger


@kernel
def sum_products(
    terms: Terms, real: Array, of: Balls, times: Array, symbols: Array, conjugate: Array
) -> Balls:
    """Multiply out each row of `terms`, and take the real part of the rows marked `real`."""
    count, width = symbols.shape
    # Three accumulators: two for a term's running product in turn, one for the row's sum.
    # An entry is in use when its radius is positive.
    mid, radius = np.zeros(3 * count, np.complex128), np.zeros(3 * count)
    used = np.empty(3 * count, np.int64)
    starts = np.zeros(len(terms.starts), np.int64)
    out_monomials, out_mid = np.empty(64, np.int64), np.empty(64, np.complex128)
    out_radius = np.empty(64)
    total = 2 * count
    for row in range(len(terms.starts) - 1):
        summed = 0
        for term in range(terms.starts[row], terms.starts[row + 1]):
            here, filled = 0, 1
            used[0], mid[0], radius[0] = 0, terms.coefficients[term], terms.errors[term]
            for slot in range(terms.factors.shape[1]):
                factor = terms.factors[term, slot]
                if factor < 0:
                    continue
                there, reached = count - here, 0
                for k in range(filled):
                    left = used[here + k]
                    a, a_radius = mid[here + left], radius[here + left] * INFLATE
                    mid[here + left], radius[here + left] = 0, 0
                    for entry in range(of.starts[factor // 2], of.starts[factor // 2 + 1]):
                        right, b = of.monomials[entry], of.mid[entry]
                        if factor % 2:
                            right, b = conjugate[right], b.conjugate()
                        at = left
                        for position in range(width - 1, -1, -1):
                            if symbols[right, position] == 0:
                                break
                            if at >= len(times):
                                raise ValueError("a product's degree is above the set's")
                            at = times[at, symbols[right, position]]
                        if radius[there + at] == 0:
                            used[there + reached] = at
                            reached += 1
                        value, spread = _times(a, a_radius, b, of.radius[entry])
                        _add(mid, radius, there + at, value, spread)
                here, filled = there, reached
            for k in range(filled):
                at = used[here + k]
                value, spread = mid[here + at], radius[here + at] * INFLATE + UNDERFLOW
                mid[here + at], radius[here + at] = 0, 0
                if real[row]:
                    value, spread = value * 0.5, spread * 0.5
                for _ in range(2 if real[row] else 1):
                    if radius[total + at] == 0:
                        used[total + summed] = at
                        summed += 1
                    _add(mid, radius, total + at, value, spread)
                    at, value = conjugate[at], value.conjugate()
        end = starts[row + 1] = starts[row] + summed
        if end > len(out_mid):
            out_monomials, out_mid = grown(out_monomials, end), grown(out_mid, end)
            out_radius = grown(out_radius, end)
        for k in range(summed):
            at, out = used[total + k], starts[row] + k
            out_monomials[out], out_mid[out] = at, mid[total + at]
            out_radius[out] = radius[total + at] * INFLATE
            mid[total + at], radius[total + at] = 0, 0
    end = starts[-1]
    return Balls(starts, out_monomials[:end], out_mid[:end], out_radius[:end])


@kernel
def invert_coordinates(matrices: Array, complex_count: int) -> Balls:
    """For each matrix, the variables x as polynomials in u = matrix @ (1, x), by substitution."""
    count, width = matrices.shape[1], matrices.shape[2]
    mid, radius = np.zeros(width * width, np.complex128), np.zeros(width * width)
    mid[0] = 1  # row 0 is the constant
    starts = np.zeros(len(matrices) * count + 1, np.int64)
    room = len(matrices) * count * (count + 3) // 2
    monomials, out_mid = np.empty(room, np.int64), np.empty(room, np.complex128)
    out_radius, filled = np.empty(room), 0
    for which in range(len(matrices)):
        for k in range(1, width):
            row = k * width
            for at in range(k):
                mid[row + at], radius[row + at] = 0, 0
            mid[row + k], radius[row + k] = 1, 0
            for j in range(k):
                weight = matrices[which, k - 1, j]
                for at in range(j + 1 if weight != 0 else 0):
                    b, b_radius = mid[j * width + at], radius[j * width + at]
                    if b != 0 or b_radius != 0:
                        value, spread = _times(-weight, 0.0, b, b_radius)
                        _add(mid, radius, row + at, value, spread)
            inverse = 1 / matrices[which, k - 1, k].real
            error = 2 * ROUNDOFF * abs(inverse)
            for at in range(k + 1):
                a, a_radius = mid[row + at], radius[row + at]
                if a != 0 or a_radius != 0:
                    value, spread = _times(a, a_radius, complex(inverse), error)
                    mid[row + at], radius[row + at] = value, spread * INFLATE
                    monomials[filled] = at if at <= complex_count else at + complex_count
                    out_mid[filled], out_radius[filled] = value, spread * INFLATE
                    filled += 1
            starts[which * count + k] = filled
    return Balls(starts, monomials[:filled], out_mid[:filled], out_radius[:filled])


@kernel(allocates=False)
def _drop_noise(balls: Balls) -> int:
    """Drop, in place, coefficients that rounding alone can explain. The checker never does."""
    filled = first = 0
    for row in range(1, len(balls.starts)):
        for entry in range(first, balls.starts[row]):
            if size_of(balls.mid[entry]) > 2 * balls.radius[entry]:
                balls.monomials[filled] = balls.monomials[entry]
                balls.mid[filled], balls.radius[filled] = balls.mid[entry], balls.radius[entry]
                filled += 1
        first, balls.starts[row] = balls.starts[row], filled
    return filled


def without_noise(balls: Balls) -> Balls:
    """Consumes its argument."""
    count = _drop_noise(balls)
    return Balls(balls.starts, balls.monomials[:count], balls.mid[:count], balls.radius[:count])
