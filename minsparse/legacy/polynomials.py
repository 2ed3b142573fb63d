"""Writes a grid's variables and constraints, in the order that numbers them."""

import cmath
import math
from collections.abc import Iterable
from fractions import Fraction
from itertools import groupby
from typing import NamedTuple, TypeVar

import numpy as np

from minsparse.algebra.problem import (
    Expression,
    Kind,
    ProblemBuilder,
    Sense,
    conjugated,
    constant,
    product,
    scaled,
)
from minsparse.grid.network import Cost, Floats, Network
from minsparse.legacy import cuts, ranges
from minsparse.legacy.ranges import SAFETY
from minsparse.model.cost_bounds import least_cost, rounded_down
from minsparse.model.settings import Model

T = TypeVar("T")

SIDES = (1, -1j)  # Re(side * s) is the active, then the reactive power
FARTHEST_ANGLE = 100.0  # radians; past it, the middle of an arc could round by more than we allow


class Quantity(NamedTuple):
    expression: Expression
    low: float
    high: float


class End(NamedTuple):
    number: int  # of the branch, plus the branch count at its target
    branch: int
    far: int
    current: Expression  # through the series impedance, then to ground
    shunt: complex
    flow: Expression


Power = list[Quantity]  # active, then reactive


class Polynomials(ProblemBuilder):
    """For the points that cost at most `cutoff`, with these generator limits and active flows."""

    def __init__(
        self,
        network: Network,
        model: Model,
        revision: int,
        cutoff: float,
        limits: Floats,
        flows: dict[int, list[float]],
    ) -> None:
        super().__init__()
        self.network, self.model, self.revision = network, model, revision
        self.tuned, self.limits = model.sparsity == "auto", limits.tolist()
        self.mended = False  # whether a constraint of revision 1 was false, and is replaced
        self.least_cost = sum((c for *_, c in ranges.least_costs(network, limits)), Fraction(0))
        self.spare = (
            max(Fraction(cutoff) - self.least_cost, Fraction(0)) if cutoff < math.inf else None
        )
        self.drops = ranges.drop_limits(network, limits)
        self.flow_limits = ranges.flow_limits(network).tolist()
        self.carried = ranges.carried_power(network, self.drops).tolist()
        self.tied = ranges.dc_terminals(network)
        self.voltage_variables: list[list[int]] = []
        self.voltages: list[Expression] = []
        self.levels: list[cuts.Level] = []
        self.ends: list[list[End]] = [[] for _ in range(network.bus_count)]
        self.active: dict[int, Expression] = {}  # by generator

        for bus in range(network.bus_count):
            self._add_voltage(bus)
        shunts, arcs = network.branches.shunts.T.tolist(), np.transpose(network.branches.arcs)
        for branch, (low, high) in enumerate(arcs.tolist()):
            self._add_ends(branch, shunts[branch])
            self._add_arc(branch, (low, high) if max(-low, high) < FARTHEST_ANGLE else None)
        for bus, generators in enumerate(ranges.generators_by_bus(network)):
            self._add_bus(bus, generators)
        for line in network.dc_lines:
            sent, received = self.active[line.source], self.active[line.target]
            lost = scaled(-line.loss_rate, sent)
            self.require(Sense.ZERO, sent + lost + received + constant(line.fixed_loss))
        for branch, (low, high) in sorted(flows.items()):
            ends = self.ends[network.branches.source[branch]]
            flow = _real_part(next(end.flow for end in ends if end.number == branch))
            above, below = flow + constant(-low), scaled(-1, flow) + constant(high)
            self._nonnegative([above, below, product(above, below)])

    def _add_voltage(self, bus: int) -> None:
        buses, phase = self.network.buses, self.model.symmetry == "phase"
        low, high = max(float(buses.vmin[bus]), 0.0), float(buses.vmax[bus])
        kinds = [Kind.COMPLEX] if phase else [Kind.ODD] * (1 if bus in buses.references else 2)
        self.voltage_variables.append([self.variable(kind, high) for kind in kinds])
        self.voltages.append(self.form(self._multiple(bus, 1)))
        self.levels.append((_squared(self.voltages[bus]), (low, high)))
        self._between(self.levels[bus][0], low**2, high**2)

    def _add_ends(self, branch: int, shunts: list[complex]) -> None:
        branches = self.network.branches
        source, target = int(branches.source[branch]), int(branches.target[branch])
        ratio, shift = float(branches.ratio[branch]), float(branches.shift[branch])
        admittance, rate = 1 / complex(branches.impedance[branch]), float(branches.rate[branch])
        inverse_tap = cmath.rect(1 / ratio, -shift)
        sending, receiving = self._multiple(source, inverse_tap), self._multiple(target, -1)
        is_line = ratio == 1 and shift == 0
        drop = self.form(sending + receiving) if is_line else self.form(receiving, sending)
        self.bound_form(drop, float(self.drops[branch]))
        for number, near, far, series, shunt in (
            (branch, source, target, admittance * inverse_tap.conjugate(), shunts[0] / ratio**2),
            (branch + len(branches.source), target, source, -admittance, shunts[1]),
        ):
            current = scaled(series, drop) + scaled(shunt, self.voltages[near])
            flow = product(self.voltages[near], conjugated(current))
            self.ends[near].append(End(number, branch, far, current, shunt, flow))
            if rate == math.inf:
                continue
            rated = current if self.network.limits_current else flow
            self._nonnegative([constant(rate**2) + scaled(-1, _squared(rated))])
            if not self.network.limits_current:
                self.require(Sense.DISC, scaled(1 / rate, flow))
                if self.tuned:
                    cut = cuts.current_limit(_squared(current), self.levels[near], rate)
                    self._nonnegative(cut)

    def _add_arc(self, branch: int, arc: cuts.Range | None) -> None:
        branches = self.network.branches
        source, target = branches.source[branch], branches.target[branch]
        cross = product(self.voltages[source], conjugated(self.voltages[target]))
        ends = [self.levels[source], self.levels[target]]

        def written(arc: cuts.Range | None) -> list[list[Expression]]:
            hull = cuts.arc_hull(cross, arc, ends) if self.tuned else []
            return [cuts.angle_limits(cross, arc, ends), hull]

        # Revision 1 clipped each limit to half a turn. Where that cuts off feasible points, the
        # true constraints take the same numbers, filled up with 0 >= 0.
        low = max(float(branches.angle_min[branch]), -math.pi)
        high = min(float(branches.angle_max[branch]), math.pi)
        clipped = None if high - low >= cuts.TURN - 1e-9 else (low, high)
        found = written(clipped if self.revision == 1 else arc)
        if self.revision == 1 and clipped and clipped != arc:
            least = math.sqrt(ends[0][1][0] / abs(branches.ratio[branch]) * ends[1][1][0])
            swing = 2 * math.asin(min(self.drops[branch] / max(2 * least, 1e-150) * SAFETY, 1))
            if not cuts.loses_no_point(clipped, arc, branches.shift[branch], swing):
                pairs = zip(written(arc), found, strict=True)
                found, self.mended = [(new + [[], []])[: len(old)] for new, old in pairs], True
        self._nonnegative(found[0] + found[1])

    def _add_bus(self, bus: int, generators: list[int]) -> None:
        buses, ends = self.network.buses, self.ends[bus]
        load, shunt = complex(buses.load[bus]), complex(buses.shunt[bus])
        own = constant(load) + scaled(shunt.conjugate(), self.levels[bus][0])
        demand = own + [term for end in ends for term in end.flow]
        lone = len(generators) == 1 and self._is_replaced(generators[0])
        supply = [] if lone else [self._add_generator(generator) for generator in generators]
        if not lone:
            self._balance(demand, supply)
        no_current = not generators and load == 0 and ends and buses.vmin[bus] > 0
        if no_current:
            current = scaled(shunt, self.voltages[bus]) + [t for e in ends for t in e.current]
            self.require(Sense.COMPLEX_ZERO, current)
        if self.tuned and len(supply) > 1:
            while len(supply) > 1:
                supply = self._sum_powers(supply, 4)
            self._balance(demand, supply)
        summed, flows = self._split(ends, list(supply))
        if flows:
            demand = own + [t for p, q in flows for t in p.expression + scaled(1j, q.expression)]
        if lone:
            generator = generators[0]
            for side, limits, cost in zip(
                SIDES, self.limits[generator], self._costs(generator), strict=True
            ):
                self._between(scaled(side, demand), *limits)
                self._add_polynomial_cost(cost, _real_part(scaled(side, demand)))
        elif flows or len(summed) < len(supply):
            self._balance(demand, summed)
        if self.tuned and self.revision > 1 and ends and not no_current:
            self._add_current_cuts(bus, generators, load, shunt)

    def _is_replaced(self, generator: int) -> bool:
        """By its bus's demand. Past degree 4, a cost's coefficients could round by too much."""
        degree = min(self.model.order, 4)
        low = all(not c.lines and len(c.coefficients) <= degree + 1 for c in self._costs(generator))
        return low and self.model.simplified and not self.tuned and generator not in self.tied

    def _add_generator(self, generator: int) -> Power:
        power = []
        for (low, high), cost in zip(self.limits[generator], self._costs(generator), strict=True):
            power.append(self._quantity(low, high))
            self._add_polynomial_cost(cost, power[-1].expression)
            if cost.lines:
                self._add_piecewise_cost(Cost(lines=cost.lines), *power[-1])
        self.active[generator] = power[0].expression
        return power

    def _add_polynomial_cost(self, cost: Cost, power: Expression) -> None:
        raised = constant(1.0)
        for degree, coefficient in enumerate(cost.coefficients):
            raised = product(raised, power) if degree else raised
            self.add_cost(scaled(coefficient, raised))

    def _add_piecewise_cost(self, cost: Cost, power: Expression, low: float, high: float) -> None:
        """Through a variable above all the lines, in units of their largest value."""
        unit = max(abs(a) * max(abs(low), abs(high)) + abs(b) for a, b in cost.lines) or 1.0
        least = least_cost(cost, low, high)
        most = max(least_cost(cost, low, low), least_cost(cost, high, high))
        most = most if self.spare is None else min(most, least + self.spare)
        ends = rounded_down(least / Fraction(unit)), -rounded_down(-most / Fraction(unit))
        level = self._quantity(*(ends if self.revision > 1 else (-SAFETY, SAFETY)))
        paid = scaled(unit, level.expression)
        self.add_cost(paid)
        self._nonnegative(paid + scaled(-a, power) + constant(-b) for a, b in cost.lines)

    def _split(self, ends: list[End], supply: list[Power]) -> tuple[list[Power], list[Power]]:
        """The paper's rule. Gives the supply, and the sums of flows if the lines were split."""
        flows: list[Power] = []
        if self.model.max_set_size is None:
            return supply, flows
        room = self.model.max_set_size // 2 - 1
        ordered = sorted(ends, key=lambda end: end.far)
        lines = [list(g) for _, g in groupby(ordered, lambda e: e.far if self.tuned else e.number)]
        if self.model.grouping == "file":
            lines.sort(key=lambda same: same[0].number)
        if lines and len(supply) + len(lines) > room:
            flows = [self._sum_flows(sum(group, [])) for group in _groups(lines, room - 1)]
        if len(supply) > 1 and len(supply) + len(flows) > room:
            supply = self._sum_powers(supply, room - 1)
        while len(supply) + len(flows) > room:
            longer = max(supply, flows, key=len)
            longer[:] = self._sum_powers(longer, room)
        return supply, flows

    def _sum_flows(self, ends: list[End]) -> Power:
        reach = math.fsum(self.flow_limits[end.branch] for end in ends) * SAFETY
        carried = math.fsum(self.carried[end.branch] for end in ends) * SAFETY
        total = [self._quantity(-reach, reach) for _ in SIDES]
        for own in total if reach else []:
            self.bound_form(own.expression, carried)
        self._balance([term for end in ends for term in end.flow], [total])
        return total

    def _sum_powers(self, powers: list[Power], most: int) -> list[Power]:
        groups = _groups(powers, most)
        return [[self._sum(members) for members in zip(*own, strict=True)] for own in groups]

    def _sum(self, members: tuple[Quantity, ...]) -> Quantity:
        terms = [term for member in members for term in member.expression]
        low, high = _total_range([(member.low, member.high) for member in members])
        if not any(factors for _, factors in terms):
            return Quantity(terms, low, high)
        total = self._quantity(low, high)
        self.require(Sense.ZERO, terms + scaled(-1, total.expression))
        return total

    def _add_current_cuts(self, bus: int, here: list[int], load: complex, shunt: complex) -> None:
        shunts = filter(None, [shunt, *(end.shunt for end in self.ends[bus])])
        to_ground = [part for y in shunts for part in self._multiple(bus, y)]
        current = [end.current[0] for end in self.ends[bus]]
        current += self.form([], to_ground) if to_ground else []
        box = [
            _total_range([*(self.limits[g][side] for g in here), (-demand, -demand)])
            for side, demand in enumerate((load.real, load.imag))
        ]
        power = product(self.voltages[bus], conjugated(current))
        self._nonnegative(cuts.injection_limit(_squared(current), self.levels[bus], power, box))

    def _quantity(self, low: float, high: float) -> Quantity:
        if low == high:
            return Quantity(constant(low), low, high)
        variable = self.variable(Kind.EVEN, max(abs(low), abs(high)))
        own = self.form([(1, variable)])
        if self.revision == 1:
            above, below = own + constant(-low), scaled(-1, own) + constant(high)
        else:  # multiplied out, a thin range far from zero would be lost to rounding
            above, below = self._offset(1, variable, -low), self._offset(-1, variable, high)
        self._nonnegative([product(above, below)])
        return Quantity(own, low, high)

    def _offset(self, sign: int, variable: int, offset: float) -> Expression:
        form = self.form([(sign, variable)])
        self._forms[-1].append((offset, ()))
        self._form_errors.append(0.0)
        return form

    def _balance(self, demand: Expression, supply: list[Power]) -> None:
        for k, side in enumerate(SIDES):
            made = [term for power in supply for term in power[k].expression]
            self.require(Sense.ZERO, scaled(side, demand) + scaled(-1, made))

    def _between(self, value: Expression, low: float, high: float) -> None:
        if low == high:
            self.require(Sense.ZERO, value + constant(-low))
        else:
            self._nonnegative([value + constant(-low), scaled(-1, value) + constant(high)])

    def _nonnegative(self, expressions: Iterable[Expression]) -> None:
        for expression in expressions:
            self.require(Sense.NONNEGATIVE, expression)

    def _multiple(self, bus: int, factor: complex) -> list[tuple[complex, int]]:
        """Of a voltage, in its one complex variable or its real ones."""
        return list(zip((factor, 1j * factor), self.voltage_variables[bus], strict=False))

    def _costs(self, generator: int) -> tuple[Cost, Cost]:
        generators = self.network.generators
        return generators.active_cost[generator], generators.reactive_cost[generator]


def _squared(expression: Expression) -> Expression:
    return product(expression, conjugated(expression))


def _real_part(expression: Expression) -> Expression:
    return scaled(0.5, expression + conjugated(expression))


def _total_range(members: list[cuts.Range]) -> cuts.Range:
    low, high = map(math.fsum, zip(*members, strict=True))
    return math.nextafter(low, -math.inf), math.nextafter(high, math.inf)


def _groups(items: list[T], largest: int) -> list[list[T]]:
    size = math.ceil(len(items) / math.ceil(len(items) / largest))
    return [items[first : first + size] for first in range(0, len(items), size)]
