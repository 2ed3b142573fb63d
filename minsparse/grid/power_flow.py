"""The AC-OPF model evaluated at a point, independently of any solver."""

import math

import numpy as np

from minsparse.grid.network import Complexes, Network, OperatingPoint

FEASIBILITY_TOLERANCE = 1e-8  # per unit, or radians


def branch_flows(network: Network, voltage: Complexes) -> tuple[Complexes, Complexes]:
    """The power that enters each branch at its source, and at its target."""
    branches = network.branches
    near = voltage[branches.source] / (branches.ratio * np.exp(1j * branches.shift))
    far = voltage[branches.target]
    # Subtracting the voltages first keeps a tiny impedance from magnifying more rounding.
    current = (near - far) / branches.impedance
    charging = 0.5j * branches.charging
    return near * np.conj(charging * near + current), far * np.conj(charging * far - current)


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


def violation(network: Network, point: OperatingPoint) -> float:
    """The most by which a constraint is broken, in per unit or radians."""
    voltage, power = point.voltage, point.power
    if not (np.isfinite(voltage).all() and np.isfinite(power).all()):
        return math.inf
    buses, branches, generators = network.buses, network.branches, network.generators
    surplus = mismatch(network, point)
    angle = np.angle(voltage[branches.source] * np.conj(voltage[branches.target]))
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
        (branches.angle_min, angle, branches.angle_max),
        (0.0, np.maximum(*np.abs(branch_flows(network, voltage))), branches.rate),
    ]
    excess = np.concatenate([np.maximum(low - value, value - high) for low, value, high in ranges])
    return float(excess.max(initial=0.0))
