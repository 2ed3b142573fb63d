"""Ranges that follow from the constraints, and problems where nothing can be proved."""

import math
from fractions import Fraction

import numpy as np
import pytest

from minsparse.polynomial import minimize, variables
from minsparse.polynomial.expression import variables_in
from minsparse.polynomial.ranges import implied_ranges

x, y, z = variables("x y z")
DIAMOND = [1 - x - y, 1 - x + y, 1 + x - y, 1 + x + y]
GLOPTIPOLY = [
    24
    - 20 * x
    + 9 * y
    - 13 * z
    + 4 * x**2
    - 4 * x * y
    + 4 * x * z
    + 2 * y**2
    - 2 * y * z
    + 2 * z**2,
    *(4 - x - y - z, 6 - 3 * y - z, x, 2 - x, y, z, 3 - z),
]


def ranges_of(constraints):
    return implied_ranges(sorted(set().union(*map(variables_in, constraints))), constraints)


@pytest.mark.parametrize(
    "constraints, wanted",
    [
        ([x + 5, -3 - x], [(-5, -3)]),
        ([4 - (x - 1) ** 2 - (y + 3) ** 2], [(-1, 3), (-5, -1)]),
        ([3 - x**2 - x * y - y**2], [(-2, 2), (-2, 2)]),
        ([1 - x**4 - y**4], [(-1, 1), (-1, 1)]),
        ([z - y, y - x, x, 7 - z], [(0, 7)] * 3),
        (DIAMOND, [(-1, 1), (-1, 1)]),
        ([x, y - 2, 4 - y, 1 - x * y], [(0, 0.5), (2, 4)]),
        ([y - x**2, 4 - y], [(-2, 2), (0, 4)]),
        ([x**2 - 1, y - x], [(-math.inf, math.inf)] * 2),
        (GLOPTIPOLY, [(0, 2), (0, 2), (0, 3)]),
    ],
)
def test_known_ranges(constraints, wanted):
    np.testing.assert_allclose(ranges_of(constraints), wanted, atol=1e-9)


def test_ends_are_rounded_outwards():
    ((low, high),) = ranges_of([1 - 3 * x, 3 * x + 1])
    assert Fraction(low) < Fraction(-1, 3) and Fraction(1, 3) < Fraction(high)
    for square in range(2, 30):
        ((_, high),) = ranges_of([square - x**2])
        assert Fraction(high) ** 2 >= square


def random_polynomial(rng, degree):
    factors = [rng.choice([x, y, z, 1], degree) for _ in range(rng.integers(1, 5))]
    return sum(int(rng.integers(-3, 4)) * math.prod(own) for own in factors) + 0 * x


@pytest.mark.parametrize("seed", range(4))
def test_a_feasible_point_is_within_the_ranges(seed):
    rng, finite = np.random.default_rng(seed), 0
    for _ in range(40):
        point = dict(zip("xyz", rng.integers(-4, 5, 3).tolist(), strict=True))
        drawn = [random_polynomial(rng, rng.integers(1, 4)) for _ in range(5)]
        drawn.append(random_polynomial(rng, 2) - 4 * (x**2 + y**2 + z**2) ** int(rng.integers(3)))
        constraints = [g - g(point) + int(rng.integers(2)) for g in drawn if g.degree]
        listed = sorted(variables_in(x + y + z))
        for value, (low, high) in zip(
            point.values(), implied_ranges(listed, constraints), strict=True
        ):
            assert low <= value <= high
            finite += math.isfinite(high - low)
    assert finite > 40


@pytest.mark.parametrize(
    "objective, inequalities, order, minimum",
    [
        (2 - x**2, [x + 1, 1 - x], None, 1),
        (x * y, [x + 1, 1 - x, y + 1, 1 - y], None, -1),
        (x + 2 * y, DIAMOND, None, -2),
        (x**3 + y, [1 - (x - 1) ** 2 - y**2, y], None, 0),
        (-2 * x + y - z, GLOPTIPOLY, 4, -4),
    ],
)
def test_constraints_serve_as_bounds(objective, inequalities, order, minimum):
    found = minimize(objective, inequalities, order=order)
    assert found.status == "optimal"
    assert minimum - 1e-4 < found.lower_bound <= minimum


def test_an_empty_range_proves_infeasibility():
    found = minimize(x * y, [x - 1, y - x, -y])
    assert (found.status, found.lower_bound) == ("infeasible", math.inf)


@pytest.mark.parametrize(
    "objective, inequalities",
    [
        (x * y, []),
        (-(x**2), [x]),
        (x**3, [1 - x]),
        (x * y * z, [x + y]),
        (1e40 * x - y**4, [x * y]),
    ],
)
def test_a_problem_without_a_minimum_has_no_bound(objective, inequalities):
    found = minimize(objective, inequalities)
    assert (found.status, found.lower_bound) == ("no bound", -math.inf)
