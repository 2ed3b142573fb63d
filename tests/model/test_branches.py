"""Every constraint holds at feasible points with arcs, current limits and unequal shunts."""

from dataclasses import replace

import numpy as np
import pytest
from model.test_formulation import polynomials_at
from random_grids import random_feasible

from minsparse.algebra.problem import Sense
from minsparse.grid.network import OperatingPoint
from minsparse.grid.power_flow import branch_flows, branch_loads, mismatch, violation
from minsparse.legacy.polynomials import Polynomials
from minsparse.legacy.ranges import generator_limits
from minsparse.model.settings import Model
from minsparse.model.windows import FLOW, Split
from minsparse.sparsity.formulation import Formulation, Recipe


def assert_kept(network, point):
    assert violation(network, point) < 1e-9
    formulation = Formulation.of(network, Recipe(True, 8, 0, True))
    values, senses = polynomials_at(formulation, point), formulation.problem.senses
    assert values[senses == Sense.NONNEGATIVE].real.min() > -1e-9
    assert np.abs(values[senses == Sense.ZERO].real).max() < 1e-9
    ends, branches = point.voltage, network.branches
    drops = (
        ends[branches.source] / branches.ratio / np.exp(1j * branches.shift) - ends[branches.target]
    )
    assert (np.abs(drops) <= formulation.region.drops).all()


def with_branches(network, **columns):
    return replace(network, branches=replace(network.branches, **columns))


@pytest.mark.parametrize("sides", ["both", "lower", "upper"])
@pytest.mark.parametrize("degrees", [30, 150, 180, -180, 330])
def test_turning_a_bus_with_its_transformers_loses_no_point(degrees, sides):
    network, point = random_feasible(degrees % 7, 5)
    turn, branches = np.radians(degrees) * (np.arange(5) == 2), network.branches
    more = turn[branches.source] - turn[branches.target]
    network = with_branches(
        network,
        shift=branches.shift + more,
        angle_min=branches.angle_min + more - (np.inf if sides == "upper" else 0),
        angle_max=branches.angle_max + more + (np.inf if sides == "lower" else 0),
    )
    turned = OperatingPoint(point.voltage * np.exp(1j * turn), point.power)
    assert_kept(network, turned)
    if sides == "both" and degrees in (30, 330):
        for revision in (1, 2):
            old = Polynomials(
                network, Model.checked(False), revision, np.inf, generator_limits(network), {}
            )
            old.build()
            assert old.mended == (revision == 1 and degrees == 330)


def test_a_missing_limit_lies_opposite_the_shift():
    branches = random_feasible(0, 4)[0].branches
    shift, low, high = np.radians(
        [[0, 150, -30, 0, 20], [-30, 120, 300, -200, -np.inf], [np.inf] * 4 + [10]]
    )
    arcs = replace(branches, shift=shift, angle_min=low, angle_max=high).arcs
    expected = [[-30, 120, 300, -np.inf, -160], [180, 330, 510, np.inf, 10]]
    np.testing.assert_allclose(np.degrees(arcs), expected)


@pytest.mark.parametrize("seed", range(4))
def test_tight_current_limits_and_unequal_shunts_lose_no_point(seed):
    network, point = random_feasible(seed, 6)
    rng, count = np.random.default_rng(seed), len(network.branches.row)
    shunts = rng.uniform(0, 0.05, (2, count)) + 1j * rng.uniform(-0.1, 0.1, (2, count))
    network = replace(with_branches(network, extra_shunts=shunts), limits_current=True)
    load = network.buses.load + mismatch(network, point)
    network = replace(network, buses=replace(network.buses, load=load))
    rate = branch_loads(network, point.voltage)
    assert_kept(with_branches(network, rate=rate), point)
    broken = Formulation.of(with_branches(network, rate=0.99 * rate), Recipe(True, 8, 0))
    values = polynomials_at(broken, point).real
    assert (values[broken.rows("current_rating")[0]].reshape(count, 2).min(axis=1) < 0).all()


@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize("branch", range(3))
def test_a_point_lies_in_one_part_of_a_split_flow_and_not_in_the_other(branch, upper):
    network, point = random_feasible(1, 5)
    flow = branch_flows(network, point.voltage)[0][branch].real
    split = Split(FLOW, branch, flow + (-1e-3 if upper else 1e-3))

    def least_margin(side):
        formulation = Formulation.of(network, Recipe(True, 8, 0, True)).within(((split, side),))
        return (
            polynomials_at(formulation, point)
            .real[formulation.rows("flow_min", "flow_max", "flow_range")[0]]
            .min()
        )

    assert least_margin(upper) > 0 > least_margin(not upper)
