"""Whatever a certificate holds, its bound is valid or it is refused."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from minsparse import InputError
from minsparse.algebra.balls import Balls
from minsparse.algebra.monomials import Shape, monomials_of
from minsparse.proof.check import cost_ceiling, proven_bound
from minsparse.proof.gram import polynomial_floor


def with_set(certificate, k, **changes):
    sets = list(certificate.sets)
    sets[k] = replace(sets[k], **changes)
    return replace(certificate, sets=sets)


def perturbed(certificate, rng, size):
    def shaken(values, real=False):
        noise = rng.normal(size=values.shape) + (0 if real else 1j * rng.normal(size=values.shape))
        return values + size * noise * (rng.random() < 0.5)

    def moved(part):
        stretch = 1 + min(size, 0.1) * rng.normal(size=part.coordinates.shape)
        coordinates = part.coordinates * (stretch if rng.random() < 0.3 else 1)
        return replace(part, coordinates=coordinates, coefficients=shaken(part.coefficients))

    return replace(
        certificate,
        sets=[replace(moved(s), grams=[shaken(g) for g in s.grams]) for s in certificate.sets],
        transfers=[moved(transfer) for transfer in certificate.transfers],
        spread_multipliers=shaken(certificate.spread_multipliers, real=True),
    )


def test_the_bound_is_tight_and_uses_every_part_of_a_certificate(solved):
    assert solved.minimum - 1e-5 < solved.bound <= solved.minimum < cost_ceiling(solved.problem)
    certificate = solved.certificate
    used = np.concatenate([proof.constraints for proof in certificate.sets])
    assert {*used, *certificate.spread} == set(range(1, len(solved.problem.senses)))
    assert certificate.transfers and len(certificate.spread)


@pytest.mark.parametrize("size", [1e-15, 1e-11, 1e-8, 1e-5, 1e-2, 1e3])
def test_a_perturbed_certificate_gives_a_valid_bound(solved, size):
    rng = np.random.default_rng(3)
    for _ in range(40):
        bound = proven_bound(solved.problem, perturbed(solved.certificate, rng, size))
        assert solved.minimum - 1e-5 - 1e6 * max(size, size**2) < bound <= solved.minimum


def test_climbing_the_checker_never_passes_the_minimum(solved):
    """Random noise mostly lowers a bound, so also keep whatever raises it."""
    rng, best, highest = np.random.default_rng(4), solved.certificate, solved.bound
    for _ in range(600):
        trial = perturbed(best, rng, 10 ** rng.uniform(-12, -7))
        if (bound := proven_bound(solved.problem, trial)) > highest:
            best, highest = trial, bound
    assert solved.bound < highest <= solved.minimum


@pytest.mark.parametrize("value", [math.nan, math.inf, 1.7e308, -1e150, 1e-320])
def test_extreme_numbers_give_a_valid_bound(solved, value):
    for k, proof in enumerate(solved.certificate.sets):
        for changes in (
            {"coefficients": np.full_like(proof.coefficients, value)},
            {"grams": [np.full_like(gram, value) for gram in proof.grams]},
        ):
            bound = proven_bound(solved.problem, with_set(solved.certificate, k, **changes))
            assert bound <= solved.minimum


def test_lowering_a_gram_constant_does_not_raise_the_bound(solved):
    grams = [gram.copy() for gram in solved.certificate.sets[0].grams]
    grams[0][0, 0] -= 0.01
    assert proven_bound(solved.problem, with_set(solved.certificate, 0, grams=grams)) < solved.bound


@pytest.mark.parametrize(
    ("field", "change", "reason"),
    [
        ("order", lambda order: 0, "out of range"),
        ("order", lambda order: 3000, "fill the memory"),
        ("variables", lambda old: old + 9, "unknown variable"),
        ("variables", lambda old: old + 1, "outside its set"),
        ("coordinates", lambda old: old[:1], "wrong size"),
        ("coordinates", lambda old: old + 1, "not triangular"),
        ("coordinates", lambda old: old * 1j, "not triangular"),
        ("coordinates", lambda old: old * 0, "not triangular"),
        ("constraints", lambda old: old * 0, "on the cost"),
        ("constraints", lambda old: old - 9, "unknown constraint"),
        ("constraints", lambda old: old * 0 + 4, "disc multiplier"),
        ("monomials", lambda old: old + 70, "unknown monomial"),
        ("monomials", lambda old: np.where(old, 69, 0), "degree is above"),
        ("grams", lambda old: old[1:], "Gram matrix"),
    ],
)
def test_a_set_that_does_not_fit_is_refused(solved, field, change, reason):
    changed = change(getattr(solved.certificate.sets[0], field))
    with pytest.raises(InputError, match=reason):
        proven_bound(solved.problem, with_set(solved.certificate, 0, **{field: changed}))


@pytest.mark.parametrize(
    ("field", "change", "reason"),
    [
        ("spread", lambda old: old * 0 + 1, "no equality"),
        ("spread_multipliers", lambda old: old + 1j, "complex spread"),
        ("term_homes", lambda old: old[1:], "without a set"),
        ("transfers", lambda old: [replace(old[0], taker=-1)], "unknown set"),
        ("transfers", lambda old: [replace(old[0], taker=2)], "outside its set"),
    ],
)
def test_links_that_do_not_fit_are_refused(solved, field, change, reason):
    changed = change(getattr(solved.certificate, field))
    with pytest.raises(InputError, match=reason):
        proven_bound(solved.problem, replace(solved.certificate, **{field: changed}))


def test_many_large_shapes_are_refused_before_their_tables_are_built(solved):
    def large(size):
        variables, coordinates = np.full(size, 3), np.eye(size, size + 1, 1) + 0j
        return replace(
            solved.certificate.transfers[0], variables=variables, coordinates=coordinates
        )

    transfers = [replace(large(size), order=2) for size in range(50, 75)]
    with pytest.raises(InputError, match="fill the memory"):
        proven_bound(solved.problem, replace(solved.certificate, transfers=transfers))


@pytest.mark.parametrize("reach", [10.0, math.inf])
def test_the_floor_of_a_nearly_singular_quadratic_is_below_its_exact_minimum(reach):
    """Rounding alone decides on which side of zero these minima lie."""
    table, rng = monomials_of(Shape(0, 0, 1, 1)), np.random.default_rng(5)
    for _ in range(2000):
        a, root = rng.uniform(0.5, 2), rng.uniform(-3, 3)
        b, c = -a * root, a * root**2 * (1 + rng.normal() * 10 ** rng.uniform(-17, -13))
        polynomial = Balls(
            np.array([0, 3]), np.arange(3), np.array([c, 2 * b, a]) + 0j, np.zeros(3)
        )
        gram = np.array([[c, b], [b, a]]) + 0j
        floor = polynomial_floor(table, polynomial, [gram], np.array([1, reach]))
        minimum = Fraction(c) - Fraction(b) ** 2 / Fraction(a)
        # The lift is a power of two, and is paid once for each of the two rows.
        assert 4 * min(minimum, 0) - 1e-12 < floor <= minimum


def test_the_floor_pays_for_radii_and_for_monomials_outside_the_gram_matrices():
    # x^2 + x/2, with a radius of 1/4 on the latter, for an odd x with |x| <= 2.
    table, grams = monomials_of(Shape(0, 1, 0, 1)), [np.ones((1, 1), complex)] * 2
    mid, radius = np.array([1, 0.5, 1]) + 0j, np.array([0, 0.25, 0])
    polynomial = Balls(np.array([0, 3]), np.arange(3), mid, radius)
    assert -1.5001 < polynomial_floor(table, polynomial, grams, np.array([1.0, 2.0])) <= -1.5
