"""AC-OPF as a Pyomo model in polar voltages, with a variable for each branch flow."""

from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, ConstraintList, Objective, Var, cos, sin

from minsparse.grid.network import Floats
from minsparse.local.problem import Problem


def build_model(problem: Problem) -> ConcreteModel:
    """The model at the problem's start. `x`, `equations` and `inequalities` are in its order."""
    model, start = ConcreteModel(), problem.first_point(0.0)
    model.x = _variables(start, problem.low, problem.high)
    flow = np.zeros(len(problem.near), complex)  # rough voltages would give huge flows
    if problem.start.warm:
        flow = problem.evaluate(start).flow
    # Twice the rate confines the first steps, yet takes no part of the limit's multiplier.
    reach = np.full(len(flow), np.inf)
    if not problem.network.limits_current:
        reach[problem.rated] = 2 * problem.rate
    model.active_flow = _variables(flow.real, -reach, reach)
    model.reactive_flow = _variables(flow.imag, -reach, reach)
    model.constraints = ConstraintList()
    _add_flows(model, problem)
    model.equations = _balances(model, problem) + _dc_lines(model, problem)
    model.inequalities = _rates(model, problem) + _linear_limits(model, problem)
    _add_objective(model, problem)
    return model


def _variables(start: Floats, low: Floats, high: Floats) -> Var:
    values = np.clip(start, low, high).tolist()
    bounds = list(zip(low.tolist(), high.tolist(), strict=True))
    return Var(range(len(values)), initialize=lambda _, i: values[i], bounds=lambda _, i: bounds[i])


def _add_flows(model: ConcreteModel, problem: Problem) -> None:
    x, count, add = model.x, problem.network.bus_count, model.constraints.add
    columns = problem.near, problem.far, problem.square, problem.cross
    ends = zip(*(column.tolist() for column in columns), strict=True)
    for end, (near, far, square_term, cross_term) in enumerate(ends):
        square, cross = x[count + near] ** 2, abs(cross_term) * x[count + near] * x[count + far]
        phase = x[near] - x[far] + float(np.angle(cross_term))
        add(square_term.real * square + cross * cos(phase) - model.active_flow[end] == 0)
        add(square_term.imag * square + cross * sin(phase) - model.reactive_flow[end] == 0)


def _balances(model: ConcreteModel, problem: Problem) -> list[Any]:
    buses, count = problem.network.buses, problem.network.bus_count
    terms: list[list[Any]] = [[] for _ in range(2 * count)]
    for row, shunt in enumerate(np.r_[buses.shunt.real, -buses.shunt.imag].tolist()):
        if shunt:
            terms[row].append(shunt * model.x[count + row % count] ** 2)
    home = problem.network.generators.bus
    for column, row in enumerate([*home, *(count + home)], problem.powers.start):
        terms[row].append(-model.x[column])
    for end, bus in enumerate(problem.near.tolist()):
        terms[bus].append(model.active_flow[end])
        terms[count + bus].append(model.reactive_flow[end])
    # A bare bus leaves nothing to choose; the final check sees its load.
    return [
        model.constraints.add(sum(leaving) + load == 0) if leaving else None
        for leaving, load in zip(
            terms, np.r_[buses.load.real, buses.load.imag].tolist(), strict=True
        )
    ]


def _dc_lines(model: ConcreteModel, problem: Problem) -> list[Any]:
    x, first = model.x, problem.powers.start
    return [
        model.constraints.add(
            (1 - line.loss_rate) * x[first + line.source] + x[first + line.target]
            == -line.fixed_loss
        )
        for line in problem.network.dc_lines
    ]


def _rates(model: ConcreteModel, problem: Problem) -> list[Any]:
    network, rows = problem.network, []
    for end, rate in zip(problem.rated.tolist(), problem.rate.tolist(), strict=True):
        magnitude = model.x[network.bus_count + int(problem.near[end])]
        allowed = rate * magnitude if network.limits_current else rate
        excess = model.active_flow[end] ** 2 + model.reactive_flow[end] ** 2 - allowed**2
        rows.append(model.constraints.add(excess / (2 * rate) <= 0))
    return rows


def _linear_limits(model: ConcreteModel, problem: Problem) -> list[Any]:
    x, branches, (low, high) = model.x, problem.network.branches, problem.arcs
    across = {k: x[int(branches.source[k])] - x[int(branches.target[k])] for k in problem.angled}
    excesses = [difference - float(high[k]) for k, difference in across.items()]
    excesses += [float(low[k]) - difference for k, difference in across.items()]
    for power, height, slope, intercept in problem.lines.tolist():
        excesses.append(slope * x[int(power)] + intercept - x[int(height)])
    return [model.constraints.add(excess <= 0) for excess in excesses]


def _add_objective(model: ConcreteModel, problem: Problem) -> None:
    polynomials = sum(
        coefficient * model.x[column] ** degree
        for column, own in enumerate(problem.polynomials.T.tolist(), problem.powers.start)
        for degree, coefficient in enumerate(own)
        if coefficient
    )
    heights = sum(model.x[column] for column in range(problem.powers.stop, len(model.x)))
    # With prices under 1 the barrier leads the first steps, which hard grids need to converge.
    model.cost = Objective(expr=(polynomials + heights) * (problem.money / problem.high_price))
