"""Each rule that narrows a range keeps a cheapest point, and refuses to go a step further."""

import math
from dataclasses import replace

import numpy as np
import pytest
from model.test_families import sampled, two_buses, with_columns
from pypower.api import case9
from random_grids import random_feasible
from scipy.optimize import linprog

import minsparse
from minsparse import InputError
from minsparse.grid.network import Capability, Cost, DcLine, Generators, PowerFactor
from minsparse.grid.power_flow import cost
from minsparse.grid.rules import Measure, Rule, Term
from minsparse.model.outputs import Outputs, Stage
from minsparse.model.region import Region
from minsparse.model.windows import ANGLE, FLOW, OUTPUT, Split

LOW, HIGH = 0, 1
FAR = (-100.0, 100.0)


def grid(*units, load=0.0, **more):
    """Units of a bus, an active range and a cost. The line carries 1, and bus 1 has the load."""
    network = with_columns(two_buses([1, 1], [1, 1], rate=1.0), "buses", load=np.array([0j, load]))
    buses, ranges, costs = zip(*units, strict=True)
    rows, none = np.arange(len(units)) + 1, np.zeros(len(units))
    made = Generators(
        rows, np.array(buses), *np.transpose(ranges), none, none, costs, (Cost(),) * len(units)
    )
    return replace(network, generators=made, **more)


def priced(*coefficients):
    return Cost((0.0, *coefficients))


def stage(generator, end, value):
    return Stage(np.array([4 * generator + end]), np.array([float(value)]))


def assert_furthest(network, generator, end, value, cutoff=math.inf):
    outputs, outwards = Outputs(network), 1e-6 if end == HIGH else -1e-6
    after = outputs.after((stage(generator, end, value + outwards),), cutoff)
    assert after[2 * generator, end] == value + outwards
    with pytest.raises(InputError, match="further than any rule allows"):
        outputs.after((stage(generator, end, value - outwards),), cutoff)


def test_a_range_may_widen_and_not_narrow_for_no_reason():
    network = grid((0, (-0.5, 0.5), priced(1)), (1, (0, 5.0), priced(1)))
    assert_furthest(network, 0, HIGH, 0.5)
    assert_furthest(network, 0, LOW, -0.5)


def test_a_unit_makes_at_most_what_its_bus_can_carry_and_its_neighbour_absorb():
    network = grid((0, FAR, priced(1)), (0, (-2, 3), priced(2)))
    assert_furthest(network, 0, HIGH, 1 + 2)
    assert_furthest(
        grid((0, FAR, priced(1)), (0, (-2, 3), priced(2)), (1, FAR, Cost())), 0, LOW, -4
    )


def test_units_with_one_price_need_not_trade():
    network = grid((0, FAR, priced(1)), (0, (-50, -2), priced(1)), (1, FAR, Cost()))
    assert_furthest(network, 0, HIGH, 1 + 2)
    assert_furthest(network, 1, LOW, -2)


PG1 = Term(1.0, ((Measure.PG, 1),))


@pytest.mark.parametrize("generator", [0, 1])
@pytest.mark.parametrize(
    ("other", "more"),
    [
        (priced(1 + 1e-15), {}),
        (priced(1, -1e-9), {}),
        (Cost((0.0, 1.0), ((0.0, 0.0), (-1.0, 0.0))), {}),
        (priced(1), {"rules": (Rule("", (PG1, Term(40.0))),)}),
        (priced(1), {"rules": (Rule("", (Term(1.0, ((Measure.VM2, 0), (Measure.PG, 1))),)),)}),
        (priced(1), {"objective": (PG1,)}),
        (priced(1), {"power_factors": (PowerFactor(1, 1.0, 0.0),)}),
        (priced(1), {"capabilities": (Capability(1, 1.0, 0.0, -40.0),)}),
        (priced(1), {"dc_lines": (DcLine(1, 2, 0.0, 0.0),)}),
    ],
)
def test_units_that_differ_in_cost_or_constraints_may_have_to(generator, other, more):
    network = grid((0, (-50, 60), priced(1)), (0, (-50, 60), other), (1, FAR, Cost()), **more)
    assert_furthest(network, generator, HIGH, 51)


def test_a_unit_makes_at_least_the_load_that_the_others_cannot():
    network = grid((0, (0, 0.5), priced(1)), (1, (0, 0.8), priced(2)), load=1.0)
    assert_furthest(network, 0, LOW, 0.2)
    assert_furthest(with_columns(network, "buses", shunt=np.array([-0.1, 0.3])), 0, LOW, 0.1)
    assert_furthest(with_columns(network, "branches", impedance=np.array([1j - 0.1])), 0, LOW, 0)
    gaining = np.array([[0], [-0.1 + 0j]])
    assert_furthest(with_columns(network, "branches", extra_shunts=gaining), 0, LOW, 0)


def test_a_dc_terminal_follows_the_other():
    line = {"dc_lines": (DcLine(0, 1, 0.1, 0.5),)}
    assert_furthest(grid((0, (-0.6, 0), Cost()), (1, FAR, Cost()), **line), 1, HIGH, 0.4)
    others = (1, (0, 0.2), Cost()), (1, FAR, priced(1))
    assert_furthest(grid((0, FAR, Cost()), *others, **line), 0, LOW, -0.6)


@pytest.mark.parametrize(
    ("own", "most"),
    [
        (priced(10), 0.4),
        (priced(0, 16), 0.5),
        (priced(0, 0, 32), 0.5),
        (Cost(lines=((0.0, 0.0), (20.0, -8.0))), 0.6),
    ],
)
def test_a_unit_costs_at_most_what_the_cutoff_leaves(own, most):
    network = grid((0, (0, 0.9), own), (1, (-0.5, 1), priced(2)))
    assert_furthest(network, 0, HIGH, most, cutoff=3.0)
    assert_furthest(replace(network, objective=(PG1,)), 0, HIGH, 0.9, cutoff=3.0)


def test_a_dear_stretch_does_not_take_the_cheap_one_behind_it():
    outputs = Outputs(grid((0, (0, 1.0), priced(40, -40)), (1, FAR, Cost())))
    assert not outputs.allows(outputs.written, stage(0, HIGH, 0.5), 3.0)


@pytest.mark.parametrize(
    ("stages", "reason"),
    [
        ((stage(2, LOW, 0),), "unknown output"),
        ((), "without a finite range"),
        ((stage(0, HIGH, 1.5),), "to nothing"),
    ],
)
def test_stages_that_leave_no_usable_ranges_are_refused(stages, reason):
    outputs = Outputs(grid((0, (2, np.inf), priced(1)), (0, (0, 1), priced(2))))
    outputs.implied = lambda ranges: np.zeros_like(ranges)
    with pytest.raises(InputError, match=reason):
        outputs.after(stages, math.inf)


def greedily_narrowed(outputs, ranges, cutoff, rng):
    """As an adversary would: all limits at once, each as far as a bisection finds allowed."""
    limits = np.arange(ranges.size)
    for _ in range(4):
        good, bad = ranges.ravel().copy(), ranges[:, ::-1].ravel()
        for _ in range(30):
            middle = (good + bad) / 2
            allowed = outputs.allows(ranges, Stage(limits, middle), cutoff)
            good, bad = np.where(allowed, middle, good), np.where(allowed, bad, middle)
        ranges = np.where(rng.random(ranges.shape) < 0.8, good.reshape(-1, 2), ranges)
    return ranges


@pytest.mark.parametrize("seed", range(30))
def test_no_allowed_stages_change_the_optimum_of_a_lossless_dispatch(seed):
    """With few prices, so that many units can trade, and a user's rule on two of them."""
    rng = np.random.default_rng(seed)
    buses, prices = rng.integers(2, size=6), rng.choice([1.0, 1.0, 2.0], 6)
    start = rng.normal(size=6) * 3
    buses[0] = 0
    start[0] -= start[buses == 0].sum()
    ranges = start[:, None] + rng.choice([0, 0.5, 30], (6, 2)) * [-1, 1]
    row = np.append(rng.normal(size=2), np.zeros(4)) * (seed % 3 > 0)
    terms = [Term(c, ((Measure.PG, k),)) for k, c in enumerate(row) if c]
    rules = (Rule("", (*terms, Term(-row @ start))),)
    units = zip(buses, ranges, map(priced, prices), strict=True)
    outputs = Outputs(grid(*units, load=start.sum(), rules=rules))

    def optimum(bounds):
        sent = 1.0 * (buses == 0)
        limits = [sent, -sent, row], [1, 1, row @ start]
        return linprog(prices, *limits, np.ones((1, 6)), [start.sum()], bounds).fun

    best = optimum(ranges)
    narrow = greedily_narrowed(outputs, outputs.written, best + 1e-6 if seed % 2 else math.inf, rng)
    assert optimum(narrow[::2]) == pytest.approx(best, abs=1e-6)


def test_no_allowed_stages_lose_a_feasible_point_of_units_that_cannot_trade():
    narrowed = 0
    for seed in range(0, 12, 2):
        network, point, _ = sampled(seed)
        costs = tuple(priced(1.0 + k) for k in range(len(point.power)))
        network = with_columns(network, "generators", reactive_cost=costs)
        outputs, rng = Outputs(network), np.random.default_rng(seed)
        wide = outputs.written + [-20, 20]
        low, high = greedily_narrowed(outputs, wide, cost(network, point) + 1e-6, rng).T
        made = np.column_stack([point.power.real, point.power.imag]).ravel()
        assert (low <= made).all() and (made <= high).all()
        narrowed += (high - low < 39).sum()
    assert narrowed >= 5


@pytest.mark.parametrize("quantity", ["pg", "qg"])
def test_a_constraint_that_makes_twins_trade_is_met_and_bounded(quantity, tmp_path):
    """One must absorb from the other, at no cost, more than their bus can carry."""
    case = case9()
    case["gen"][0, [3, 4, 8, 9]], case["gencost"][0, 4:7] = [9999, -9999] * 2, [0, 20, 0]
    for table in ("gen", "gencost"):
        case[table] = np.vstack([case[table], case[table][0]])
    free = minsparse.solve(case, threads=1)
    forced = {"absorbs": getattr(minsparse.opf(case), quantity)[4] <= -2000}
    result = minsparse.solve(case, constraints=forced, certificate=tmp_path / "proof", threads=1)
    assert result.status == "gap_closed"
    assert minsparse.verify(case, tmp_path / "proof")["lower_bound"] == pytest.approx(
        free.lower_bound, rel=1e-4
    )


@pytest.mark.parametrize("seed", range(10))
def test_a_wide_arc_loses_only_angles_that_no_drop_reaches(seed):
    rng = np.random.default_rng(seed)
    for _ in range(10):
        low, shift = rng.uniform(-7, 7, 2)
        high, rate = low + rng.uniform(3.2, 6.2), rng.uniform(0.1, 2)
        network = two_buses([1.0, 1.0], [1.0, 1.0], (low, high), rate)
        region = Region.of(
            Outputs(with_columns(network, "branches", shift=np.array([shift]))), math.inf, ()
        )
        angles, ((first, last),) = np.linspace(low, high, 2001), region.arcs
        reached = angles[abs(np.exp(1j * (angles - shift)) - 1) <= region.drops[0]]
        if len(reached):
            assert (
                reached[0] - 0.01 < first <= reached[0] and reached[-1] <= last < reached[-1] + 0.01
            )


@pytest.mark.parametrize(
    ("split", "reason"),
    [
        (Split(OUTPUT, 0, -99.0), "outside the range"),
        (Split(ANGLE, 3, -9.0), "outside the arc"),
        (Split(ANGLE, 0, 0.0), "outside the arc"),
        *((Split(kind, 99, 0.0), f"unknown {kind}") for kind in (OUTPUT, FLOW, ANGLE)),
    ],
)
def test_a_split_of_nothing_is_refused(split, reason):
    network = random_feasible(0, 5)[0]
    network.branches.angle_min[0], network.branches.angle_max[0] = -np.inf, np.inf
    region = Region.of(Outputs(network), math.inf, ()).within(((split, False),))
    with pytest.raises(InputError, match=reason):
        _ = region.ranges, region.arcs, region.active_flows
