"""The constraints of AC optimal power flow, and cuts that follow from them: one function each.

A family gets the grid's symbols `g` and a block of `rows`, and gives a polynomial for each row.
It first tests that its formula holds for that element and those parameters, since the rows may come
from a file. docs/certificate.md has the same formulas as a table; docs/method.md derives the cuts.

Below, v is a voltage, w = |v|^2, and l <= |v| <= u. A real constraint is on the real part.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.bulk import Polynomials
from minsparse.algebra.lists import Lists
from minsparse.algebra.problem import Kind, Sense
from minsparse.model.catalogue import Block, Member
from minsparse.model.own_terms import terms_by_rule
from minsparse.model.symbols import Symbols

MARGIN = 1e-12  # relative; covers the rounding of coefficients that involve a cancellation

Formula = Callable[[Symbols, Block], Polynomials]


class Family(NamedTuple):
    formula: Formula
    sense: Sense
    element: str
    parameters: int
    has_members: bool  # the formula then gives pieces: one of its own, and one for each member


FAMILIES: dict[str, Family] = {}
AT_LEAST_0, IS_0 = Sense.NONNEGATIVE, Sense.ZERO


def family(
    sense: Sense, element: str, parameters: int = 0, members: bool = False
) -> Callable[[Formula], Formula]:
    def register(formula: Formula) -> Formula:
        FAMILIES[formula.__name__] = Family(formula, sense, element, parameters, members)
        return formula

    return register


# The paper's model.


@family(AT_LEAST_0, "bus")
def voltage_min(g: Symbols, rows: Block) -> Polynomials:
    return g.w[rows.elements] - g.l[rows.elements] ** 2


@family(AT_LEAST_0, "bus")
def voltage_max(g: Symbols, rows: Block) -> Polynomials:
    return g.u[rows.elements] ** 2 - g.w[rows.elements]


@family(IS_0, "bus")
def voltage_fixed(g: Symbols, rows: Block) -> Polynomials:
    rows.require(g.l[rows.elements] == g.u[rows.elements], "is not fixed")
    return voltage_min(g, rows)


@family(AT_LEAST_0, "variable")
def variable_range(g: Symbols, rows: Block) -> Polynomials:
    """(x - low) * (high - x)."""
    rows.require(g.variables.kinds[rows.elements] == Kind.EVEN, "has no range")
    return g.above_low[rows.elements] * g.below_high[rows.elements]


@family(AT_LEAST_0, "output")
def output_min(g: Symbols, rows: Block) -> Polynomials:
    return g.output[rows.elements] - g.region.ranges[rows.elements, 0]


@family(AT_LEAST_0, "output")
def output_max(g: Symbols, rows: Block) -> Polynomials:
    return g.region.ranges[rows.elements, 1] - g.output[rows.elements]


@family(IS_0, "balance", members=True)
def balance(g: Symbols, rows: Block) -> Polynomials:
    """Load, shunt and flows, less outputs. Sums may stand for some of the flows and outputs."""
    outputs, flows = g.region.outputs, g.flows_at(rows.elements)
    made = Lists.grouped(outputs.balances, np.arange(len(outputs)), 2 * g.network.bus_count)
    made = made.select(rows.elements)
    members = np.append(Member.FLOW.of(flows.items), Member.OUTPUT.of(made.items))
    _require_members(g, rows, np.append(flows.owners, made.owners), members)
    return g.plus_members(g.own_demand(rows.elements), rows.members)


@family(IS_0, "variable", members=True)
def partial_sum(g: Symbols, rows: Block) -> Polynomials:
    """What makes a variable the sum of its members."""
    own = g.variables.leaves(Lists.of_rows(Member.SUM.of(rows.elements)[:, None]))
    _require_members(g, rows, own.owners, own.items)
    return g.plus_members(-g.x[rows.elements], rows.members)


@family(AT_LEAST_0, "end")
def rating(g: Symbols, rows: Block) -> Polynomials:
    return _rate(g, rows, of_current=False) ** 2 - g.flow[rows.elements].squared()


@family(Sense.DISC, "end")
def rating_disc(g: Symbols, rows: Block) -> Polynomials:
    """The same as a cone, which order 1 can state."""
    return g.flow[rows.elements] * (1 / _rate(g, rows, of_current=False))


@family(AT_LEAST_0, "branch")
def angle_min(g: Symbols, rows: Block) -> Polynomials:
    low, _ = _arc(g, rows, convex=True)
    return g.cross(rows.elements) * (-1j * np.exp(-1j * low))


@family(AT_LEAST_0, "branch")
def angle_max(g: Symbols, rows: Block) -> Polynomials:
    _, high = _arc(g, rows, convex=True)
    return g.cross(rows.elements) * (1j * np.exp(-1j * high))


# The rest of MATPOWER's model.


@family(AT_LEAST_0, "branch")
def angle_chord(g: Symbols, rows: Block) -> Polynomials:
    """An arc over half a turn is not convex. This chord closes it at the largest magnitudes."""
    low, high = _arc(g, rows, convex=False)
    largest = g.u[g.near[2 * rows.elements]] * g.u[g.near[2 * rows.elements + 1]]
    along = g.cross(rows.elements) * np.exp(-0.5j * (low + high))
    return along + largest * (MARGIN - np.cos((high - low) / 2))


@family(AT_LEAST_0, "end")
def current_rating(g: Symbols, rows: Block) -> Polynomials:
    return _rate(g, rows, of_current=True) ** 2 - g.current[rows.elements].squared()


@family(AT_LEAST_0, "output", parameters=2)
def cost_line(g: Symbols, rows: Block) -> Polynomials:
    """A piecewise cost is above each of its lines."""
    outputs, lines, costs = rows.elements, rows.parameters.tolist(), g.region.outputs.costs
    known = [tuple(own) in costs[k].lines for k, own in zip(outputs.tolist(), lines, strict=True)]
    rows.require(np.array(known) & (g.variables.cost[outputs] >= 0), "is no line of its cost")
    slope, intercept = rows.parameters.T
    return g.x[g.variables.cost[outputs]] - g.output[outputs] * slope - intercept


@family(IS_0, "dc_line")
def dc_line(g: Symbols, rows: Block) -> Polynomials:
    lines = [g.network.dc_lines[k] for k in rows.elements.tolist()]
    sent = g.output[np.array([2 * line.source for line in lines])]
    received = g.output[np.array([2 * line.target for line in lines])]
    rate, fixed = np.array([(line.loss_rate, line.fixed_loss) for line in lines]).T
    return sent - sent * rate + received + fixed


@family(IS_0, "power_factor")
def power_factor(g: Symbols, rows: Block) -> Polynomials:
    """A dispatchable load stays on the line from 0 to its full power."""
    generator, active, reactive = np.array(g.network.power_factors)[rows.elements].T
    p = 2 * generator.astype(int)
    return g.output[p + 1] * active - g.output[p] * reactive


@family(AT_LEAST_0, "capability")
def capability(g: Symbols, rows: Block) -> Polynomials:
    generator, active, reactive, limit = np.array(g.network.capabilities)[rows.elements].T
    p = 2 * generator.astype(int)
    return limit - g.output[p] * active - g.output[p + 1] * reactive


@family(IS_0, "held_angle")
def held_angle(g: Symbols, rows: Block) -> Polynomials:
    """A further reference's voltage, turned back by its angle, is in line with the first one's,"""
    return held_side(g, rows) * -1j


@family(AT_LEAST_0, "held_angle")
def held_side(g: Symbols, rows: Block) -> Polynomials:
    """and not opposite to it."""
    turned, reference = _turned_back(g, rows)
    return turned * g.v[reference].conj()


@family(IS_0, "held_angle")
def held_axis(g: Symbols, rows: Block) -> Polynomials:
    """Where the first one's is real, so is that voltage."""
    turned, reference = _turned_back(g, rows)
    is_real = (g.variables.real_part >= 0) & (g.variables.imaginary_part < 0)
    rows.require(is_real[reference] & (g.l[reference] > 0), "needs a real reference")
    return turned * -1j


# A user's constraints, and the parts of a split.


@family(AT_LEAST_0, "rule", members=True)
def rule_limit(g: Symbols, rows: Block) -> Polynomials:
    terms = terms_by_rule(g.network).select(rows.elements)
    _require_members(g, rows, terms.owners, Member.TERM.of(terms.items))
    return -g.plus_members(Polynomials.constants(np.zeros(len(rows))), rows.members)


@family(IS_0, "rule", members=True)
def rule_equality(g: Symbols, rows: Block) -> Polynomials:
    equalities = np.array([rule.equality for rule in g.network.rules])
    rows.require(equalities[rows.elements], "is no equality")
    return -rule_limit(g, rows)


@family(AT_LEAST_0, "branch", parameters=2)
def flow_min(g: Symbols, rows: Block) -> Polynomials:
    return _active_flow(g, rows) - rows.parameters[:, 0]


@family(AT_LEAST_0, "branch", parameters=2)
def flow_max(g: Symbols, rows: Block) -> Polynomials:
    return rows.parameters[:, 1] - _active_flow(g, rows)


@family(AT_LEAST_0, "branch", parameters=2)
def flow_range(g: Symbols, rows: Block) -> Polynomials:
    """At order 2, the product of the two limits bounds the flow's spread, and so its losses."""
    return flow_min(g, rows) * flow_max(g, rows)


# Cuts.


@family(Sense.COMPLEX_ZERO, "bus")
def no_current(g: Symbols, rows: Block) -> Polynomials:
    """Where no power enters, no current does. That is linear, so it says more at any order."""
    bus, made = rows.elements, np.bincount(g.network.generators.bus, minlength=len(g.l))
    rows.require(
        (made[bus] == 0) & (g.network.buses.load[bus] == 0) & (g.l[bus] > 0), "is not idle"
    )
    return g.injected_current(bus)


@family(AT_LEAST_0, "end")
def current_cut(g: Symbols, rows: Block) -> Polynomials:
    """|current|^2 is at most rate^2 / w, which is under its secant."""
    secant = _secant(g, rows, g.near[rows.elements], _rate(g, rows, of_current=False) ** 2)
    return secant - g.current[rows.elements].squared()


@family(AT_LEAST_0, "bus", parameters=4)
def injection_cut(g: Symbols, rows: Block) -> Polynomials:
    """The same for the current that a bus injects, given a box that holds its power."""
    secant = _secant(g, rows, rows.elements, _largest_square(g, rows))
    return secant - g.injected_current(rows.elements).squared()


@family(AT_LEAST_0, "bus", parameters=4)
def injection_cut_low(g: Symbols, rows: Block) -> Polynomials:
    """|current|^2 * w = p^2 + q^2, whose right side is under its secants over the box."""
    current = g.injected_current(rows.elements)
    return _power_secants(g, rows, current) - current.squared() * g.l[rows.elements] ** 2


@family(AT_LEAST_0, "bus", parameters=4)
def injection_cut_high(g: Symbols, rows: Block) -> Polynomials:
    """The same with the left side's other McCormick plane."""
    bus, current = rows.elements, g.injected_current(rows.elements)
    rows.require(g.l[bus] > 0, "needs a voltage above 0")
    plane = (g.u[bus] ** 2 - g.w[bus]) * (_largest_square(g, rows) / g.l[bus] ** 2)
    return _power_secants(g, rows, current) - current.squared() * g.u[bus] ** 2 + plane


@family(AT_LEAST_0, "branch")
def angle_cut_low(g: Symbols, rows: Block) -> Polynomials:
    return _angle_cut(g, rows, g.l)


@family(AT_LEAST_0, "branch")
def angle_cut_high(g: Symbols, rows: Block) -> Polynomials:
    return _angle_cut(g, rows, g.u)


def _angle_cut(g: Symbols, rows: Block, corner: Array) -> Polynomials:
    """Known in the literature as a lifted nonlinear cut.

    Along the arc's middle, v_i * conj(v_j) is at least cos(half width) * |v_i| * |v_j|. That
    product is above its McCormick plane at a `corner`, and each magnitude above its secant in w.
    """
    low, high = _arc(g, rows, convex=True)
    i, j = g.near[2 * rows.elements], g.near[2 * rows.elements + 1]
    cosine = np.cos((high - low) / 2) - MARGIN
    rows.require((cosine > 0) & (g.u[i] > 0) & (g.u[j] > 0), "needs a narrower arc")
    cut = g.cross(rows.elements) * np.exp(-0.5j * (low + high))
    for own, other in ((i, j), (j, i)):
        cut -= (g.w[own] + g.l[own] * g.u[own]) * (cosine * corner[other] / (g.l + g.u)[own])
    return cut + (cosine * corner[i] * corner[j] + MARGIN * g.u[i] * g.u[j])


def _secant(g: Symbols, rows: Block, bus: Array, top: Array) -> Polynomials:
    """Of top / w, between l^2 and u^2."""
    rows.require(g.l[bus] > 0, "needs a voltage above 0")
    low, high = g.l[bus] ** 2, g.u[bus] ** 2
    return (low + high - g.w[bus]) * (top / (low * high))


def _power_secants(g: Symbols, rows: Block, current: Polynomials) -> Polynomials:
    p_low, p_high, q_low, q_high = rows.parameters.T
    power = g.v[rows.elements] * current.conj()
    offset = MARGIN * _largest_square(g, rows) - p_low * p_high - q_low * q_high
    return power * (p_low + p_high - 1j * (q_low + q_high)) + offset


def _largest_square(g: Symbols, rows: Block) -> Array:
    """Of the power in a box, once it is clear that the box holds what the bus injects."""
    box, true = rows.parameters.reshape(-1, 2), g.region.injected_ranges(rows.elements)
    holds = (box[:, 0] <= true[:, 0]) & (true[:, 1] <= box[:, 1])
    rows.require(holds.reshape(-1, 2).all(axis=1), "has too small a box")
    return np.asarray((box**2).max(axis=1).reshape(-1, 2).sum(axis=1) * (1 + MARGIN))


def _rate(g: Symbols, rows: Block, of_current: bool) -> Array:
    rate = g.rate[rows.elements]
    rows.require((rate < np.inf) & (g.network.limits_current == of_current), "has no such rating")
    return np.asarray(rate)


def _arc(g: Symbols, rows: Block, convex: bool) -> tuple[Array, Array]:
    low, high = g.region.arcs[rows.elements].T
    is_convex = g.region.is_convex[rows.elements]
    rows.require(is_convex if convex else high - low <= 2 * np.pi, "needs a narrower arc")
    rows.require(is_convex == convex, "needs an arc over half a turn")
    return low, high


def _active_flow(g: Symbols, rows: Block) -> Polynomials:
    (low, high), (least, most) = rows.parameters.T, g.region.active_flows[rows.elements].T
    rows.require((low <= least) & (most <= high), "is too narrow")
    return g.flow[2 * rows.elements].real()


def _turned_back(g: Symbols, rows: Block) -> tuple[Polynomials, Array]:
    bus, reference, angle = np.array(g.network.held_angles)[rows.elements].T
    return g.v[bus.astype(int)] * np.exp(-1j * angle), reference.astype(int)


def _require_members(g: Symbols, rows: Block, owners: Array, members: Array) -> None:
    """That each row's members come to the given ones, each once."""
    found = g.variables.leaves(rows.members)
    rows.require(found.lengths == np.bincount(owners, minlength=len(rows)), "has wrong members")
    keys = (np.sort((a << 32) + b) for a, b in ((found.owners, found.items), (owners, members)))
    rows.require(found.sums(np.not_equal(*keys)) == 0, "has wrong members")
