"""The AC-OPF model evaluated at a point, independently of any solver."""

import math
from fractions import Fraction

import numpy as np

from minsparse.grid.network import Complexes, DcLine, Floats, Ints, Network, OperatingPoint

FEASIBILITY_TOLERANCE = 1e-8  # per unit, or radians
_FLOW_ROUNDING = 1e-15  # relative to a flow
_PLAIN_COST = 1e4  # times the cost; terms that total less leave it eleven digits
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


def held_angles(network: Network, voltage: Complexes) -> Floats:
    """How far each further reference bus is ahead of the angle that it is held at."""
    bus, reference, angle = np.reshape(network.held_angles, (-1, 3)).T
    ahead = np.angle(voltage[bus.astype(int)]) - np.angle(voltage[reference.astype(int)])
    return np.asarray(np.angle(np.exp(1j * (ahead - angle))))


def measures(network: Network, point: OperatingPoint) -> Floats:
    """What `network.polynomials` are evaluated at."""
    flow, power = np.concatenate(branch_flows(network, point.voltage)), point.power
    squares = np.abs(point.voltage) ** 2
    return np.concatenate([squares, power.real, power.imag, flow.real, flow.imag, [1.0]])


def usual_slopes(network: Network) -> Floats:
    """For each of `network.polynomials`, about how much it changes with one per unit."""
    made, loads = network.generators, np.abs(network.buses.load)
    usual, whole = (loads[loads > 0].mean(), loads.sum()) if loads.any() else (1.0, 1.0)
    outputs = np.abs([[made.pmin, made.qmin], [made.pmax, made.qmax]]).max(axis=0) / 2
    flows = np.full(4 * len(network.branches.source), usual)
    sizes = [np.ones(network.bus_count), outputs.clip(usual / 100, whole).ravel(), flows, [1.0]]
    slopes = network.polynomials.steepest(np.concatenate(sizes), signed=False)
    return np.where(slopes > 0, slopes, 1.0)


@np.errstate(all="ignore")
def rule_excesses(network: Network, point: OperatingPoint) -> Floats:
    """For each of `network.all_rules`, how far one measure must move to meet it, to first order.

    That is in per unit, whatever the rule's own unit. What rounding could hide counts as excess.
    """
    if not network.all_rules:
        return np.zeros(0)
    polynomials, at = network.polynomials, measures(network, point)
    values, doubt = (own[:-1] for own in polynomials.accurately(at))
    excess = np.where([rule.equality for rule in network.all_rules], abs(values), values) + doubt
    slopes = polynomials.steepest(at)[:-1]
    return np.where(excess <= 0, 0.0, excess / np.where(slopes < np.inf, slopes, 0.0))


@np.errstate(all="ignore")
def cost(network: Network, point: OperatingPoint) -> float:
    """The generators' costs plus the objective. It is summed exactly where its terms cancel."""
    if not np.isfinite(point.power).all():
        return math.nan
    powers = np.concatenate([point.power.real, point.power.imag])
    total, size = network.costs(powers).sum(), network.costs.sizes(powers).sum()
    terms, factors = np.zeros(0), np.zeros((0, 0))
    if network.objective:
        polynomials = network.polynomials
        own = polynomials.row == polynomials.count - 1
        at = measures(network, point)[polynomials.factors[:, own]]
        factors = np.vstack([polynomials.coefficient[own], at])
        terms = factors.prod(axis=0)
    total, size = total + terms.sum(), size + abs(terms).sum()
    if size <= _PLAIN_COST * abs(total) < math.inf:
        return float(total)
    return _exact_cost(network, powers, factors) if np.isfinite(factors).all() else math.nan


@np.errstate(all="ignore")
def gap_floor(network: Network, point: OperatingPoint) -> float:
    """The least cost that a gap is measured against, for an optimum at or near zero.

    It is a twentieth of the money that changes hands, since costs may cancel, and at least a
    hundredth of the load at the lowest price that is not zero, since they may all vanish. An
    objective counts for a ten-thousandth of the load, which is well below any grid's losses.
    """
    if network.scale_rates is not None:  # the cost is a scale of the loads
        return 0.01
    powers = np.concatenate([point.power.real, point.power.imag])
    paid = network.costs(powers)
    prices = abs(network.costs(powers + 1) - paid)
    own = usual_slopes(network)[-1] / 100 if network.objective else 0.0
    lowest = prices[prices > 0].min() if (prices > 0).any() else own or 1.0
    load = max(float(np.abs(network.buses.load.real).sum()), 1.0)
    return float(max(abs(paid).sum() / 20, max(lowest, own) * load / 100))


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
        (0.0, held_angles(network, voltage), 0.0),
        (0.0, rule_excesses(network, point), 0.0),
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


def _exact_cost(network: Network, powers: Floats, factors: Floats) -> float:
    """`factors` has a column for each term of the objective."""
    total = Fraction(sum(math.prod(map(Fraction, term)) for term in factors.T.tolist()))
    costs = network.generators.active_cost + network.generators.reactive_cost
    for own, x in zip(costs, map(Fraction, powers.tolist()), strict=True):
        total += sum(Fraction(c) * x**degree for degree, c in enumerate(own.coefficients) if c)
        total += max((Fraction(a) * x + Fraction(b) for a, b in own.lines), default=0)
    return _rounded(total)


def _rounded(value: Fraction) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf
