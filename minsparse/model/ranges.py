"""Generators' ranges, narrowed so that some cheapest operating point stays within them.

A limit of 1e9 that stands for none, or an idle unit priced a million times the rest, would put
the numbers that matter below a solver's accuracy.
"""

import math
from collections import defaultdict
from fractions import Fraction

import numpy as np

from minsparse.grid.network import Cost, Floats, Network
from minsparse.model.cost_bounds import affordable_range, least_cost
from minsparse.model.limits import SAFETY, bus_exchange, flow_limits, generator_limits

PASSES = 3


def narrowed_limits(network: Network, cutoff: float, least_gain: float) -> Floats:
    """As `generator_limits`, among the points that cost at most `cutoff`.

    A range stays as written unless it can be made `least_gain` times narrower.
    """
    written = generator_limits(network)
    limits, exchange = written.copy(), bus_exchange(network)
    at_bus = defaultdict(list)
    for generator, bus in enumerate(network.generators.bus.tolist()):
        at_bus[bus].append(generator)
    for _ in range(PASSES if cutoff < math.inf else 1):
        before = limits.copy()
        for side in range(2):
            keys = _exchange_keys(network, side)
            for bus, here in at_bus.items():
                if np.abs(limits[here, side]).sum() > exchange[bus]:
                    own = [keys[generator] for generator in here]
                    limits[here, side] = _within_exchange(limits[here, side], own, exchange[bus])
        _cover_load(network, limits[:, 0])
        if cutoff < math.inf:
            _within_cutoff(network, limits, cutoff)
        if np.array_equal(limits, before):
            break
    worthwhile = least_gain * np.diff(limits) < np.diff(written)
    return np.where(worthwhile, limits, written)


def piecewise_ranges(
    network: Network, limits: Floats, cutoff: float
) -> dict[tuple[int, int], tuple[Fraction, Fraction]]:
    """By generator and side, the values that a piecewise cost can take under the cutoff."""
    generators = network.generators
    if not any(cost.lines for cost in generators.active_cost + generators.reactive_cost):
        return {}
    priced, ranges = least_costs(network, limits), {}
    spare = (
        Fraction(cutoff) - sum((least for *_, least in priced), Fraction(0))
        if cutoff < math.inf
        else None
    )
    for generator, side, cost, _ in priced:
        if cost.lines:
            lines, (low, high) = Cost(lines=cost.lines), limits[generator, side].tolist()
            least = least_cost(lines, low, high)
            most = max(least_cost(lines, low, low), least_cost(lines, high, high))
            ranges[generator, side] = (
                least,
                most if spare is None else min(most, least + max(spare, Fraction(0))),
            )
    return ranges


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


def _exchange_keys(network: Network, side: int) -> list[object]:
    """Generators of one bus with the same key can pass power to each other at no cost."""
    costs = (network.generators.active_cost, network.generators.reactive_cost)[side]
    tied = {end for line in network.dc_lines for end in (line.source, line.target) if side == 0}
    return [
        generator
        if cost.lines or len(cost.coefficients) > 2 or generator in tied
        else cost.coefficients[1:]
        for generator, cost in enumerate(costs)
    ]


def _within_exchange(limits: Floats, keys: list[object], exchange: float) -> Floats:
    """For one bus, whose generators sum to at most `exchange` either way.

    Those with one key need never move in opposite ways from their outputs nearest zero.
    """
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


def _cover_load(network: Network, active: Floats) -> None:
    """Raise each lower limit to what the load needs when all other generators are at their most."""
    demand = least_demand(network)
    doubt = (SAFETY - 1) * (np.abs(demand).sum() + np.abs(active[:, 1]).sum())
    spare = math.fsum(active[:, 1]) - math.fsum(demand)
    # With too little capacity nothing follows here: the relaxation shows which limits conflict.
    if spare > 0:
        active[:, 0] = np.maximum(active[:, 0], active[:, 1] - spare - doubt)


def _within_cutoff(network: Network, limits: Floats, cutoff: float) -> None:
    priced = least_costs(network, limits)
    spare = Fraction(cutoff) - sum(least for *_, least in priced)
    for generator, side, cost, least in priced if spare > 0 else []:
        low, high = limits[generator, side].tolist()
        if max(cost(low), cost(high)) > least + spare:
            limits[generator, side] = affordable_range(cost, low, high, least + spare)
