from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_grids import random_feasible

from minsparse.grid.power_flow import branch_flows
from minsparse.model.drops import carried_power, drop_limits
from minsparse.model.outputs import Outputs
from minsparse.sparsity.narrowing import narrowed


def pinned(network, point):
    """The same grid without ratings, and with every other limit moved onto the point."""
    size, (active, reactive) = np.abs(point.voltage), (point.power.real, point.power.imag)
    return replace(
        network,
        buses=replace(network.buses, vmin=size, vmax=size),
        branches=replace(network.branches, rate=np.full(len(network.branches.rate), np.inf)),
        generators=replace(
            network.generators, pmin=active, pmax=active, qmin=reactive, qmax=reactive
        ),
    )


def actual_drops(network, point):
    branches = network.branches
    tap = branches.ratio * np.exp(1j * branches.shift)
    return np.abs(point.voltage[branches.source] / tap - point.voltage[branches.target])


@settings(max_examples=60)
@given(st.integers(0, 9999), st.integers(2, 12), st.booleans(), st.booleans())
def test_a_feasible_point_is_within_the_drops_and_powers(seed, buses, exotic, tight):
    network, point = random_feasible(seed, buses, exotic)
    network = pinned(network, point) if tight else network
    drops = drop_limits(network, narrowed(Outputs(network), np.inf, 10).ranges)
    assert (actual_drops(network, point) <= drops + 1e-14).all()
    flows = np.abs(branch_flows(network, point.voltage))
    assert (flows <= carried_power(network, drops) + 1e-12).all()


@pytest.mark.parametrize("seed", range(5))
def test_unrated_parallel_lines_carry_only_what_their_far_bus_takes(seed):
    network = pinned(*random_feasible(seed, 2))
    plain = {"ratio": np.ones(2), "shift": np.zeros(2), "charging": np.zeros(2)}
    buses = replace(network.buses, load=np.array([50, 0.3 + 0.4j]), shunt=np.zeros(2))
    generators = replace(network.generators, bus=0 * network.generators.bus)
    branches = replace(network.branches, **plain)
    network = replace(network, buses=buses, branches=branches, generators=generators)
    current = drop_limits(network, narrowed(Outputs(network), np.inf, 10).ranges) * abs(
        (1 / branches.impedance).sum()
    )
    assert current == pytest.approx([0.5 / buses.vmin[1]] * 2, rel=1e-6)
