"""Narrowing keeps a cheapest point, and removes the numbers that stand for no limit."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from random_grids import random_feasible

from minsparse.bounding.dispatch import clearing_price
from minsparse.cases import load_case
from minsparse.grid.network import Cost
from minsparse.grid.power_flow import cost
from minsparse.model.cost_bounds import affordable_range, least_cost, rounded_down
from minsparse.model.outputs import Outputs
from minsparse.model.region import Region
from minsparse.sparsity.formulation import Formulation, Recipe
from minsparse.sparsity.narrowing import narrowed
from minsparse.verification.grid_bound import on_the_grid

numbers = st.integers(-50, 50).map(float)
costs = st.one_of(
    st.lists(numbers, max_size=5).map(lambda c: Cost(tuple(c))),
    st.lists(st.tuples(numbers, numbers), min_size=1, max_size=4).map(lambda x: Cost((), tuple(x))),
)
ranges = st.lists(st.floats(-3, 3), min_size=2, max_size=2).map(sorted)


def narrowed_limits(network, cutoff=math.inf):
    """By generator, side and end."""
    return narrowed(Outputs(network), cutoff, 1).ranges.reshape(-1, 2, 2)


@given(costs, ranges, st.integers(0, 30))
def test_the_least_cost_is_below_the_cost_and_near_its_minimum(own, ends, price):
    sampled = min(own(x) - price * x for x in np.linspace(*ends, 2001))
    least = least_cost(own, *ends, Fraction(price))
    assert sampled - (0.3 if len(own.coefficients) <= 3 else 30) <= least <= sampled + 1e-9


@given(costs, ranges, numbers)
def test_an_affordable_range_keeps_every_affordable_power(own, ends, most):
    low, high = affordable_range(own, *ends, Fraction(most))
    assert all(low <= x <= high for x in np.linspace(*ends, 201) if own(x) < most - 1e-9)


def test_an_affordable_range_is_near_the_narrowest():
    low, high = affordable_range(Cost((0.0, 0.0, 1.0)), -1e7, 1e7, Fraction(9))
    assert -12 < low <= -3 and 3 <= high < 12


def test_a_fraction_is_rounded_down():
    assert rounded_down(Fraction(1, 10)) == math.nextafter(0.1, 0)
    assert rounded_down(Fraction(1, 2)) == 0.5


@pytest.mark.parametrize("seed", range(12))
def test_a_feasible_point_under_the_cutoff_stays_and_costs_more_than_the_plain_bounds(seed):
    network, point = random_feasible(seed, 4 + seed, exotic=seed % 2 == 1)
    paid = cost(network, point)
    limits = narrowed_limits(network, paid + 1e-6)
    active = point.power.real
    assert (limits[:, 0, 0] <= active + 1e-12).all() and (active <= limits[:, 0, 1] + 1e-12).all()
    region = narrowed(Outputs(network), paid + 1e-6, 1)
    assert region.least_cost <= region.dispatch_bound(clearing_price(region)) + 1e-9 <= paid


def test_free_generators_at_one_bus_can_still_make_any_total_that_it_carries():
    network, point = random_feasible(0, 5)  # its first two generators share a bus
    far = np.full(len(point.power), 1e7)
    network = replace(network, generators=replace(network.generators, qmin=-far, qmax=far))
    low, high = narrowed_limits(network)[:2, 1].T
    assert -100 < low.min() and high.max() < 100
    assert low.sum() < -abs(point.power[:2].imag.sum()) and high.sum() > abs(
        point.power[:2].imag.sum()
    )


@pytest.mark.parametrize("far", [99.99, 999.99, 1e7])
def test_a_limit_that_stands_for_none_is_the_same_as_inf(far):
    network = load_case("case14_ieee").network

    def with_limit(limit):
        wide = np.full(5, limit)
        made = replace(network.generators, pmax=wide, qmin=-wide, qmax=wide)
        return narrowed_limits(replace(network, generators=made))

    np.testing.assert_allclose(with_limit(far), with_limit(np.inf), rtol=1e-8)


def test_dispatch_without_losses_is_within_a_tenth_of_the_optimum():
    network = load_case("case57_ieee").network
    region = narrowed(Outputs(network), math.inf, 1)
    assert 0.9 * 37589 < region.dispatch_bound(clearing_price(region)) < 37589


def test_a_cutoff_below_the_optimum_proves_no_more_than_itself():
    region = Region.of(Outputs(load_case("case14_ieee").network), 1000.0, ())
    problem = Formulation(region, Recipe(True, 12, 0)).problem
    assert on_the_grid(region, problem, 1e12) == on_the_grid(region, problem, 1500.0) == 1000.0
