"""AC-OPF as a Pyomo model in polar voltages, with a variable for each branch flow.

Buses go by their numbers, and generators and branches by their rows. A name that ends in `_pu` is
a variable in per unit, and every constraint is in per unit or radians.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Expression, Objective, Var, cos, quicksum, sin

from minsparse.grid.network import Floats, Network
from minsparse.grid.rules import Measure, Term
from minsparse.local.problem import Problem

_POWERS = [kind for kind in Measure if kind != Measure.VM2]


@dataclass
class PolarModel:
    """The model at the problem's start, and its parts in the problem's order."""

    model: ConcreteModel
    x: list[Any]  # without the levels of the rules
    equations: list[Any]  # None for the balance of a bare bus
    inequalities: list[Any]  # without the bounds


def build_model(problem: Problem, unit: float = 1.0) -> PolarModel:
    """With the objective divided by `unit`."""
    writer = _Writer(problem)
    writer.add_flows()
    equations = writer.balances() + writer.dc_lines() + writer.rules()
    inequalities = writer.rates() + writer.angles() + writer.cost_lines()
    writer.add_objective(unit)
    return PolarModel(writer.model, writer.x, equations, inequalities)


def add_quantities(model: ConcreteModel, base_mva: float) -> None:
    """Add `pg`, `vm2`, `p_from` and the rest as expressions, in the units of `minsparse.opf`."""

    def add(name: str, variable: Var, power: int, factor: float) -> None:
        parts = {key: factor * own**power for key, own in variable.items()}
        model.add_component(name, Expression(variable.index_set(), initialize=parts))

    add("vm2", model.vm, 2, 1.0)
    for name in (kind.name.lower() for kind in _POWERS):
        add(name, model.component(f"{name}_pu"), 1, base_mva)


class _Writer:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.network = problem, problem.network
        network, count = problem.network, problem.network.bus_count
        self.model = ConcreteModel(name=network.name)
        self.buses, self.branches = network.buses.number.tolist(), network.branches.row.tolist()
        self.generators = _generator_keys(network)
        self.ends = [(row, end) for end in ("from", "to") for row in self.branches]
        powers = [(key, side) for side in ("p", "q") for key in self.generators]
        self.priced = [powers[k] for k in problem.piecewise]
        start = problem.first_point(0.0)
        self.x: list[Any] = []
        for name, keys in (
            *(("va", self.buses), ("vm", self.buses)),
            *(("pg_pu", self.generators), ("qg_pu", self.generators)),
            ("cost_height", self.priced),
        ):
            own = slice(len(self.x), len(self.x) + len(keys))
            self.x += self._variables(name, keys, start[own], problem.low[own], problem.high[own])
        self.angle, self.magnitude = self.x[:count], self.x[count : 2 * count]
        self.active, self.reactive = self._flow_variables(start)

    def _variables(
        self, name: str, keys: list[Any], start: Floats, low: Floats, high: Floats
    ) -> list[Any]:
        values = dict(zip(keys, np.clip(start, low, high).tolist(), strict=True))
        bounds = dict(zip(keys, zip(low.tolist(), high.tolist(), strict=True), strict=True))
        self.model.add_component(name, variable := Var(keys, initialize=values, bounds=bounds))
        return list(variable.values())

    def _flow_variables(self, start: Floats) -> tuple[list[Any], list[Any]]:
        problem = self.problem
        flow = np.zeros(len(problem.near), complex)  # rough voltages would give huge flows
        if problem.start.warm:
            flow = problem.evaluate(start).flow
        # Twice the rate confines the first steps, yet takes no part of the limit's multiplier.
        reach = np.full(len(flow), np.inf)
        if not self.network.limits_current:
            reach[problem.rated] = 2 * problem.rate
        sides: tuple[list[Any], list[Any]] = [], []
        for side, letter, values in zip(sides, "pq", (flow.real, flow.imag), strict=True):
            halves = zip(("from", "to"), np.split(values, 2), np.split(reach, 2), strict=True)
            for end, own, far in halves:
                side += self._variables(f"{letter}_{end}_pu", self.branches, own, -far, far)
        return sides

    def _add(self, name: str, keys: Iterable[Any], relations: Sequence[Any]) -> list[Any]:
        """One constraint for each key, but none where the relation is None."""
        keys = list(keys)
        rows = {key: own for key, own in zip(keys, relations, strict=True) if own is not None}
        self.model.add_component(name, family := Constraint(list(rows), rule=rows or None))
        return [family[key] if key in rows else None for key in keys]

    def add_flows(self) -> None:
        problem, angle, magnitude = self.problem, self.angle, self.magnitude
        columns = problem.near, problem.far, problem.square, problem.cross
        ends = zip(*(own.tolist() for own in columns), self.active, self.reactive, strict=True)
        active, reactive = [], []
        for near, far, of_square, of_cross, p, q in ends:
            square, cross = magnitude[near] ** 2, abs(of_cross) * magnitude[near] * magnitude[far]
            phase = angle[near] - angle[far] + math.atan2(of_cross.imag, of_cross.real)
            active.append(of_square.real * square + cross * cos(phase) - p == 0)
            reactive.append(of_square.imag * square + cross * sin(phase) - q == 0)
        self._add("active_flow", self.ends, active)
        self._add("reactive_flow", self.ends, reactive)

    def balances(self) -> list[Any]:
        buses, home = self.network.buses, self.network.generators.bus.tolist()
        powers, rows = self.x[self.problem.powers], []
        for name, shunts, loads, made, flows in (
            ("active", buses.shunt.real, buses.load.real, powers[: len(home)], self.active),
            ("reactive", -buses.shunt.imag, buses.load.imag, powers[len(home) :], self.reactive),
        ):
            pairs = zip(shunts.tolist(), self.magnitude, strict=True)
            leaving = [[shunt * magnitude**2] if shunt else [] for shunt, magnitude in pairs]
            for bus, power in zip(home, made, strict=True):
                leaving[bus].append(-power)
            for bus, flow in zip(self.problem.near.tolist(), flows, strict=True):
                leaving[bus].append(flow)
            # A bare bus leaves nothing to choose; the final check sees its load.
            relations = [
                sum(terms) + load == 0 if terms else None
                for terms, load in zip(leaving, loads.tolist(), strict=True)
            ]
            rows += self._add(f"{name}_balance", self.buses, relations)
        return rows

    def dc_lines(self) -> list[Any]:
        power = self.x[self.problem.powers]
        relations = [
            (1 - line.loss_rate) * power[line.source] + power[line.target] == -line.fixed_loss
            for line in self.network.dc_lines
        ]
        return self._add("dc_line", range(1, len(relations) + 1), relations)

    def rules(self) -> list[Any]:
        network = self.network
        rows: list[Any] = []
        scales = self.problem.rules.scales.tolist() if self.problem.rules else []
        relations = []
        for rule, scale in zip(network.all_rules, scales, strict=False):
            level = self._polynomial(rule.terms, scale)
            relations.append(level == 0 if rule.equality else level <= 0)
        sides = [
            (self.generators[own.generator], "upper" if own.reactive > 0 else "lower")
            for own in network.capabilities
        ]
        for name, keys in (
            ("power_factor", [self.generators[own.generator] for own in network.power_factors]),
            ("capability", sides),
            ("own", [rule.name for rule in network.rules]),
        ):
            keys = keys if len(set(keys)) == len(keys) else list(range(1, len(keys) + 1))
            rows += self._add(name, keys, relations[len(rows) : len(rows) + len(keys)])
        return rows

    def rates(self) -> list[Any]:
        problem, relations = self.problem, []
        for end, rate in zip(problem.rated.tolist(), problem.rate.tolist(), strict=True):
            magnitude = self.magnitude[problem.near[end]]
            allowed = rate * magnitude if self.network.limits_current else rate
            excess = self.active[end] ** 2 + self.reactive[end] ** 2 - allowed**2
            relations.append(excess / (2 * rate) <= 0)
        return self._add("rating", (self.ends[end] for end in problem.rated), relations)

    def angles(self) -> list[Any]:
        branches, (low, high) = self.network.branches, self.problem.arcs
        angle, angled = self.angle, self.problem.angled
        across = {k: angle[branches.source[k]] - angle[branches.target[k]] for k in angled}
        upper = [difference - float(high[k]) <= 0 for k, difference in across.items()]
        lower = [float(low[k]) - difference <= 0 for k, difference in across.items()]
        rows = [self.branches[k] for k in angled]
        return self._add("angle_max", rows, upper) + self._add("angle_min", rows, lower)

    def cost_lines(self) -> list[Any]:
        problem, keys, relations = self.problem, [], []
        heights = problem.lines[1]
        segments = np.arange(len(heights)) - np.searchsorted(heights, heights) + 1
        columns = (own.tolist() for own in (*problem.lines, segments))
        for power, height, slope, intercept, segment in zip(*columns, strict=True):
            keys.append((*self.priced[height - problem.heights.start], segment))
            relations.append(slope * self.x[power] + intercept - self.x[height] <= 0)
        return self._add("cost_line", keys, relations)

    def add_objective(self, unit: float) -> None:
        problem = self.problem
        coefficients = (self.network.costs.coefficients.T / unit).tolist()
        polynomials = quicksum(
            coefficient * power**degree
            for power, own in zip(self.x[problem.powers], coefficients, strict=True)
            for degree, coefficient in enumerate(own)
            if coefficient
        )
        heights = problem.money / unit * quicksum(self.x[problem.heights])
        own = self._polynomial(self.network.objective, unit)
        self.model.objective = Objective(expr=polynomials + heights + own)

    def _polynomial(self, terms: Sequence[Term], unit: float) -> Any:
        return quicksum(
            math.prod((self._measure(*own) for own in factors), start=float(coefficient) / unit)
            for coefficient, factors in terms
        )

    def _measure(self, kind: Measure, at: int) -> Any:
        if kind == Measure.VM2:
            return self.magnitude[at] ** 2
        if kind in (Measure.PG, Measure.QG):
            return self.x[self.problem.powers.start + len(self.generators) * kind + at]
        flows = self.active if kind in (Measure.P_FROM, Measure.P_TO) else self.reactive
        return flows[at + len(self.branches) * (kind in (Measure.P_TO, Measure.Q_TO))]


def _generator_keys(network: Network) -> list[Any]:
    """Rows, or a name such as "dc1_from" for what has no row of its own."""
    rows = network.generators.row.tolist()
    keys: list[Any] = [f"added{k}" for k in range(len(rows))]
    for row, k in zip(*np.unique(rows, return_index=True), strict=True):
        keys[k] = int(row) or keys[k]
    for count, line in enumerate(network.dc_lines, 1):
        keys[line.source], keys[line.target] = f"dc{count}_from", f"dc{count}_to"
    return keys
