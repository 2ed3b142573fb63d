"""Whatever a certificate holds, its bound is valid or it is refused."""

import math
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest

from minsparse import InputError
from minsparse.algebra.balls import Balls
from minsparse.algebra.frame import triangle
from minsparse.algebra.lists import starts_of
from minsparse.algebra.monomials import Shape, monomials_of
from minsparse.proof.check import cost_ceiling, proven_bound
from minsparse.proof.gram import polynomial_floors


def polynomial_floor(table, polynomial, grams, reach):
    triangles = np.concatenate([gram[triangle(len(gram), 0)] for gram in grams])
    return polynomial_floors(table, polynomial, triangles, np.zeros(1, np.int64), reach[None])[0]


def starts_in(certificate):
    """Where each set's or transfer's share of some arrays begins."""
    by_set = starts_of(certificate.multiplier_counts)
    return {
        "coordinates": certificate.frames.starts,
        "grams": starts_of(certificate.gram_lengths)[starts_of(certificate.gram_counts)],
        "multiplier_coefficients": starts_of(certificate.multiplier_lengths)[by_set],
        "transfer_coefficients": starts_of(certificate.transfer_lengths),
    }


def perturbed(certificate, rng, size):
    starts = starts_in(certificate)

    def noise(name, share):
        """In a share of the sets."""
        chosen = (rng.random(len(starts[name]) - 1) < share).repeat(np.diff(starts[name]))
        return chosen * rng.normal(size=(2, len(chosen)))

    shaken = {
        name: getattr(certificate, name) + size * ([1, 1j] @ noise(name, 0.5))
        for name in list(starts)[1:]
    }
    multipliers = certificate.spread_multipliers
    return replace(
        certificate,
        **shaken,
        coordinates=certificate.coordinates * (1 + min(size, 0.1) * noise("coordinates", 0.3)[0]),
        spread_multipliers=multipliers + size * rng.normal(size=len(multipliers)) * rng.integers(2),
    )


def test_the_bound_is_tight_and_uses_every_part_of_a_certificate(solved):
    assert solved.minimum - 1e-5 < solved.bound <= solved.minimum < cost_ceiling(solved.problem)
    certificate = solved.certificate
    assert {*certificate.constraints, *certificate.spread} == set(
        range(1, len(solved.problem.senses))
    )
    assert len(certificate.givers) and len(certificate.spread)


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
    for name, starts in starts_in(solved.certificate).items():
        for first, last in pairwise(starts if name != "coordinates" else []):
            array = getattr(solved.certificate, name).copy()
            array[first:last] = value
            bound = proven_bound(solved.problem, replace(solved.certificate, **{name: array}))
            assert bound <= solved.minimum


@pytest.mark.parametrize("value", [math.nan, math.inf, 1.7e308, -1e150, 1e-320])
def test_an_extreme_coordinate_gives_a_valid_bound_or_a_refusal(solved, value):
    for entry in range(len(solved.certificate.coordinates)):
        coordinates = solved.certificate.coordinates.copy()
        coordinates[entry] = value
        with suppress(InputError):
            changed = replace(solved.certificate, coordinates=coordinates)
            assert proven_bound(solved.problem, changed) <= solved.minimum


def test_lowering_a_gram_constant_does_not_raise_the_bound(solved):
    grams = solved.certificate.grams.copy()
    grams[0] -= 0.01
    assert proven_bound(solved.problem, replace(solved.certificate, grams=grams)) < solved.bound


@pytest.mark.parametrize(
    ("field", "change", "reason"),
    [
        ("orders", lambda old: 0 * old, "order below 1"),
        ("orders", lambda old: 3000 * old, "fill the memory"),
        ("orders", lambda old: np.r_[1, old[1:]], "Gram matrix"),
        ("variables", lambda old: old + 9, "unknown variable"),
        ("variables", lambda old: np.r_[old[:2] + 1, old[2:]], "outside its set"),
        ("variables", lambda old: np.r_[3, old[1:]], "do not come by kind"),
        ("coordinates", lambda old: old[:1], "coordinates has 1 entries"),
        ("coordinates", lambda old: old * 1j, "diagonal is zero, or not real"),
        ("coordinates", lambda old: old * 0, "diagonal is zero"),
        ("coordinates", lambda old: old + 1j * (old == 0.3), "not real for a real variable"),
        ("constraints", lambda old: old * 0, "on the cost"),
        ("constraints", lambda old: old - 9, "negative"),
        ("constraints", lambda old: old + 9, "unknown constraint"),
        ("constraints", lambda old: old * 0 + 4, "disc multiplier"),
        ("multiplier_monomials", lambda old: np.where(old, 70, 0), "unknown monomial"),
        ("multiplier_monomials", lambda old: np.where(old > 4, 69, old), "degree is above"),
        ("gram_sizes", lambda old: np.roll(old, 1), "Gram matrix"),
        ("spread", lambda old: old * 0 + 1, "no equality"),
        ("spread", lambda old: old * 0, "no equality"),
        ("spread", lambda old: old + 9, "unknown constraint"),
        ("spread_multipliers", lambda old: old + 1j, "spread multiplier is complex"),
        ("share_pieces", lambda old: old[1:], "share_pieces has"),
        ("share_pieces", lambda old: old * 0, "not in exactly one set"),
        ("share_pieces", lambda old: old + 9, "unknown piece"),
        ("share_polynomials", lambda old: np.where(old, 1, 0), "not in exactly one set"),
        ("takers", lambda old: old * 0 - 1, "negative"),
        ("takers", lambda old: old * 0 + 3, "unknown set"),
        ("takers", lambda old: old * 0 + 2, "outside its set"),
        ("transfer_monomials", lambda old: old + 70, "no such monomial"),
    ],
)
def test_an_array_that_does_not_fit_is_refused(solved, field, change, reason):
    changed = change(getattr(solved.certificate, field))
    with pytest.raises(InputError, match=reason):
        proven_bound(solved.problem, replace(solved.certificate, **{field: changed}))


def extended(certificate, **more):
    return replace(
        certificate,
        **{name: np.append(getattr(certificate, name), own) for name, own in more.items()},
    )


def test_an_equality_cannot_be_spread_twice(solved):
    twice = extended(
        solved.certificate, spread=solved.certificate.spread[0], spread_multipliers=1.0
    )
    with pytest.raises(InputError, match="spread twice"):
        proven_bound(solved.problem, twice)


def test_many_large_shapes_are_refused_before_their_tables_are_built(solved):
    sizes, none = np.arange(50, 75), np.zeros(25, np.int64)
    large = extended(
        solved.certificate,
        orders=none + 2,
        variable_counts=sizes,
        variables=np.full(sizes.sum(), 3),
        coordinates=np.concatenate([np.eye(n, n + 1, 1)[triangle(n, 1)] for n in sizes]),
        **dict.fromkeys(["givers", "takers", "transfer_lengths"], none),
    )
    with pytest.raises(InputError, match="fill the memory"):
        proven_bound(solved.problem, large)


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
