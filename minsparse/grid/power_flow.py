"""The AC-OPF model evaluated at a point, independently of any solver."""

import math

import numpy as np

from minsparse.grid.network import Complexes, Floats, Network, OperatingPoint

FEASIBILITY_TOLERANCE = 1e-8  # per unit, or radians


def branch_flows(network: Network, voltage: Complexes) -> tuple[Complexes, Complexes]:
    """The power that enters each branch at its source, and at its target."""
    branches = network.branches
    near = voltage[branches.source] / (branches.ratio * np.exp(1j * branches.shift))
    far = voltage[branches.target]
    # Subtracting the voltages first keeps a tiny impedance from magnifying more rounding.
    current = (near - far) / branches.impedance
    at_source, at_target = branches.shunts
    return near * np.conj(at_source * near + current), far * np.conj(at_target * far - current)


def branch_loads(network: Network, voltage: Complexes) -> Floats:
    """What each branch's rate limits: the larger apparent power, or current, at its two ends."""
    loads = np.abs(branch_flows(network, voltage))
    if network.limits_current:
        ends = np.abs(voltage[[network.branches.source, network.branches.target]])
        loads = loads / np.maximum(ends, 1e-150)
    return np.asarray(loads.max(axis=0))


def branch_angles(network: Network, voltage: Complexes) -> Floats:
    """The angle across each branch, within half a turn of the middle of its arc, or its shift."""
    branches = network.branches
    low, high = branches.arcs
    middle = branches.shift.copy()
    limited = np.isfinite(low)
    middle[limited] = (low[limited] + high[limited]) / 2
    cross = voltage[branches.source] * np.conj(voltage[branches.target])
    return np.asarray(middle + np.angle(cross * np.exp(-1j * middle)))


def mismatch(network: Network, point: OperatingPoint) -> Complexes:
    """At each bus, the power generated less the power that leaves."""
    buses = network.buses
    at_source, at_target = branch_flows(network, point.voltage)
    surplus = -buses.load - np.conj(buses.shunt) * np.abs(point.voltage) ** 2
    np.add.at(surplus, network.generators.bus, point.power)
    np.subtract.at(surplus, network.branches.source, at_source)
    np.subtract.at(surplus, network.branches.target, at_target)
    return surplus


def cost(network: Network, point: OperatingPoint) -> float:
    """The cost of the dispatch, in the file's money."""
    generators = network.generators
    return math.fsum(
        active(power.real) + reactive(power.imag)
        for active, reactive, power in zip(
            generators.active_cost, generators.reactive_cost, point.power, strict=True
        )
    )


def gap_floor(network: Network, point: OperatingPoint) -> float:
    """The least cost that a gap is measured against, for an optimum at or near zero.

    It is a twentieth of the money that changes hands, since costs may cancel, and at least a
    hundredth of the load at the lowest price that is not zero, since they may all vanish.
    """
    generators = network.generators
    costs = generators.active_cost + generators.reactive_cost
    powers = np.concatenate([point.power.real, point.power.imag]).tolist()
    priced = list(zip(costs, powers, strict=True))
    turnover = math.fsum(abs(own(power)) for own, power in priced)
    prices = [abs(own(power + 1) - own(power)) for own, power in priced]
    load = max(float(np.abs(network.buses.load.real).sum()), 1.0)
    return max(turnover / 20, min(filter(None, prices), default=1.0) * load / 100)


def violation(network: Network, point: OperatingPoint) -> float:
    """The most by which a constraint is broken, in per unit or radians."""
    voltage, power = point.voltage, point.power
    if not (np.isfinite(voltage).all() and np.isfinite(power).all()):
        return math.inf
    buses, branches, generators = network.buses, network.branches, network.generators
    surplus = mismatch(network, point)
    arc_start, arc_end = branches.arcs
    dc_surplus = [
        (1 - line.loss_rate) * power[line.source].real + power[line.target].real + line.fixed_loss
        for line in network.dc_lines
    ]
    zeros = np.concatenate(
        [surplus.real, surplus.imag, dc_surplus, np.angle(voltage[buses.references])]
    )
    ranges = [
        (0.0, zeros, 0.0),
        (buses.vmin, np.abs(voltage), buses.vmax),
        (generators.pmin, power.real, generators.pmax),
        (generators.qmin, power.imag, generators.qmax),
        (arc_start, branch_angles(network, voltage), arc_end),
        (0.0, branch_loads(network, voltage), branches.rate),
    ]
    excess = np.concatenate([np.maximum(low - value, value - high) for low, value, high in ranges])
    return float(excess.max(initial=0.0))
