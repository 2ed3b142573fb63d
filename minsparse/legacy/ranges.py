"""Finite ranges of powers and voltage drops that some cheapest operating point keeps."""

import math
from fractions import Fraction

import numpy as np

from minsparse.errors import InputError
from minsparse.grid.network import Cost, Floats, Network
from minsparse.model.cost_bounds import affordable_range, least_cost

SAFETY = 1 + 1e-9  # far above the rounding in any bound derived here


def flow_limits(network: Network) -> Floats:
    """A bound on the apparent power at either end of each branch."""
    branches, highest = network.branches, _highest_voltages(network)
    physical = highest**2 * (2 / np.abs(branches.impedance) + 2 * np.abs(branches.shunts).max(0))
    return np.minimum(_rated_power(network), physical * SAFETY)


def carried_power(network: Network, drops: Floats) -> Floats:
    """A closer one, given the branch's drop."""
    branches, highest = network.branches, _highest_voltages(network)
    current = drops / np.abs(branches.impedance) + highest * np.abs(branches.shunts).max(0)
    return np.minimum(_rated_power(network), highest * current * SAFETY)


def generator_limits(network: Network) -> Floats:
    """limits[generator, active or reactive, lower or upper], infinite ones made finite."""
    generators, exchange = network.generators, _bus_exchange(network)
    limits = np.array([[generators.pmin, generators.pmax], [generators.qmin, generators.qmax]])
    limits = np.ascontiguousarray(limits.transpose(2, 0, 1))
    for line in network.dc_lines:  # each terminal's power follows from the other's
        if kept := abs(1 - line.loss_rate):
            sent, received = limits[line.source, 0], limits[line.target, 0]
            _close(received, kept * np.abs(sent).max() + abs(line.fixed_loss))
            _close(sent, (np.abs(received).max() + abs(line.fixed_loss)) / kept)
    for bus in np.unique(generators.bus[np.isinf(limits).any(axis=(1, 2))]):
        here = np.flatnonzero(generators.bus == bus)
        for side in range(2):
            own = limits[here, side]
            unbounded = np.isinf(own)
            # Unless one may supply without limit what another absorbs, the balance bounds all.
            # If so, they can cut that exchange at no cost, provided that they are free.
            circulates = np.outer(*unbounded.T)[~np.eye(len(here), dtype=bool)].any()
            if circulates and any(_exchange_keys(network, side, here[unbounded.any(1)].tolist())):
                number = network.buses.number[bus]
                raise InputError(f"generators with costs at bus {number} can trade without limit")
            _close(own, exchange[bus] + np.abs(own[~unbounded]).sum())
            limits[here, side] = own
    return limits


def narrowed_limits(network: Network, cutoff: float, least_gain: float) -> Floats:
    """Among the points that cost at most `cutoff`, where that is `least_gain` times narrower."""
    written, exchange = generator_limits(network), _bus_exchange(network)
    limits, at_bus = written.copy(), generators_by_bus(network)
    for _ in range(3 if cutoff < math.inf else 1):
        for side in range(2):
            for bus, here in enumerate(at_bus):
                if here and np.abs(limits[here, side]).sum() > exchange[bus]:
                    keys = _exchange_keys(network, side, here)
                    limits[here, side] = _within_exchange(limits[here, side], keys, exchange[bus])
        # An active power is at least what the load needs when all others are at their most.
        demand, (lows, highs) = least_demand(network), limits[:, 0].T
        if (surplus := math.fsum(highs) - math.fsum(demand)) > 0:
            doubt = (SAFETY - 1) * (np.abs(demand).sum() + np.abs(highs).sum())
            limits[:, 0, 0] = np.maximum(lows, highs - surplus - doubt)
        if cutoff < math.inf:
            priced = least_costs(network, limits)
            spare = Fraction(cutoff) - sum(least for *_, least in priced)
            for generator, side, cost, least in priced if spare > 0 else []:
                low, high = limits[generator, side].tolist()
                if max(cost(low), cost(high)) > least + spare:
                    limits[generator, side] = affordable_range(cost, low, high, least + spare)
    return np.where(least_gain * np.diff(limits) < np.diff(written), limits, written)


def generators_by_bus(network: Network) -> list[list[int]]:
    at_bus: list[list[int]] = [[] for _ in range(network.bus_count)]
    for generator, bus in enumerate(network.generators.bus.tolist()):
        at_bus[bus].append(generator)
    return at_bus


def dc_terminals(network: Network) -> set[int]:
    return {end for line in network.dc_lines for end in (line.source, line.target)}


def least_demand(network: Network) -> Floats:
    """Terms whose sum the active power generated is at least: the loads, less any gains."""
    buses, branches = network.buses, network.branches
    gains = (branches.impedance.real < 0) | (branches.shunts.real < 0).any(axis=0)
    at_shunts = buses.shunt.real.clip(None, 0) * buses.vmax**2 * SAFETY
    return np.concatenate([buses.load.real, at_shunts, -2 * flow_limits(network)[gains]])


def least_costs(network: Network, limits: Floats) -> list[tuple[int, int, Cost, Fraction]]:
    """Each cost that is not zero, with its generator, its side and its least value."""
    generators, ranges = network.generators, limits.tolist()
    return [
        (generator, side, cost, least_cost(cost, *ranges[generator][side]))
        for side, costs in enumerate((generators.active_cost, generators.reactive_cost))
        for generator, cost in enumerate(costs)
        if cost.coefficients or cost.lines
    ]


def drop_limits(network: Network, limits: Floats) -> Floats:
    """A bound on |v[source] / tap - v[target]| for each branch, by Kirchhoff's current law."""
    buses, branches, count = network.buses, network.branches, network.bus_count
    source, target, ratio = branches.source, branches.target, np.abs(branches.ratio)
    admittance, (at_source, at_target) = 1 / branches.impedance, np.abs(branches.shunts)
    made = np.hypot(*np.abs(limits).max(axis=2).T)
    power = np.abs(buses.load) + np.bincount(network.generators.bus, made, count)
    shunt = np.abs(buses.shunt) + np.bincount(target, at_target, count)
    shunt += np.bincount(source, at_source / branches.ratio**2, count)
    with np.errstate(divide="ignore", invalid="ignore"):
        lowest = 1 if network.limits_current else buses.vmin[target].clip(0)
        rated = branches.rate / lowest + at_target * buses.vmax[target]
        own = np.fmin(rated / np.abs(admittance), buses.vmax[source] / ratio + buses.vmax[target])
        # At zero voltage a balance of power says nothing about current.
        injected = np.where(buses.vmin > 0, power / buses.vmin + shunt * buses.vmax, np.inf)

    # Parallel lines have one drop, so no current circulates between them.
    apart = np.where((branches.ratio == 1) & (branches.shift == 0), -1, np.arange(len(source)))
    keys = np.column_stack([np.minimum(source, target), np.maximum(source, target), apart])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    drops, joint = np.full(len(first), np.inf), np.zeros(len(first), complex)
    np.minimum.at(drops, group, own * SAFETY)
    np.add.at(joint, group, admittance)
    doubt = (SAFETY - 1) * np.bincount(group, np.abs(admittance), len(first))

    ends = np.concatenate([source[first], target[first]])
    turns = np.concatenate([ratio[first], np.ones(len(first))])
    most, least = (np.tile(np.abs(joint) + side * doubt, 2) / turns for side in (1, -1))
    for _ in range(8):
        currents = most * np.tile(drops, 2)
        total = (injected + np.bincount(ends, currents, count)) * SAFETY
        implied = np.full(len(ends), np.inf)
        np.divide((total[ends] - currents) * SAFETY, least, out=implied, where=least > 0)
        drops = np.fmin(drops, np.fmin(*implied.reshape(2, -1)))
    return np.asarray(drops[group])


def _highest_voltages(network: Network) -> Floats:
    branches, vmax = network.branches, network.buses.vmax
    return np.maximum(vmax[branches.source] / np.abs(branches.ratio), vmax[branches.target])


def _rated_power(network: Network) -> Floats:
    branches, vmax = network.branches, network.buses.vmax
    if not network.limits_current:
        return branches.rate
    return branches.rate * np.maximum(vmax[branches.source], vmax[branches.target]) * SAFETY


def _bus_exchange(network: Network) -> Floats:
    """A bound on the apparent power that all the generators at each bus make together."""
    buses, branches = network.buses, network.branches
    exchange = np.abs(buses.load) + np.abs(buses.shunt) * buses.vmax**2
    for ends in (branches.source, branches.target):
        np.add.at(exchange, ends, flow_limits(network))
    return exchange


def _close(limits: Floats, reach: float) -> None:
    limits[np.isinf(limits)] = np.sign(limits[np.isinf(limits)]) * reach * SAFETY


def _exchange_keys(network: Network, side: int, generators: list[int]) -> list[object]:
    """Those with one key can pass power to each other at no cost. A free one's key is empty."""
    costs = (network.generators.active_cost, network.generators.reactive_cost)[side]
    tied = set() if side else dc_terminals(network)
    return [
        f"generator {g}"
        if costs[g].lines or len(costs[g].coefficients) > 2 or g in tied
        else costs[g].coefficients[1:]
        for g in generators
    ]


def _within_exchange(limits: Floats, keys: list[object], exchange: float) -> Floats:
    """Those with one key need never move in opposite ways from their outputs nearest zero."""
    limits, nearest = limits.copy(), np.clip(0.0, *limits.T)
    for key in dict.fromkeys(keys):
        group = np.array([own == key for own in keys])
        for end, sign in enumerate((-1, 1)):
            others = [*limits[~group, 1 - end], *nearest[group]]
            room = exchange - sign * math.fsum(others)
            doubt = (SAFETY - 1) * (exchange + np.abs(others).sum())
            reach = nearest[group] + sign * (max(room, 0.0) + doubt)
            limits[group, end] = np.clip(reach, *limits[group].T)
    return limits
