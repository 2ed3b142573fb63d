"""Ball arithmetic against exact fractions."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pytest

from minsparse import InputError
from minsparse.algebra.balls import (
    INFLATE,
    Balls,
    Terms,
    invert_coordinates,
    product_bounds,
    sum_products,
)
from minsparse.algebra.monomials import Monomials, Shape, monomials_of

# One complex variable, its conjugate and two real ones.
TABLE = monomials_of(Shape(1, 1, 1, 2))
MIRROR = {1: 2, 2: 1, 3: 3, 4: 4}


@dataclass(frozen=True)
class Exact:
    real: Fraction = Fraction(0)
    imag: Fraction = Fraction(0)

    def __add__(self, other):
        return Exact(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other):
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Exact(a * c - b * d, a * d + b * c)


def multiply_out(table, terms, real, of):
    return sum_products(terms, real, of, table.times, table.symbols, table.conjugate)


def exact(z):
    return Exact(Fraction(complex(z).real), Fraction(complex(z).imag))


def on_the_edge(mid, radius, rng):
    return exact(mid) + exact(radius) * exact(rng.choice([1, -1, 1j, -1j]))


def symbols_of(monomial):
    return tuple(int(s) for s in TABLE.symbols[monomial] if s)


def collected(pairs):
    total = {}
    for symbols, value in pairs:
        key = tuple(sorted(symbols))
        total[key] = total.get(key, Exact()) + value
    return list(total.items())


def conjugated(pairs):
    return [(tuple(MIRROR[s] for s in key), Exact(z.real, -z.imag)) for key, z in pairs]


def assert_encloses(balls, row, pairs):
    entries = range(*balls.starts[row : row + 2])
    found = {symbols_of(balls.monomials[k]): (balls.mid[k], balls.radius[k]) for k in entries}
    assert len(found) == len(entries)
    for key, value in collected(pairs):
        mid, radius = found.get(key, (0, 0))
        miss = value + exact(-mid)
        assert miss.real**2 + miss.imag**2 <= Fraction(radius) ** 2


def numbers(rng, size, decades):
    scale = 10.0 ** rng.uniform(*decades, size)
    return (rng.normal(size=size) + 1j * rng.normal(size=size)) * scale


@pytest.mark.parametrize("decades", [(0, 0), (-12, 12), (-320, 50)])
@pytest.mark.parametrize("blur", [0, 1e-3])
def test_sums_of_products_hold_the_exact_result(decades, blur):
    rng = np.random.default_rng(1)
    for _ in range(12):
        mid, coefficients = numbers(rng, 12, decades), numbers(rng, 6, decades)
        of = Balls(np.arange(0, 13, 3), rng.integers(0, 5, 12), mid, blur * abs(mid))
        factors = rng.integers(-1, 8, (6, 4))
        terms = Terms(np.array([0, 3, 6]), coefficients, blur * abs(coefficients), factors)
        result = multiply_out(TABLE, terms, np.array([False, True]), of)

        true = [(symbols_of(m), on_the_edge(z, r, rng)) for m, z, r in zip(*of[1:], strict=True)]
        rows = [[], []]
        for k in range(6):
            term = [((), on_the_edge(coefficients[k], terms.errors[k], rng))]
            for factor in factors[k][factors[k] >= 0]:
                right = true[factor // 2 * 3 :][:3]
                right = conjugated(right) if factor % 2 else right
                term = collected((a + b, x * y) for a, x in term for b, y in right)
            rows[k // 3] += term
        assert_encloses(result, 0, rows[0])
        assert_encloses(result, 1, [(m, z * exact(0.5)) for m, z in rows[1] + conjugated(rows[1])])
        if decades == (0, 0) and not blur:
            assert result.radius.max() < 1e-13 * abs(result.mid).max()


def test_rounding_of_a_huge_number_times_a_subnormal_one_is_kept():
    huge, tiny = 1e200 / 3, 1e-310
    of = Balls(np.array([0, 1]), np.array([0]), np.array([tiny + 0j]), np.zeros(1))
    terms = Terms(np.array([0, 1]), np.array([huge + 0j]), np.zeros(1), np.array([[0]]))
    result = multiply_out(TABLE, terms, np.array([False]), of)
    assert result.radius[0] >= abs(result.mid[0]) * 4 * 2.0**-53
    assert_encloses(result, 0, [((), exact(huge) * exact(tiny))])


@pytest.mark.parametrize("decades", [(0, 0), (-8, 8), (-60, 60)])
def test_inverse_coordinates_hold_the_exact_inverse(decades):
    rng = np.random.default_rng(2)
    matrices = np.tril(numbers(rng, (30, 3, 4), decades), 1)
    matrices[:, [0, 1, 2], [1, 2, 3]] = np.diagonal(matrices, 1, 1, 2).real
    inverse = invert_coordinates(matrices, 1)
    for which, matrix in enumerate(matrices):
        rows = [[((), exact(1))]]
        for k, symbol in enumerate((1, 3, 4)):
            rest = [(m, z * exact(-matrix[k, j])) for j in range(k + 1) for m, z in rows[j]]
            scale = Exact(1 / Fraction(matrix[k, k + 1].real))
            rows.append([(m, z * scale) for m, z in [((symbol,), exact(1)), *rest]])
            assert_encloses(inverse, 3 * which + k, rows[-1])


def test_a_product_of_reaches_survives_underflow():
    sizes = np.array([1e-200, 1e200])
    assert product_bounds(sizes, np.array([[0, 0, 1, 1]]))[0] * INFLATE >= 1


def test_a_product_above_the_order_is_refused():
    of = Balls(np.array([0, 1]), np.array([1]), np.ones(1, complex), np.zeros(1))
    terms = Terms(np.array([0, 1]), np.ones(1, complex), np.zeros(1), np.zeros((1, 5), np.int64))
    with pytest.raises(ValueError, match="degree"):
        multiply_out(TABLE, terms, np.array([False]), of)


def test_the_highest_order_still_multiplies_rightly():
    table = Monomials(Shape(0, 0, 1, 31))
    assert table.times[:, 1].tolist() == list(range(1, 63))


@pytest.mark.parametrize("shape", [(0, 0, 1, 0), (0, 0, 1, 32), (0, 0, 2, 20), (50, 0, 0, 2)])
def test_tables_that_would_overflow_or_fill_memory_are_refused(shape):
    with pytest.raises(InputError, match="out of range"):
        Monomials(Shape(*shape))
