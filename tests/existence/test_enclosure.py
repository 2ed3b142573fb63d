"""Each bound on rounding, against fractions."""

import math
from fractions import Fraction

import numpy as np
import pytest
from exact_grid import Exact, turned
from scipy import sparse

from minsparse.existence.enclosure import INFLATE, Enclosure, Sums, joined, reciprocal, rotation
from minsparse.existence.singular import expands


def assert_encloses(found, truths, t=()):
    for k, truth in enumerate(truths):
        error = truth - Exact.of(found.high[k], found.low[k])
        for slope, column in zip(found.slopes[:, k], found.columns[:, k], strict=True):
            error -= Exact.of(slope) * Exact.of(t[column])
        assert error.square <= Fraction(INFLATE * found.rest[k]) ** 2
        assert abs(found.slopes[:, k]).sum() <= INFLATE * found.span[k]


def spread(rng, count, decades):
    return rng.standard_normal(count) * 10.0 ** rng.uniform(-decades, decades, count)


@pytest.mark.parametrize("radius", [0, 1e-20, 1e-10, 1])
@pytest.mark.parametrize("decades", [0, 5, 70])
def test_sums_and_products_hold_the_exact_values(radius, decades):
    rng, count = np.random.default_rng(decades), 120
    high = spread(rng, count, decades)
    low, reach = high * rng.uniform(-1e-16, 1e-16, count), radius * abs(high)
    t = rng.choice([-1.0, 1.0], count)  # the corners of the box round the ball
    x = Enclosure.unknowns(high, low, reach)
    exact = np.array([Exact.of(*own) for own in zip(high, low, reach * t, strict=True)])
    z = x[:60] + x[60:].times_i()
    truth = exact[:60] + np.array([Exact(0, own.re) for own in exact[60:]])
    a, b, exact_a, exact_b = z[:30], z[30:], truth[:30], truth[30:]
    assert_encloses(a * b, exact_a * exact_b, t)
    assert_encloses(a - b, exact_a - exact_b, t)
    assert_encloses(x[:30] * b, exact[:30] * exact_b, t)
    assert_encloses((a + b) * a - b * a, exact_a * exact_a, t)
    assert_encloses((a * b).squared_modulus(), [Exact(c.square) for c in exact_a * exact_b], t)
    assert_encloses(joined([x[:2], a * b]), [*exact[:2], *(exact_a * exact_b)], t)


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_one_product_of_exact_pairs_pays_for_its_own_rounding(imaginary):
    rng = np.random.default_rng(0)
    high = spread(rng, 400, 1) + imaginary * spread(rng, 400, 1)
    x = Enclosure.unknowns(high, high * rng.uniform(-1e-16, 1e-16, 400), None)
    exact = np.array([Exact.of(*own) for own in zip(x.high, x.low, strict=True)])
    assert_encloses(x[:200] * x[200:], exact[:200] * exact[200:])


def test_a_product_that_underflows_is_still_enclosed():
    values = spread(np.random.default_rng(0), 50, 8) * 1e-158
    x = Enclosure.exactly(values)
    assert_encloses(x * x, [Exact.of(own) * Exact.of(own) for own in values])


def test_reciprocals_and_rotations_are_right_to_thirty_digits():
    rng = np.random.default_rng(0)
    values = spread(rng, 50, 9) + 1j * spread(rng, 50, 9)
    assert_encloses(found := reciprocal(values), [Exact.of(own).inverse() for own in values])
    assert (found.rest < 1e-29 * abs(found.high)).all()
    angles = np.array([0, 1e-300, math.pi, -math.pi / 2, 1, 40.5, *rng.uniform(-7, 7, 10)])
    assert_encloses(rotation(angles), [turned(own) for own in angles])
    assert np.isnan(rotation(np.array([1e10, np.inf])).high).all()


@pytest.mark.parametrize("seed", range(3))
def test_long_sums_that_cancel_keep_their_digits(seed):
    rng = np.random.default_rng(seed)
    high = np.outer([1, -1], spread(rng, 200, 6)).ravel()
    low, rows = high * rng.uniform(-1e-16, 1e-16, 400), np.tile(rng.integers(0, 4, 200), 2)
    rows[-1] = 4  # so that one sum does not cancel
    sums = Sums([(rows, Enclosure.unknowns(high, low, None))], 5)
    for k in range(5):
        truth = Exact.of(*high[rows == k], *low[rows == k]).re
        assert abs(truth - Fraction(sums.value[k])) <= sums.rest[k]
        assert truth <= sums.highest()[k]
        assert sums.rest[k] < 1e-26 * abs(high).sum() + 2e-16 * abs(truth)


def test_a_sum_whose_size_overflows_has_no_bound():
    terms = Enclosure.exactly(np.array([1e308, 1.0, -1e308]))
    with np.errstate(all="ignore"):
        assert np.isnan(Sums([(np.zeros(3, int), terms)], 1).highest()).all()


def exactly_expands(matrix):
    rows = np.array([[Fraction(own) for own in row] for row in matrix])
    rest = rows @ rows.T - np.eye(len(rows), dtype=int)
    while len(rest) and rest[0, 0] > 0:
        rest = rest[1:, 1:] - np.outer(rest[1:, 0], rest[0, 1:]) / rest[0, 0]
    return not len(rest)


def test_a_singular_value_below_one_is_never_passed():
    """With the others near 1e8, rounding moves the least eigenvalue by about as much as it is."""
    rng = np.random.default_rng(0)
    for largest in np.repeat([2, 1e7, 1e8, 1e9, 1e11], 12):
        left, right = (np.linalg.qr(rng.standard_normal((size, 4)))[0] for size in (4, 6))
        matrix = left * [rng.uniform(0, 0.99), *rng.uniform(0.5, 1, 3) * largest] @ right.T
        assert not exactly_expands(matrix)
        assert not expands(sparse.csr_array(matrix))


def test_rounding_is_paid_for_in_the_row_where_it_arises():
    """The factors come in another order than the rows, whose sizes differ widely."""
    matrix = np.diag([1e9, 3.0, 3.0, 3.0, 1e9, 3.0])
    matrix[0, 1:], matrix[4, 5] = 1e8, 1e8
    assert exactly_expands(matrix) and expands(sparse.csr_array(matrix))
    pair = np.array([[1e7, 0, 0], [1e7, 3.0, 0], [0, 1.0, 3.0]])  # the first shift is too large
    assert exactly_expands(pair) and expands(sparse.csr_array(pair))
    assert not expands(sparse.csr_array(np.array([[5.0, 0], [0, 0]])))
