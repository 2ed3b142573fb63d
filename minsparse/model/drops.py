"""How far the voltage can drop across each branch, at any feasible point.

A bus coupler's rating is often a hundred times what its neighbours can carry. The checker pays for
a residual at the fourth power of a drop's bound, so it needs the one that Kirchhoff's law implies.
"""

import numpy as np

from minsparse.grid.network import Floats, Network
from minsparse.model.limits import SAFETY, rated_power

SWEEPS = 8


def drop_limits(network: Network, limits: Floats) -> Floats:
    """A bound on |v[source] / tap - v[target]| for each branch, given the outputs' ranges."""
    buses, branches = network.buses, network.branches
    source, target, ratio = branches.source, branches.target, np.abs(branches.ratio)
    admittance, shunt = 1 / branches.impedance, np.abs(branches.shunts[1])
    with np.errstate(divide="ignore", invalid="ignore"):
        lowest = 1 if network.limits_current else buses.vmin[target].clip(0)
        rated = branches.rate / lowest + shunt * buses.vmax[target]
        own = np.fmin(rated / np.abs(admittance), buses.vmax[source] / ratio + buses.vmax[target])
        injected = _injected_current(network, limits)

    # Parallel lines have one drop, so no current circulates between them.
    is_line = (branches.ratio == 1) & (branches.shift == 0)
    pairs = np.minimum(source, target) * network.bus_count + np.maximum(source, target)
    keys = np.where(is_line, pairs, -1 - np.arange(len(source)))
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    drops, joint = np.full(len(first), np.inf), np.zeros(len(first), complex)
    np.minimum.at(drops, group, own * SAFETY)
    np.add.at(joint, group, admittance)
    doubt = (SAFETY - 1) * np.bincount(group, np.abs(admittance), len(first))

    ends = np.concatenate([source[first], target[first]])
    turns = np.concatenate([ratio[first], np.ones(len(first))])
    most, least = (np.tile(np.abs(joint) + side * doubt, 2) / turns for side in (1, -1))
    for _ in range(SWEEPS):
        currents = most * np.concatenate([drops, drops])
        total = (injected + np.bincount(ends, currents, network.bus_count)) * SAFETY
        implied = np.full(len(ends), np.inf)
        np.divide((total[ends] - currents) * SAFETY, least, out=implied, where=least > 0)
        drops = np.fmin(drops, np.fmin(*implied.reshape(2, -1)))
    return np.asarray(drops[group])


def angle_swings(network: Network, drops: Floats) -> Floats:
    """A bound on how far each branch's angle is from its shift, given its drop."""
    branches, vmin = network.branches, network.buses.vmin.clip(0)
    least = np.sqrt(vmin[branches.source] / np.abs(branches.ratio) * vmin[branches.target])
    return np.asarray(2 * np.arcsin(np.minimum(drops / np.maximum(2 * least, 1e-150) * SAFETY, 1)))


def carried_power(network: Network, drops: Floats) -> Floats:
    """A bound on the apparent power at either end of each branch, given its drop."""
    branches, vmax = network.branches, network.buses.vmax
    highest = np.maximum(vmax[branches.source] / np.abs(branches.ratio), vmax[branches.target])
    current = drops / np.abs(branches.impedance) + highest * np.abs(branches.shunts).max(0)
    return np.minimum(rated_power(network), highest * current * SAFETY)


def _injected_current(network: Network, limits: Floats) -> Floats:
    """A bound on all the current at each bus but that in its branches' series impedances."""
    buses, branches, count = network.buses, network.branches, network.bus_count
    made = np.hypot(*np.abs(limits).max(axis=1).reshape(-1, 2).T)
    power = np.abs(buses.load) + np.bincount(network.generators.bus, made, count)
    at_source, at_target = np.abs(branches.shunts)
    shunt = np.abs(buses.shunt) + np.bincount(branches.target, at_target, count)
    shunt += np.bincount(branches.source, at_source / branches.ratio**2, count)
    # At zero voltage a balance of power says nothing about current.
    return np.where(buses.vmin > 0, power / buses.vmin + shunt * buses.vmax, np.inf)
