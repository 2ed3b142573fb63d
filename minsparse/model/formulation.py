"""AC optimal power flow as a polynomial problem, with the paper's minimal sets.

Stored certificates name variables and constraints by number, so the order in which a recipe
writes them is part of the certificate format.
"""

import copy
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.problem import (
    Expression,
    Kind,
    Problem,
    Sense,
    conjugated,
    constant,
    product,
    scaled,
)
from minsparse.grid.network import Cost, Floats, Network, OperatingPoint
from minsparse.grid.power_flow import branch_flows
from minsparse.model import cuts
from minsparse.model.branches import BranchWriter, magnitudes, squared, voltage_parts
from minsparse.model.cost_bounds import rounded_down
from minsparse.model.dispatch import least_total_cost
from minsparse.model.drops import carried_power, drop_limits
from minsparse.model.limits import SAFETY, generator_limits
from minsparse.model.quantities import (
    SIDES,
    GridBuilder,
    Power,
    Quantity,
    Variables,
    variables_in,
)
from minsparse.model.ranges import narrowed_limits, piecewise_ranges
from minsparse.model.splitting import Lifting, Splitter
from minsparse.model.windows import Tree, Window, flows_within, within

REVISION = 2  # of the polynomials. Certificates of format 1 were written for revision 1
LEAST_GAIN = 10  # the paper's relaxations keep a range as written unless it is this much too wide


@dataclass(frozen=True)
class Recipe:
    """With a network, all that it takes to rebuild a polynomial problem."""

    phase: bool  # complex voltages that turn together; else real ones with a fixed reference
    cap: int | None
    substitute_degree: int  # a lone generator whose costs stay within this degree gets no variable
    tuned: bool = False  # beyond the paper: valid cuts, and sets that are cheaper for their size
    grouping: str = "far"
    revision: int = REVISION
    cutoff: float = math.inf  # only points that cost at most this much need be kept
    window: Window = ()  # and only those in this part of the ranges of powers

    def generator_limits(self, network: Network) -> Floats:
        if self.revision == 1:
            return within(generator_limits(network), self.window)
        limits = narrowed_limits(network, self.cutoff, 1 if self.tuned else LEAST_GAIN)
        return within(limits, self.window)


@dataclass
class BusModel:
    direct: list[int]  # the balance in voltages and generators alone
    capped: Lifting
    whole: Lifting  # with the bus's lines left unsplit
    no_current: int | None  # at a bus with no injection, the balance as a linear equation
    current_cuts: list[int]  # elsewhere, bounds on the injected current


class Formulation:
    def __init__(self, network: Network, recipe: Recipe) -> None:
        self.network, self.recipe = network, recipe
        self.splits: Tree = ()  # of a certificate that has a proof for each part
        self._builder = GridBuilder(recipe.revision)
        self._splitter = Splitter(
            self._builder, self.variables_of, recipe.cap, recipe.tuned, recipe.grouping
        )
        self.voltage_variables: list[tuple[int, ...]] = []
        self.reals, self.common = self._builder.reals, self._builder.common
        self.side_sets: list[Variables] = []  # for costs and DC lines, beside the minimal sets
        self.limits = recipe.generator_limits(network)
        self._limits = self.limits.tolist()
        self._piecewise = piecewise_ranges(network, self.limits, recipe.cutoff)
        self.drop_limits = drop_limits(network, self.limits)
        self._voltages = [self._add_voltage(bus) for bus in range(network.bus_count)]
        self.bus_of = {v: bus for bus, own in enumerate(self.voltage_variables) for v in own}
        writer = BranchWriter(
            network,
            self._builder,
            self.voltage_variables,
            self._voltages,
            self.drop_limits,
            recipe.tuned,
            recipe.revision,
        )
        self.ends, self.branches, self.mended = writer.ends, writer.models, writer.mended
        self._tied = {end for line in network.dc_lines for end in (line.source, line.target)}
        self.powers: dict[int, Power] = {}
        at_bus: list[list[int]] = [[] for _ in range(network.bus_count)]
        for generator, bus in enumerate(network.generators.bus.tolist()):
            at_bus[bus].append(generator)
        self.buses = [self._add_bus(bus, generators) for bus, generators in enumerate(at_bus)]
        for line in network.dc_lines:
            sent, received = self.powers[line.source][0], self.powers[line.target][0]
            balance = sent.expression + scaled(-line.loss_rate, sent.expression)
            self._builder.always(
                Sense.ZERO, balance + received.expression + constant(line.fixed_loss)
            )
            self.side_sets.append(sent.variables | received.variables)
        # The same in every part, so that a split stays inside its range.
        whole = replace(recipe, window=()).generator_limits(network) if recipe.window else None
        drops = self.drop_limits if whole is None else drop_limits(network, whole)
        self.largest_flows = carried_power(network, drops)
        self.flow_ranges = flows_within(self.largest_flows, recipe.window)
        for branch, (low, high) in self.flow_ranges.items():
            self._add_flow_range(branch, low, high)
        self.problem: Problem = self._builder.build()

    @property
    def derivation(self) -> dict[str, Any]:
        """What a certificate stores beside the model's options, to have these polynomials again."""
        stored: dict[str, Any] = {"revision": self.recipe.revision}
        stored |= {"cutoff": self.recipe.cutoff} if self.recipe.cutoff < math.inf else {}
        return stored | ({"splits": [list(item) for item in self.splits]} if self.splits else {})

    def split(self, splits: Tree) -> "Formulation":
        same = copy.copy(self)
        same.splits = splits
        return same

    def within(self, window: Window) -> "Formulation":
        return Formulation(self.network, replace(self.recipe, window=window))

    def below(self, cutoff: float) -> "Formulation":
        """For the points that cost at most `cutoff`, if some range is then far narrower."""
        recipe = replace(self.recipe, cutoff=float(cutoff))
        limits = recipe.generator_limits(self.network)
        piecewise = piecewise_ranges(self.network, limits, recipe.cutoff).values()
        after, before = (
            [float(b - a) for a, b in own] for own in (piecewise, self._piecewise.values())
        )
        narrower = LEAST_GAIN * np.append(np.diff(limits), after) < np.append(
            np.diff(self.limits), before
        )
        return Formulation(self.network, recipe) if narrower.any() else self

    @cached_property
    def least_cost(self) -> float:
        return least_total_cost(self.network, self.limits)

    @property
    def added_variables(self) -> int:
        return self._splitter.added_variables

    @property
    def total_variables(self) -> int:
        """Counted as in the paper: fixed powers and the reference angle count too."""
        return 2 * (self.network.bus_count + len(self.powers)) + self.added_variables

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

    def _add_voltage(self, bus: int) -> Expression:
        buses, phase = self.network.buses, self.recipe.phase
        low, high = magnitudes(buses, bus)
        count = 1 if phase or bus in buses.references else 2
        kind = Kind.COMPLEX if phase else Kind.ODD
        self.voltage_variables.append(
            tuple(self._builder.variable(kind, high) for _ in range(count))
        )
        voltage = self._builder.form(voltage_parts(self.voltage_variables[bus], 1))
        self._builder.between(squared(voltage), low**2, high**2)
        return voltage

    def _add_flow_range(self, branch: int, low: float, high: float) -> None:
        """At order 2, the product of the two limits bounds the flow's spread, and so its losses."""
        ends = self.ends[self.network.branches.source[branch]]
        flow = next(end.flow for end in ends if end.number == branch)
        active = scaled(0.5, flow + conjugated(flow))
        above, below = active + constant(-low), scaled(-1, active) + constant(high)
        for inequality in (above, below, product(above, below)):
            self._builder.always(Sense.NONNEGATIVE, inequality)

    def _costs(self, generator: int) -> tuple[Cost, Cost]:
        generators = self.network.generators
        return generators.active_cost[generator], generators.reactive_cost[generator]

    def _add_polynomial_cost(self, cost: Cost, power: Expression) -> None:
        raised = constant(1.0)
        for degree, coefficient in enumerate(cost.coefficients):
            raised = product(raised, power) if degree else raised
            self._builder.add_cost(scaled(coefficient, raised))

    def _add_generator(self, generator: int) -> Power:
        self.powers[generator] = [
            self._add_power(generator, *details)
            for details in zip(SIDES, self._limits[generator], self._costs(generator), strict=True)
        ]
        return self.powers[generator]

    def _add_power(
        self, generator: int, side: complex, limits: list[float], cost: Cost
    ) -> Quantity:
        low, high = limits
        power = self._builder.real(low, high, lambda made, _: (side * made[generator]).real)
        self._add_polynomial_cost(cost, power.expression)
        if cost.lines:
            values = self._piecewise[generator, SIDES.index(side)]
            self._add_piecewise_cost(Cost(lines=cost.lines), power, values)
        else:
            self.side_sets.append(power.variables)
        return power

    def _add_piecewise_cost(
        self, cost: Cost, power: Quantity, values: tuple[Fraction, Fraction]
    ) -> None:
        """Through a variable above all the lines, in units of their largest value."""
        reach = max(abs(power.low), abs(power.high))
        unit = max(abs(slope) * reach + abs(intercept) for slope, intercept in cost.lines) or 1.0
        least, most = (value / Fraction(unit) for value in values)
        ends = (
            (rounded_down(least), -rounded_down(-most))
            if self.recipe.revision > 1
            else (-SAFETY, SAFETY)
        )
        level = self._builder.real(*ends, lambda *at: cost(power.value(*at)) / unit)
        self._builder.add_cost(scaled(unit, level.expression))
        for slope, intercept in cost.lines:
            line = scaled(-slope, power.expression) + constant(-intercept)
            self._builder.always(Sense.NONNEGATIVE, scaled(unit, level.expression) + line)
        self.side_sets.append(power.variables | level.variables)

    def _substitutes(self, generators: list[int]) -> bool:
        if len(generators) != 1 or generators[0] in self._tied or not self.recipe.substitute_degree:
            return False
        return all(
            not cost.lines and 2 * len(cost.coefficients) - 2 <= self.recipe.substitute_degree
            for cost in self._costs(generators[0])
        )

    def _add_bus(self, bus: int, generators: list[int]) -> BusModel:
        buses, builder, ends = self.network.buses, self._builder, self.ends[bus]
        load, shunt = complex(buses.load[bus]), complex(buses.shunt[bus])
        own = constant(load) + scaled(shunt.conjugate(), squared(self._voltages[bus]))
        demand = own + [term for end in ends for term in end.flow]
        lone = self._substitutes(generators)
        supply = [] if lone else [self._add_generator(generator) for generator in generators]
        direct = [] if lone else builder.balance(demand, supply)
        no_current = None
        if not generators and load == 0 and ends and buses.vmin[bus] > 0:
            current = scaled(shunt, self._voltages[bus]) + [t for e in ends for t in e.current]
            no_current = builder.require(Sense.COMPLEX_ZERO, current)

        capped = Lifting()
        supply = self._splitter.pool(supply, capped)
        near = self.variables_of({bus, *(end.far for end in ends)})
        whole = Lifting([near | variables_in(supply), *capped.sets], list(capped.constraints))
        whole.constraints += builder.balance(demand, supply) if capped.sets else direct

        supply, sums = self._splitter.split(bus, ends, supply, capped)
        if sums:
            demand = own + [t for p, q in sums for t in p.expression + scaled(1j, q.expression)]
            near = self.variables_of({bus})
        capped.sets.insert(0, near | variables_in(supply + sums))
        if capped.sets == whole.sets:
            capped = whole
        elif not lone:
            capped.constraints += builder.balance(demand, supply)
        if lone:
            self._add_lone_generator(generators[0], demand)
        has_cuts = self.recipe.tuned and self.recipe.revision > 1 and ends and no_current is None
        current_cuts = self._add_current_cuts(bus, generators) if has_cuts else []
        return BusModel(direct, capped, whole, no_current, current_cuts)

    def _add_current_cuts(self, bus: int, generators: list[int]) -> list[int]:
        buses, voltage = self.network.buses, self._voltages[bus]
        load, ends = complex(buses.load[bus]), self.ends[bus]
        # One form for all that flows to ground keeps the square short.
        shunts = filter(None, [complex(buses.shunt[bus]), *(end.shunt for end in ends)])
        parts = [p for y in shunts for p in voltage_parts(self.voltage_variables[bus], y)]
        current = [end.current[0] for end in ends]
        current += self._builder.form([], rounded=parts) if parts else []
        box = []
        for side, demand in enumerate((load.real, load.imag)):
            low, high = ([self._limits[g][side][end] for g in generators] for end in range(2))
            box.append(
                (
                    math.nextafter(math.fsum([*low, -demand]), -math.inf),
                    math.nextafter(math.fsum([*high, -demand]), math.inf),
                )
            )
        power = product(voltage, conjugated(current))
        found = cuts.injection_limit(
            squared(current), squared(voltage), power, box, magnitudes(buses, bus)
        )
        return self._builder.inequalities(found)

    def _add_lone_generator(self, generator: int, demand: Expression) -> None:
        limits, costs = self._limits[generator], self._costs(generator)
        for side, (low, high), cost in zip(SIDES, limits, costs, strict=True):
            turned = scaled(side, demand)
            self._builder.between(turned, low, high)
            self._add_polynomial_cost(cost, scaled(0.5, turned + conjugated(turned)))
