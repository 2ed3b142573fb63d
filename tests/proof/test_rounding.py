"""Each allowance for rounding, against exact fractions, where no other allowance covers for it."""

import math
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from minsparse.algebra import balls
from minsparse.algebra import frame as frames
from minsparse.algebra.balls import Balls, Terms, invert_coordinates
from minsparse.algebra.frame import Frame, multiply_out
from minsparse.algebra.monomials import Shape, monomials_of
from minsparse.algebra.problem import Kind, ProblemBuilder, Sense
from minsparse.model import cuts
from minsparse.proof import check, gram

TABLE = monomials_of(Shape(0, 0, 1, 1))
DRAWS = np.random.default_rng(0).uniform(0.5, 2, (200, 4)).tolist()
NONE = np.zeros(0, np.int64)


def real_problem(reaches, finish=lambda builder, forms: None):
    builder = ProblemBuilder()
    finish(builder, [builder.form([(1, builder.variable(Kind.EVEN, r))]) for r in reaches])
    return builder.build()


def holds(mid, radius, value):
    return abs(Fraction(mid.real) - value) <= Fraction(radius)


def constants(mids, radii):
    count = len(mids)
    return Balls(
        np.arange(count + 1),
        np.zeros(count, np.int64),
        np.array(mids, complex),
        np.array(radii, float),
    )


def summed(coefficients, factors, of):
    count = len(coefficients)
    terms = Terms(
        np.array([0, count]), np.array(coefficients, complex), np.zeros(count), np.array(factors)
    )
    total = multiply_out(TABLE, terms, np.zeros(1, bool), of)
    return total.mid[0], total.radius[0]


def test_a_coefficient_holds_the_value_of_its_formula():
    for r, x, ratio, _ in DRAWS:
        conductance = (1 / complex(r, x)).real / ratio**2
        exact = Fraction(r) / (Fraction(r) ** 2 + Fraction(x) ** 2) / Fraction(ratio) ** 2
        builder = ProblemBuilder()
        builder.form([], [(conductance, builder.variable(Kind.EVEN, 1))])
        builder.add_cost([(conductance, (0,))])
        problem = builder.build()
        for terms in (problem.forms, problem.polynomials):
            assert holds(terms.coefficients[0], terms.errors[0], exact)


def test_a_sum_keeps_what_it_rounds_away():
    parts = [1, 1e-17, -1]
    assert holds(*summed(parts, [[-1]] * 3, constants([1], [0])), sum(map(Fraction, parts)))


def test_a_product_keeps_its_rounding():
    for a, b, _, _ in DRAWS:
        assert holds(*balls._times(complex(a), 0.0, complex(b), 0.0), Fraction(a) * Fraction(b))


def test_a_product_that_underflows_is_not_zero():
    found = summed([1e-200], [[0, 2]], constants([1e-200, 1e300], [0, 0]))
    assert holds(*found, Fraction(1e-200) ** 2 * Fraction(1e300))


def test_radii_are_rounded_up():
    for a, b, _, _ in DRAWS:
        assert holds(*summed([a], [[0]], constants([0], [b])), Fraction(a) * Fraction(b))


def test_an_inverse_holds_the_exact_quotient():
    for shift, scale, _, _ in DRAWS:
        inverse = invert_coordinates(np.array([[shift, scale]], complex), 0)
        assert holds(inverse.mid[0], inverse.radius[0], -Fraction(shift) / Fraction(scale))


def test_reaches_and_the_ceiling_are_rounded_up():
    for a, b, c, d in DRAWS:
        exact = Fraction(a) + Fraction(b) * Fraction(c)
        problem = real_problem([c])
        frame = Frame.of(problem, np.arange(1), np.array([[a, b]]))
        assert Fraction(frame.symbol_reach(problem)[1]) >= exact

        reach, sizes = np.array([1, 1e9]), np.array([a, d])
        frames._narrow(reach, np.array([0, 2]), np.arange(2), sizes, np.zeros(2), np.array([b]))
        assert Fraction(reach[1]) >= (Fraction(a) + Fraction(b)) / Fraction(d)

        cost = Terms(
            np.array([0, 2]), np.array([a, b], complex), np.zeros(2), np.array([[-1], [0]])
        )
        exactly = SimpleNamespace(polynomials=cost, forms=problem.forms, reach=problem.reach)
        assert Fraction(check.cost_ceiling(exactly)) >= exact


def test_taking_off_a_gram_matrix_keeps_its_rounding():
    for a, b, _, _ in DRAWS:
        mid, radius, entries = np.array([a + 0j]), np.zeros(1), np.zeros((1, 1), np.int64)
        gram._subtract(mid, radius, np.zeros(1), entries, np.array([[b * 1e-9 + 0j]]))
        assert holds(mid[0], radius[0], Fraction(a) - Fraction(b * 1e-9))


def deficit(matrix, residual, shares):
    size = len(matrix)
    entries = np.arange(size * size).reshape(size, size)
    mid, shares = np.array(residual, complex).ravel(), np.full(size * size, float(shares))
    return gram._deficit(mid, 0 * shares, shares, entries, np.array(matrix, complex), np.ones(size))


def test_what_no_gram_matrix_absorbs_is_paid_for_in_full():
    table = monomials_of(Shape(0, 1, 0, 5))
    grams = [np.eye(len(basis), dtype=complex) for basis in table.gram_bases]
    for c, reach, _, _ in DRAWS:
        mid = np.zeros(len(table), complex)
        mid[::2], mid[9] = 1, 1e9 * c  # the even powers are the Gram matrices' own squares
        polynomial = Balls(np.array([0, len(mid)]), np.arange(len(mid)), mid, np.zeros(len(mid)))
        floor = gram.polynomial_floor(table, polynomial, grams, np.array([1, reach + 9]))
        assert Fraction(floor) <= -Fraction(1e9 * c) * Fraction(reach + 9) ** 9


def test_a_share_of_the_residual_keeps_its_rounding():
    for a in (sign * own[0] for own in DRAWS for sign in (-1, 1)):
        share = (np.array([a * 1e9 + 0j]) / 3)[0].real
        exact = Fraction(a * 1e9) / 3 - Fraction(share)
        assert Fraction(deficit([[-share]], [[a * 1e9]], 3)) >= -exact


def test_a_cholesky_factor_in_floats_is_no_proof():
    fooled = 0
    for a, b, _, _ in DRAWS:
        c = math.nextafter((b / math.sqrt(a)) ** 2, math.inf)  # the last pivot comes out positive
        if Fraction(a) * Fraction(c) < Fraction(b) ** 2:
            fooled += 1
            matrix = np.array([[a, b], [b, c]], complex)
            assert not gram._is_positive(matrix, np.zeros((2, 2)), np.ones(2), 0.0)
    assert fooled


def test_the_sets_floors_are_summed_downwards(monkeypatch):
    monkeypatch.setattr(check, "set_floors", lambda problem, certificate: [1.0, -1e-20])
    assert check.proven_bound(None, None) < 1


@pytest.mark.parametrize("scale", [1, 1e-20])
def test_a_disc_costs_at_least_the_modulus_of_its_multiplier(scale, monkeypatch):
    problem = real_problem([1], lambda builder, forms: builder.require(Sense.DISC, forms[0]))
    frame, one = Frame.of(problem, np.arange(1), np.array([[0, 1]])), np.ones(1, np.int64)
    for a, b, _, _ in DRAWS:
        floor, z = abs(complex(a, b)), scale * complex(a, b)
        monkeypatch.setattr(check, "polynomial_floor", lambda *_, floor=floor: floor)
        proof = SimpleNamespace(order=1, constraints=one, monomials=one - 1, grams=[])
        proof.starts, proof.coefficients = np.arange(2), np.array([z])
        found = check._set_floor(problem, proof, frame, NONE, np.zeros(0), [])
        paid = Fraction(floor) - Fraction(found)
        assert paid > 0 and paid**2 >= Fraction(z.real) ** 2 + Fraction(z.imag) ** 2


def turned(length, angle):
    """The real and imaginary parts of length * exp(i angle), to 1e-40."""
    terms = [
        length * Fraction(angle) ** k / math.factorial(k) * (-1) ** (k // 2) for k in range(60)
    ]
    return sum(terms[::2]), sum(terms[1::2])


def value_of(cut, *values):
    """Exactly, where the factor k has the real and imaginary parts values[k]."""
    parts = [(complex(c), values[factors[0]] if factors else (1, 0)) for c, factors in cut]
    return sum(Fraction(c.real) * real - Fraction(c.imag) * imag for c, (real, imag) in parts)


FIRST, SECOND, THIRD = ([(1.0, (k,))] for k in range(3))


@pytest.mark.parametrize("make, width", [(cuts.angle_limits, 3.2), (cuts.arc_hull, 0.1)])
def test_a_cut_holds_exactly_at_the_end_of_its_arc(make, width):
    for low, more, a, b in DRAWS[:20]:
        arc, ends = (-low, width + more - low), [(SECOND, (0.4, a)), (THIRD, (0.4, b))]
        a, b = Fraction(a), Fraction(b)
        for cut in make(FIRST, arc, ends):
            assert value_of(cut, turned(a * b, -low), (a**2, 0), (b**2, 0)) >= 0


def test_a_cut_on_the_injected_current_holds_exactly_at_a_corner():
    for p, q, low, more in DRAWS:
        box, square = [(-more, p), (-more, q)], Fraction(low) ** 2
        p, q = Fraction(p), Fraction(q)
        cut = cuts.injection_limit(FIRST, SECOND, THIRD, box, (low, 2.5))[0]
        assert value_of(cut, ((p**2 + q**2) / square, 0), (square, 0), (p, q)) >= 0
