"""AC optimal power flow as a polynomial problem, with the paper's minimal sets."""

import cmath
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.problem import (
    Expression,
    Kind,
    Problem,
    ProblemBuilder,
    Sense,
    conjugated,
    constant,
    product,
    scaled,
)
from minsparse.grid import cuts
from minsparse.grid.limits import SAFETY, angle_arc, flow_limits, generator_limits, outward_sum
from minsparse.grid.network import Buses, Cost, Network, OperatingPoint
from minsparse.grid.power_flow import branch_flows
from minsparse.grid.splitting import groups_of, groups_of_sums

Variables = frozenset[int]
NONE: Variables = frozenset()
SIDES = (1, -1j)  # Re(side * s) is the active, then the reactive power


@dataclass(frozen=True)
class Recipe:
    """With a network, all that it takes to rebuild a polynomial problem."""

    phase: bool  # complex voltages that turn together; else real ones with a fixed reference
    cap: int | None
    substitute_degree: int  # a lone generator whose costs stay within this degree gets no variable
    tuned: bool = False  # beyond the paper: valid cuts, and sets that are cheaper for their size


class Quantity(NamedTuple):
    """A real power: its expression, the variables in it, its limits and its value at a point."""

    expression: Expression
    variables: Variables
    low: float
    high: float
    value: Callable[[Array, Array], float]  # of the generators' powers and the branch ends' flows


class End(NamedTuple):
    number: int  # of the branch, plus the branch count at its target
    far: int
    current: Expression
    flow: Expression


@dataclass
class Lifting:
    """Sets that hold a bus's power balance, and the constraints that state it in them."""

    sets: list[Variables] = field(default_factory=list)
    constraints: list[int] = field(default_factory=list)


@dataclass
class BusModel:
    direct: list[int]  # the balance in voltages and generators alone
    capped: Lifting
    whole: Lifting  # with the bus's lines left unsplit
    no_current: int | None  # at a bus with no injection, the balance as a linear equation


class Formulation:
    def __init__(self, network: Network, recipe: Recipe) -> None:
        self.network, self.recipe = network, recipe
        self._builder = ProblemBuilder()
        self.voltage_variables: list[tuple[int, ...]] = []
        self.reals: dict[int, Quantity] = {}
        self.common: list[int] = []  # constraints that do not depend on how buses are split
        self.cuts: list[int] = []
        self.side_sets: list[Variables] = []  # for costs and DC lines, beside the minimal sets
        self.added_variables = self.generator_variables = 0
        self._voltages = [self._add_voltage(bus) for bus in range(network.bus_count)]
        self.bus_of = {v: bus for bus, own in enumerate(self.voltage_variables) for v in own}
        self._ends: list[list[End]] = [[] for _ in range(network.bus_count)]
        for branch in range(len(network.branches.source)):
            self._add_branch(branch)
        self._limits = generator_limits(network).tolist()
        self._flow_limits = np.tile(flow_limits(network), 2).tolist()
        self._tied = {end for line in network.dc_lines for end in (line.source, line.target)}
        self.powers: dict[int, list[Quantity]] = {}
        at_bus: list[list[int]] = [[] for _ in range(network.bus_count)]
        for generator, bus in enumerate(network.generators.bus.tolist()):
            at_bus[bus].append(generator)
        self.buses = [self._add_bus(bus, generators) for bus, generators in enumerate(at_bus)]
        for line in network.dc_lines:
            sent, received = self.powers[line.source][0], self.powers[line.target][0]
            balance = sent.expression + scaled(-line.loss_rate, sent.expression)
            self._require(Sense.ZERO, balance + received.expression + constant(line.fixed_loss))
            self.side_sets.append(sent.variables | received.variables)
        self.problem: Problem = self._builder.build()

    @property
    def total_variables(self) -> int:
        """Counted as in the paper: fixed powers and the reference angle count too."""
        return 2 * self.network.bus_count + self.generator_variables + self.added_variables

    def variables_of(self, buses: Iterable[int]) -> Variables:
        return frozenset(v for bus in buses for v in self.voltage_variables[bus])

    def size(self, variables: Variables) -> int:
        """In real variables, with two for every voltage."""
        return 2 * len(self.buses_in(variables)) + len(variables & self.reals.keys())

    def buses_in(self, variables: Iterable[int]) -> set[int]:
        return {self.bus_of[variable] for variable in variables if variable in self.bus_of}

    def values_at(self, point: OperatingPoint) -> Array:
        values = np.zeros(len(self.problem.kinds), dtype=complex)
        for voltage, variables in zip(point.voltage, self.voltage_variables, strict=True):
            parts = [voltage] if self.recipe.phase else [voltage.real, voltage.imag]
            values[list(variables)] = parts[: len(variables)]
        flows = np.concatenate(branch_flows(self.network, point.voltage))
        for variable, quantity in self.reals.items():
            values[variable] = quantity.value(point.power, flows)
        return values

    def _require(self, sense: Sense, expression: Expression) -> None:
        self.common.append(self._builder.require(sense, expression))

    def _require_between(self, expression: Expression, low: float, high: float) -> None:
        if low == high:
            self._require(Sense.ZERO, expression + constant(-low))
            return
        if low > -math.inf:
            self._require(Sense.NONNEGATIVE, expression + constant(-low))
        if high < math.inf:
            self._require(Sense.NONNEGATIVE, scaled(-1, expression) + constant(high))

    def _voltage_parts(self, bus: int, factor: complex) -> list[tuple[complex, int]]:
        return list(zip((factor, 1j * factor), self.voltage_variables[bus], strict=False))

    def _add_voltage(self, bus: int) -> Expression:
        buses, phase = self.network.buses, self.recipe.phase
        low, high = _magnitudes(buses, bus)
        count = 1 if phase or bus in buses.references else 2
        kind = Kind.COMPLEX if phase else Kind.ODD
        self.voltage_variables.append(
            tuple(self._builder.variable(kind, high) for _ in range(count))
        )
        voltage = self._builder.form(self._voltage_parts(bus, 1))
        self._require_between(_squared(voltage), low**2, high**2)
        return voltage

    def _add_branch(self, branch: int) -> None:
        branches, buses = self.network.branches, self.network.buses
        source, target = int(branches.source[branch]), int(branches.target[branch])
        ratio, shift = float(branches.ratio[branch]), float(branches.shift[branch])
        admittance = 1 / complex(branches.impedance[branch])
        charging, inverse_tap = 0.5j * float(branches.charging[branch]), cmath.rect(1 / ratio, -shift)
        sending, receiving = self._voltage_parts(source, inverse_tap), self._voltage_parts(target, -1)
        if ratio == 1 and shift == 0:
            drop = self._builder.form(sending + receiving)
        else:
            drop = self._builder.form(receiving, rounded=sending)
        sides = (
            (source, target, admittance * inverse_tap.conjugate(), charging / ratio**2),
            (target, source, -admittance, charging),
        )
        rate = float(branches.rate[branch])
        for side, (near, far, series, shunt) in enumerate(sides):
            current = scaled(series, drop) + scaled(shunt, self._voltages[near])
            flow = product(self._voltages[near], conjugated(current))
            self._ends[near].append(End(branch + side * len(branches.source), far, current, flow))
            if rate < math.inf:
                self._require(Sense.NONNEGATIVE, constant(rate**2) + scaled(-1, _squared(flow)))
                self._require(Sense.DISC, scaled(1 / rate, flow))
                if self.recipe.tuned:
                    square, limits = _squared(self._voltages[near]), _magnitudes(buses, near)
                    self._cut(cuts.current_limit(_squared(current), square, rate, limits))

        arc = angle_arc(float(branches.angle_min[branch]), float(branches.angle_max[branch]))
        if arc is not None:
            ends = [(_squared(self._voltages[b]), _magnitudes(buses, b)) for b in (source, target)]
            cross = product(self._voltages[source], conjugated(self._voltages[target]))
            for inequality in cuts.angle_limits(cross, arc, ends):
                self._require(Sense.NONNEGATIVE, inequality)
            if self.recipe.tuned:
                self._cut(cuts.arc_hull(cross, arc, ends))

    def _cut(self, inequalities: list[Expression]) -> None:
        self.cuts += [self._builder.require(Sense.NONNEGATIVE, cut) for cut in inequalities]

    def _real(self, low: float, high: float, value: Callable[[Array, Array], float]) -> Quantity:
        if low == high:
            return Quantity(constant(low), NONE, low, high, value)
        variable = self._builder.variable(Kind.EVEN, max(abs(low), abs(high)))
        own = self._builder.form([(1, variable)])
        above = own + constant(-low)
        self._require(Sense.NONNEGATIVE, product(above, scaled(-1, own) + constant(high)))
        self.reals[variable] = Quantity(own, frozenset([variable]), low, high, value)
        return self.reals[variable]

    def _costs(self, generator: int) -> tuple[Cost, Cost]:
        generators = self.network.generators
        return generators.active_cost[generator], generators.reactive_cost[generator]

    def _add_polynomial_cost(self, cost: Cost, power: Expression) -> None:
        raised = constant(1.0)
        for degree, coefficient in enumerate(cost.coefficients):
            raised = product(raised, power) if degree else raised
            self._builder.add_cost(scaled(coefficient, raised))

    def _add_generator(self, generator: int) -> list[Quantity]:
        self.generator_variables += 2
        powers = self.powers[generator] = []
        for side, limits, cost in zip(
            SIDES, self._limits[generator], self._costs(generator), strict=True
        ):
            power = self._real(*limits, lambda made, _, side=side: (side * made[generator]).real)
            powers.append(power)
            self._add_polynomial_cost(cost, power.expression)
            if cost.lines:
                self._add_piecewise_cost(Cost(lines=cost.lines), power)
            else:
                self.side_sets.append(power.variables)
        return powers

    def _add_piecewise_cost(self, cost: Cost, power: Quantity) -> None:
        """Through a variable above all the lines, in units of their largest value."""
        reach = max(abs(power.low), abs(power.high))
        unit = max(abs(slope) * reach + abs(intercept) for slope, intercept in cost.lines) or 1.0
        level = self._real(-SAFETY, SAFETY, lambda *at: cost(power.value(*at)) / unit)
        self._builder.add_cost(scaled(unit, level.expression))
        for slope, intercept in cost.lines:
            line = scaled(-slope, power.expression) + constant(-intercept)
            self._require(Sense.NONNEGATIVE, scaled(unit, level.expression) + line)
        self.side_sets.append(power.variables | level.variables)

    def _substitutes(self, generators: list[int]) -> bool:
        if len(generators) != 1 or generators[0] in self._tied or not self.recipe.substitute_degree:
            return False
        return all(
            not cost.lines and 2 * len(cost.coefficients) - 2 <= self.recipe.substitute_degree
            for cost in self._costs(generators[0])
        )

    def _add_bus(self, bus: int, generators: list[int]) -> BusModel:
        buses, cap, capped = self.network.buses, self.recipe.cap, Lifting()
        load, shunt, ends = complex(buses.load[bus]), complex(buses.shunt[bus]), self._ends[bus]
        own = constant(load) + scaled(shunt.conjugate(), _squared(self._voltages[bus]))
        demand = own + [term for end in ends for term in end.flow]
        lone = self._substitutes(generators)
        supply = [] if lone else [self._add_generator(generator) for generator in generators]
        direct = [] if lone else self._balance(demand, supply)
        no_current = None
        if not generators and load == 0 and ends and buses.vmin[bus] > 0:
            current = scaled(shunt, self._voltages[bus]) + [t for e in ends for t in e.current]
            no_current = self._builder.require(Sense.COMPLEX_ZERO, current)

        while self.recipe.tuned and len(supply) > 1:
            supply = [self._sum_powers(group, capped) for group in groups_of(supply, 12)]
        near = self.variables_of({bus, *(end.far for end in ends)})
        whole = Lifting([near | _variables(supply), *capped.sets], list(capped.constraints))
        whole.constraints += self._balance(demand, supply) if capped.sets else direct

        bundles = self._bundles(ends)
        sums: list[list[Quantity]] = []
        if cap and ends and 2 + 2 * len(supply) + 2 * len(bundles) > cap:
            sums = [self._sum_flows(bus, group, capped) for group in groups_of(bundles, cap)]
        if cap and len(supply) > 1 and 2 + 2 * len(supply) + 2 * len(sums) > cap:
            supply = [self._sum_powers(group, capped) for group in groups_of(supply, cap)]
        while cap and 2 + 2 * len(supply) + 2 * len(sums) > cap:
            longer = max(supply, sums, key=len)
            longer[:] = [self._sum_powers(group, capped) for group in groups_of_sums(longer, cap)]
        if sums:
            demand = own + [term for power in sums for term in _complex(power)]
            near = self.variables_of({bus})
        if lone:
            self._add_lone_generator(generators[0], demand)
        elif len(capped.sets) < len(whole.sets):
            return BusModel(direct, whole, whole, no_current)
        else:
            capped.constraints += self._balance(demand, supply)
        capped.sets.insert(0, near | _variables(supply + sums))
        return BusModel(direct, capped, whole, no_current)

    def _bundles(self, ends: list[End]) -> list[list[End]]:
        """The lines of a bus as the cap counts them. The paper counts parallel ones apart."""
        ordered = sorted(ends, key=lambda end: end.far)
        if self.recipe.tuned:
            return [list(parallel) for _, parallel in groupby(ordered, key=lambda end: end.far)]
        return [[end] for end in ordered]

    def _add_lone_generator(self, generator: int, demand: Expression) -> None:
        limits, costs = self._limits[generator], self._costs(generator)
        for side, (low, high), cost in zip(SIDES, limits, costs, strict=True):
            turned = scaled(side, demand)
            self._require_between(turned, low, high)
            self._add_polynomial_cost(cost, scaled(0.5, turned + conjugated(turned)))

    def _balance(self, demand: Expression, supply: list[list[Quantity]]) -> list[int]:
        rows = []
        for k, side in enumerate(SIDES):
            made = [term for power in supply for term in power[k].expression]
            rows.append(self._builder.require(Sense.ZERO, scaled(side, demand) + scaled(-1, made)))
        return rows

    def _sum_flows(self, bus: int, bundles: list[list[End]], model: Lifting) -> list[Quantity]:
        ends = [end for bundle in bundles for end in bundle]
        numbers = [end.number for end in ends]
        limits = self._flow_limits
        reach = math.fsum(limits[number] for number in numbers) * SAFETY
        total = [
            self._real(-reach, reach, lambda _, flows, s=side: (s * flows[numbers].sum()).real)
            for side in SIDES
        ]
        model.constraints += self._balance([term for end in ends for term in end.flow], [total])
        model.sets.append(self.variables_of({bus, *(e.far for e in ends)}) | _variables([total]))
        self.added_variables += 2
        return total

    def _sum_powers(self, powers: list[list[Quantity]], model: Lifting) -> list[Quantity]:
        total = []
        for members in zip(*powers, strict=True):
            low, high = outward_sum([(member.low, member.high) for member in members])
            summed = [term for member in members for term in member.expression]

            def value(made: Array, flows: Array, members: tuple[Quantity, ...] = members) -> float:
                return sum(member.value(made, flows) for member in members)

            if any(member.variables for member in members):
                total.append(self._real(low, high, value))
                definition = summed + scaled(-1, total[-1].expression)
                model.constraints.append(self._builder.require(Sense.ZERO, definition))
            else:
                total.append(Quantity(summed, NONE, low, high, value))
        if self.recipe.tuned:  # active and reactive powers do not meet here
            model.sets += [_variables([side]) for side in map(list, zip(*powers, total, strict=True))]
        else:
            model.sets.append(_variables([*powers, total]))
        self.added_variables += 2
        return total


def _squared(expression: Expression) -> Expression:
    return product(expression, conjugated(expression))


def _complex(power: list[Quantity]) -> Expression:
    return power[0].expression + scaled(1j, power[1].expression)


def _variables(powers: list[list[Quantity]]) -> Variables:
    return NONE.union(*(quantity.variables for power in powers for quantity in power))


def _magnitudes(buses: Buses, bus: int) -> tuple[float, float]:
    return max(float(buses.vmin[bus]), 0.0), float(buses.vmax[bus])
