"""Each allowance for rounding, against exact fractions, where no other allowance covers for it."""

import math
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from minsparse.algebra import balls
from minsparse.algebra import frame as frames
from minsparse.algebra.balls import Balls, Terms, invert_coordinates, sum_products
from minsparse.algebra.frame import Batch
from minsparse.algebra.monomials import Shape, monomials_of
from minsparse.algebra.problem import Kind, ProblemBuilder, Sense
from minsparse.proof import check, gram
from minsparse.proof.certificate import Certificate

TABLE = monomials_of(Shape(0, 0, 1, 1))
DRAWS = np.random.default_rng(0).uniform(0.5, 2, (200, 4)).tolist()
ZERO, ONE = np.zeros(1, np.int64), np.ones(1, np.int64)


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
    total = sum_products(terms, np.zeros(1, bool), of, TABLE.times, TABLE.symbols, TABLE.conjugate)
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
        inverse = invert_coordinates(np.array([[[shift, scale]]], complex), 0)
        assert holds(inverse.mid[0], inverse.radius[0], -Fraction(shift) / Fraction(scale))


def test_reaches_and_the_ceiling_are_rounded_up():
    for a, b, c, d in DRAWS:
        exact = Fraction(a) + Fraction(b) * Fraction(c)
        problem = real_problem([c])
        batch = Batch(TABLE, ZERO, ZERO[None], np.array([[[a, b]]], complex))
        assert Fraction(batch.symbol_reach(problem)[0, 1]) >= exact

        reach, sizes = np.array([[1, 1e9]]), np.array([[a, d]])
        image = Balls(np.array([0, 2]), np.arange(2), sizes[0] + 0j, np.zeros(2))
        frames._narrow(reach, ZERO, image, sizes, np.array([b]))
        assert 1e9 > Fraction(reach[0, 1]) >= (Fraction(a) + Fraction(b)) / Fraction(d)

        cost = Terms(
            np.array([0, 2]), np.array([a, b], complex), np.zeros(2), np.array([[-1], [0]])
        )
        exactly = SimpleNamespace(polynomials=cost, forms=problem.forms, reach=problem.reach)
        assert Fraction(check.cost_ceiling(exactly)) >= exact


def floor_of(table, mid, grams, reach):
    polynomial = Balls(np.array([0, len(mid)]), np.arange(len(mid)), mid, np.zeros(len(mid)))
    return gram.polynomial_floors(table, polynomial, grams, ZERO, np.array([reach]))[0]


def test_taking_off_a_gram_matrix_keeps_its_rounding():
    """The constant and the loss are tested apart, since the last step rounds down once more."""
    bases, shares = TABLE.gram_bases, np.bincount(TABLE.gram_entries).astype(float)
    layout = bases.starts, bases.items, TABLE.gram_entries, TABLE.symbols
    for a, b, _, _ in DRAWS:
        polynomial = Balls(np.array([0, 2]), np.array([0, 2]), np.array([a, 1 + 0j]), np.zeros(2))
        grams = np.array([b * 1e-9, 0, 1], complex)
        found = gram._floors(polynomial, grams, ZERO, np.ones((1, 2)), shares, *layout)
        assert holds(found[0][0], found[1][0], Fraction(a) - Fraction(b * 1e-9))


def deficit(matrix, residual, shares):
    size = len(matrix)
    entries, matrix = np.arange(size * size), np.array(matrix, complex).ravel()
    mid, shares = np.array(residual, complex).ravel(), np.full(size * size, float(shares))
    return gram._deficit(mid, 0 * shares, shares, entries, matrix, np.ones(size))


def test_what_no_gram_matrix_absorbs_is_paid_for_in_full():
    table = monomials_of(Shape(0, 1, 0, 5))
    grams = np.concatenate([np.eye(n)[np.tril_indices(n)] for n in table.gram_bases.lengths]) + 0j
    for c, reach, _, _ in DRAWS:
        mid = np.zeros(len(table), complex)
        mid[::2], mid[9] = 1, 1e9 * c  # the even powers are the Gram matrices' own squares
        floor = floor_of(table, mid, grams, [1, reach + 9])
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
    identities = SimpleNamespace(floors=lambda: np.array([1.0, -1e-20]))
    monkeypatch.setattr(check, "_Identities", lambda problem, certificate: identities)
    assert check.proven_bound(None, Certificate()) < 1


@pytest.mark.parametrize("scale", [1, 1e-20])
def test_a_disc_costs_at_least_the_modulus_of_its_multiplier(scale):
    problem = real_problem([1], lambda builder, forms: builder.require(Sense.DISC, forms[0]))
    ones = ["orders", "variable_counts", "gram_counts", "multiplier_counts", "constraints"]
    for a, b, _, _ in DRAWS:
        z = scale * complex(a, b)
        certificate = Certificate(
            **dict.fromkeys([*ones, "multiplier_lengths"], ONE),
            **dict.fromkeys(["variables", "multiplier_monomials", "share_counts"], ZERO),
            coordinates=np.array([0, 1 + 0j]),
            gram_sizes=2 * ONE,
            grams=np.zeros(3, complex),
            multiplier_coefficients=np.array([z]),
        )
        _, loss = check._Identities(problem, certificate).floors()
        assert loss < 0 and Fraction(loss) ** 2 >= Fraction(z.real) ** 2 + Fraction(z.imag) ** 2
