"""Bounds on flows, which follow from the ratings and the voltage limits."""

import numpy as np

from minsparse.grid.network import Floats, Network

SAFETY = 1 + 1e-9  # far above the rounding in any bound derived here


def flow_limits(network: Network) -> Floats:
    """A bound on the apparent power at either end of each branch."""
    branches, vmax = network.branches, network.buses.vmax
    highest = np.maximum(vmax[branches.source] / np.abs(branches.ratio), vmax[branches.target])
    physical = highest**2 * (2 / np.abs(branches.impedance) + 2 * np.abs(branches.shunts).max(0))
    return np.minimum(rated_power(network), physical * SAFETY)


def rated_power(network: Network) -> Floats:
    """The apparent power that each branch's rate allows at either end."""
    branches, vmax = network.branches, network.buses.vmax
    if not network.limits_current:
        return branches.rate
    return branches.rate * np.maximum(vmax[branches.source], vmax[branches.target]) * SAFETY


def bus_exchange(network: Network) -> Floats:
    """A bound on the apparent power that all the generators at each bus make together."""
    buses, branches, flows = network.buses, network.branches, flow_limits(network)
    exchange = np.abs(buses.load) + np.abs(buses.shunt) * buses.vmax**2
    for ends in (branches.source, branches.target):
        exchange += np.bincount(ends, flows, network.bus_count)
    return exchange


def least_demand(network: Network) -> Floats:
    """Terms whose sum the active power generated is at least: the loads, less any gains."""
    buses, branches = network.buses, network.branches
    gains = (branches.impedance.real < 0) | (branches.shunts.real < 0).any(axis=0)
    at_shunts = buses.shunt.real.clip(None, 0) * buses.vmax**2 * SAFETY
    return np.concatenate([buses.load.real, at_shunts, -2 * flow_limits(network)[gains]])
