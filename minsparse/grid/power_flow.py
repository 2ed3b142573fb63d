"""The AC-OPF model evaluated at a point, independently of any solver."""

import math
from fractions import Fraction

import numpy as np

from minsparse.grid.network import Complexes, DcLine, Floats, Ints, Network, OperatingPoint

FEASIBILITY_TOLERANCE = 1e-8  # per unit, or radians
_FLOW_ROUNDING = 1e-15  # relative to a flow
_PLAIN_SUM = 1e3  # per unit; terms that total less round by far less than the tolerance

_Ends = tuple[Complexes, Complexes]  # at each branch's source, and at its target


def branch_flows(network: Network, voltage: Complexes) -> tuple[Complexes, Complexes]:
    """The power that enters each branch at its source, and at its target."""
    (near, far), (at_source, at_target) = _behind_the_tap(network, voltage)
    return near * np.conj(at_source), far * np.conj(at_target)


def branch_loads(network: Network, voltage: Complexes) -> Floats:
    """What each branch's rate limits: the larger apparent power, or current, at its two ends."""
    limited = _branch_currents if network.limits_current else branch_flows
    return np.asarray(np.abs(limited(network, voltage)).max(axis=0))


def branch_angles(network: Network, voltage: Complexes) -> Floats:
    """The angle across each branch, within half a turn of the middle of its arc, or its shift."""
    branches = network.branches
    low, high = branches.arcs
    middle = branches.shift.copy()
    limited = np.isfinite(low)
    middle[limited] = (low[limited] + high[limited]) / 2
    # A bus has one angle for all its branches, even where its voltage is zero or underflows.
    direction = np.exp(1j * np.angle(voltage))
    cross = direction[branches.source] * np.conj(direction[branches.target])
    return np.asarray(middle + np.angle(cross * np.exp(-1j * middle)))


def mismatch(network: Network, point: OperatingPoint) -> Complexes:
    """At each bus, the power generated less the power that leaves."""
    drawn_at, drawn = _drawn(network, point.voltage)
    buses = np.concatenate([np.arange(network.bus_count), network.generators.bus, drawn_at])
    terms = np.concatenate([-network.buses.load, point.power, -drawn])
    return np.asarray(_sums(buses, terms.real) + 1j * _sums(buses, terms.imag))


def cost(network: Network, point: OperatingPoint) -> float:
    """The cost of the dispatch, in the file's money. It is rounded once, as terms may cancel."""
    if not np.isfinite(point.power).all():
        return math.nan
    costs = network.generators.active_cost + network.generators.reactive_cost
    powers = np.concatenate([point.power.real, point.power.imag]).tolist()
    total = Fraction(0)
    for own, power in zip(costs, powers, strict=True):
        if own.coefficients or own.lines:
            x = Fraction(power)
            total += sum(Fraction(c) * x**degree for degree, c in enumerate(own.coefficients) if c)
            total += max((Fraction(a) * x + Fraction(b) for a, b in own.lines), default=0)
    return _rounded(total)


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


@np.errstate(all="ignore")
def violation(network: Network, point: OperatingPoint) -> float:
    """The most by which a constraint is broken, in per unit or radians; inf on an overflow."""
    voltage, power = point.voltage, point.power
    if not (np.isfinite(voltage).all() and np.isfinite(power).all()):
        return math.inf
    buses, branches, generators = network.buses, network.branches, network.generators
    surplus = mismatch(network, point)
    # Flows so large that their rounding could hide a load do not count as balanced.
    drawn_at, drawn = _drawn(network, voltage)
    doubt = _FLOW_ROUNDING * np.bincount(drawn_at, np.abs(drawn))
    arc_start, arc_end = branches.arcs
    dc_surplus = [_dc_surplus(line, power) for line in network.dc_lines]
    zeros = np.concatenate(
        [surplus.real, surplus.imag, doubt, dc_surplus, np.angle(voltage[buses.references])]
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
    return math.inf if np.isnan(excess).any() else float(excess.max(initial=0.0))


def _behind_the_tap(network: Network, voltage: Complexes) -> tuple[_Ends, _Ends]:
    """The voltages at the two ends of each branch's pi model, and the currents into it."""
    branches = network.branches
    near = voltage[branches.source] / (branches.ratio * np.exp(1j * branches.shift))
    far = voltage[branches.target]
    # Subtracting the voltages first keeps a tiny impedance from magnifying more rounding.
    series = (near - far) / branches.impedance
    at_source, at_target = branches.shunts
    return (near, far), (at_source * near + series, at_target * far - series)


def _branch_currents(network: Network, voltage: Complexes) -> Complexes:
    """The current that enters each branch, as [source or target, branch]."""
    branches = network.branches
    tap = branches.ratio * np.exp(1j * branches.shift)
    _, (at_source, at_target) = _behind_the_tap(network, voltage)
    return np.array([at_source / np.conj(tap), at_target])


def _drawn(network: Network, voltage: Complexes) -> tuple[Ints, Complexes]:
    """The bus of each shunt and branch end, and the power that it draws."""
    branches, in_shunts = network.branches, np.conj(network.buses.shunt) * np.abs(voltage) ** 2
    buses = np.concatenate([np.arange(network.bus_count), branches.source, branches.target])
    return buses, np.concatenate([in_shunts, *branch_flows(network, voltage)])


def _sums(buses: Ints, terms: Floats) -> Floats:
    """By bus, and exact where large terms could swallow small ones."""
    sums, sizes = np.bincount(buses, terms), np.bincount(buses, np.abs(terms))
    for bus in np.flatnonzero((sizes > _PLAIN_SUM) & (sizes < 1e300)):
        sums[bus] = math.fsum(terms[buses == bus])
    return np.where(sizes < 1e300, sums, np.nan)


def _dc_surplus(line: DcLine, power: Complexes) -> float:
    sent, received = (Fraction(power[end].real) for end in (line.source, line.target))
    return _rounded((1 - Fraction(line.loss_rate)) * sent + received + Fraction(line.fixed_loss))


def _rounded(value: Fraction) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf
