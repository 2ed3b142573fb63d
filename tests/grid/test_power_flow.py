from dataclasses import replace

import numpy as np
import pytest
from pypower.makeYbus import makeYbus
from random_grids import random_feasible

from minsparse.cases import load_case
from minsparse.grid.network import Cost, DcLine, OperatingPoint
from minsparse.grid.power_flow import branch_flows, cost, mismatch, violation


def pypower_admittances(network):
    buses, branches = network.buses, network.branches
    bus, branch = np.zeros((network.bus_count, 13)), np.zeros((len(branches.row), 13))
    bus[:, [0, 4, 5]] = np.c_[np.arange(network.bus_count), buses.shunt.real, buses.shunt.imag]
    branch[:, :4] = np.c_[
        branches.source, branches.target, branches.impedance.real, branches.impedance.imag
    ]
    branch[:, [4, 8, 9]] = np.c_[branches.charging, branches.ratio, np.degrees(branches.shift)]
    branch[:, 10] = 1
    return makeYbus(1.0, bus, branch)


@pytest.mark.parametrize("seed", range(5))
def test_flows_and_balances_agree_with_pypower(seed):
    network, point = random_feasible(seed, 12)
    voltage = point.voltage * (1 + 0.1 * np.random.default_rng(seed).normal(size=(12, 2)) @ [1, 1j])
    at_bus, at_source, at_target = (np.conj(y @ voltage) for y in pypower_admittances(network))
    ends = voltage[network.branches.source], voltage[network.branches.target]
    np.testing.assert_allclose(
        branch_flows(network, voltage), [ends[0] * at_source, ends[1] * at_target], atol=1e-12
    )
    generated = np.eye(12)[:, network.generators.bus] @ point.power
    np.testing.assert_allclose(
        mismatch(network, replace(point, voltage=voltage)),
        generated - network.buses.load - voltage * at_bus,
        atol=1e-12,
    )


@pytest.mark.parametrize("exotic", [False, True])
@pytest.mark.parametrize("bus_count", [2, 3, 4, 7, 20])
def test_random_grids_are_feasible(bus_count, exotic):
    for seed in range(10):
        assert violation(*random_feasible(seed, bus_count, exotic)) < 1e-13


@pytest.mark.parametrize(
    "part, field, offset",
    [
        ("buses", "vmin", 0.01),
        ("buses", "vmax", -0.01),
        ("generators", "pmin", 0.01),
        ("generators", "pmax", -0.01),
        ("generators", "qmin", 0.01),
        ("generators", "qmax", -0.01),
        ("branches", "angle_min", 0.01),
        ("branches", "angle_max", -0.01),
        ("branches", "rate", -0.01),
        ("buses", "load", 0.01),
        ("buses", "load", -0.01j),
    ],
)
def test_each_broken_constraint_is_measured(part, field, offset):
    network, point = random_feasible(1, 6, exotic=True)
    branches, voltage = network.branches, point.voltage
    attained = {
        "v": abs(voltage),
        "p": point.power.real,
        "q": point.power.imag,
        "a": np.angle(voltage[branches.source] / voltage[branches.target]),
        "r": np.abs(branch_flows(network, voltage)).max(axis=0),
        "l": network.buses.load,
    }[field[0]]
    for index, value in enumerate(attained):
        limits = getattr(getattr(network, part), field).copy()
        limits[index] = value + offset
        broken = replace(network, **{part: replace(getattr(network, part), **{field: limits})})
        assert violation(broken, point) == pytest.approx(0.01)


def test_dc_losses_and_reference_angles_count():
    network, point = random_feasible(2, 6, exotic=True)
    (line,) = network.dc_lines
    lossier = replace(network, dc_lines=(replace(line, fixed_loss=line.fixed_loss + 0.02),))
    assert violation(lossier, point) == pytest.approx(0.02)
    turned = replace(point, voltage=point.voltage * np.exp(-0.3j))
    assert violation(network, turned) == pytest.approx(0.3)


@pytest.mark.parametrize(
    "angle, low, high, excess",
    [(2.5, -3.0, 3.0, 0), (-2.5, -2.0, 3.0, 0.5), (4.0, -np.inf, 0.0, 0), (1.5, -np.inf, 1.0, 0.5)]
    + [(3.0, -np.inf, 1.0, np.pi - 3), (-3.0, 2.5, 3.5, 0), (0.1, 6.0, 6.2, 2 * np.pi - 6.1)],
)
def test_an_angle_is_as_far_out_as_the_nearer_end_of_its_arc(angle, low, high, excess):
    network, point = random_feasible(0, 2)
    point = replace(point, voltage=abs(point.voltage) * np.exp([0, -1j * angle]))
    branches = replace(
        network.branches,
        rate=np.full(2, np.inf),
        angle_min=np.array([low, -np.inf]),
        angle_max=np.array([high, np.inf]),
    )
    buses = replace(network.buses, load=network.buses.load + mismatch(network, point))
    network = replace(network, buses=buses, branches=branches)
    assert violation(network, point) == pytest.approx(excess, abs=1e-12)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_point_that_is_not_finite_is_infeasible(value):
    network, point = random_feasible(0, 3)
    assert violation(network, replace(point, power=point.power + value)) == np.inf
    assert violation(network, replace(point, voltage=point.voltage + value)) == np.inf


def test_cost_sums_active_and_reactive_costs():
    network, point = random_feasible(0, 2)
    generators = replace(
        network.generators,
        active_cost=(Cost((1.0, 0.0, 0.0, 2.0)), Cost(lines=((1.0, 0.0), (3.0, -4.0))), Cost()),
        reactive_cost=(Cost(), Cost((0.0, 10.0)), Cost()),
    )
    point = OperatingPoint(point.voltage, np.array([2 + 1j, 3 - 1j, 7 + 7j]))
    assert cost(replace(network, generators=generators), point) == 17 + 5 - 10


def small_grid(bus, gen, branch, **fields):
    """Rows of (load, vmin), of (bus, least and most power) and of MATPOWER's branch matrix."""
    case = {
        "baseMVA": 1.0,
        "bus": [
            [k, 3 if k == 1 else 1, load, 0, 0, 0, 1, 1, 0, 100, 1, 1e20, vmin]
            for k, (load, vmin) in enumerate(bus, 1)
        ],
        "gen": [[at, 0, 0, 100, -100, 1, 1, 1, most, least] for at, least, most in gen],
        "branch": branch,
        "gencost": [[2, 0, 0, 2, 10, 1]] * len(gen),
    }
    return replace(load_case(case).network, **fields)


def line(source, target, x=1.0, rate=0, tap=0, angles=(-360, 360)):
    return [source, target, 0, x, 0, rate, 0, 0, tap, 0, 1, *angles]


def at(voltage, power):
    return OperatingPoint(np.array(voltage, complex), np.array(power, complex))


@pytest.mark.parametrize("tiny", [0.0, 1e-200])
def test_a_current_counts_at_a_bus_without_voltage(tiny):
    branch = [line(2, 1, rate=1.5, tap=0.5)]
    network = small_grid([(0, 0.9), (0, 0)], [(1, 0, 5)], branch, limits_current=True)
    assert violation(network, at([1, tiny], [1j])) == pytest.approx(0.5)


@pytest.mark.parametrize("tiny", [0.0, 5e-324])
def test_a_bus_without_voltage_has_one_angle_for_all_its_branches(tiny):
    branch = [line(1, 2, angles=(10, 20)), line(1, 2, angles=(-20, -10))]
    network = small_grid([(0, 0.1), (0, 0)], [(1, 0, 5)], branch)
    assert violation(network, at([0.25, tiny], [0.125j])) == pytest.approx(np.radians(10))


def test_large_outputs_swallow_neither_a_load_nor_a_cost():
    network = small_grid([(1, 0.9), (0, 0.9)], [(1, -1e20, 1e20)] * 3, [line(1, 2)])
    assert violation(network, at([1, 1], [1e17, -1e17, 0])) == 1
    assert violation(network, at([1, 1], [1e17, 1, -1e17])) == 0
    assert cost(network, at([1, 1], [1e17, 1, -1e17])) == 13
    lossy = replace(network, dc_lines=(DcLine(0, 2, 0.0, 1e-17),))
    assert violation(lossy, at([1, 1], [1e17, 1, -1e17])) == pytest.approx(1)


def test_flows_too_large_to_resolve_a_load_are_not_balanced():
    branch = [line(1, 2, x=0.3), line(1, 2, x=-0.3)]
    network = small_grid([(0, 0.9), (0, 0.9)], [(1, 0, 5)], branch)
    assert violation(network, at([1, 1e9], [0])) > 1


@pytest.mark.filterwarnings("error")
def test_an_overflow_is_infeasible():
    network = small_grid([(0, 0.9), (0, 0.9)], [(1, -np.inf, np.inf)] * 2, [line(1, 2)])
    assert violation(network, at([1, 1e200], [0, 0])) == np.inf
    assert violation(network, at([1, 1], [1.7e308, 1.7e308])) == np.inf
    assert cost(network, at([1, 1], [1.7e308, 0])) == np.inf
