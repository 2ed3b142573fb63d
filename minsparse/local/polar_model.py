"""AC-OPF as a Pyomo model in polar voltages, with a variable for each branch flow."""

import math
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import ConcreteModel, ConstraintList, Objective, Var, VarList, cos, sin

from minsparse.grid.network import Complexes, Cost, Floats, Network, OperatingPoint
from minsparse.grid.power_flow import branch_flows
from minsparse.local.start import Start


def build_model(network: Network, start: Start) -> ConcreteModel:
    """The model, with its variables at `start`."""
    model = ConcreteModel()
    model.balances, model.multipliers = {}, {}
    with PauseGC():  # the collector would scan the growing expression trees again and again
        _add_variables(model, network, start)
        model.constraints = ConstraintList()
        _add_branch_ends(model, network)
        _add_angle_limits(model, network)
        _add_balances(model, network)
        _add_dc_lines(model, network)
        _add_objective(model, network)
    return model


def read_point(model: ConcreteModel) -> OperatingPoint:
    """The operating point that the model's variables hold."""
    magnitude, angle, active, reactive = (
        np.array([variable.value for variable in variables.values()], dtype=float)
        for variables in (model.magnitude, model.angle, model.active_power, model.reactive_power)
    )
    return OperatingPoint(magnitude * np.exp(1j * angle), active + 1j * reactive)


def read_prices(model: ConcreteModel) -> Complexes:
    """Each bus's price of active plus j times that of reactive power, up to a common factor."""
    prices = np.zeros(len(model.magnitude), dtype=complex)
    for (bus, side), balance in model.balances.items():
        prices[bus] += side * model.multipliers.get(balance, 0.0)
    return prices


def _variables(start: Floats, low: Floats, high: Floats) -> Var:
    values = np.clip(start, low, high).tolist()
    bounds = list(zip(low.tolist(), high.tolist(), strict=True))
    return Var(range(len(values)), initialize=lambda _, i: values[i], bounds=lambda _, i: bounds[i])


def _add_variables(model: ConcreteModel, network: Network, start: Start) -> None:
    buses, generators = network.buses, network.generators
    angle_limit = np.full(network.bus_count, np.inf)
    angle_limit[buses.references] = 0.0
    model.magnitude = _variables(start.magnitude, np.maximum(buses.vmin, 0.0), buses.vmax)
    model.angle = _variables(start.angle, -angle_limit, angle_limit)
    model.active_power = _variables(start.power.real, generators.pmin, generators.pmax)
    model.reactive_power = _variables(start.power.imag, generators.qmin, generators.qmax)

    # One entry per branch end: all the sources, then all the targets.
    rate = np.tile(network.branches.rate, 2)
    flow = np.zeros(len(rate), complex)  # rough voltages would put them far outside their limits
    if start.warm:
        flow = np.concatenate(branch_flows(network, start.magnitude * np.exp(1j * start.angle)))
    model.active_flow = _variables(flow.real, -rate, rate)
    model.reactive_flow = _variables(flow.imag, -rate, rate)


def _add_branch_ends(model: ConcreteModel, network: Network) -> None:
    branches = network.branches
    series = np.conj(1 / branches.impedance)
    own = series - 0.5j * branches.charging
    ends = zip(
        np.concatenate([branches.source, branches.target]).tolist(),
        np.concatenate([branches.target, branches.source]).tolist(),
        np.concatenate([own / branches.ratio**2, own]).tolist(),
        np.tile(-series / branches.ratio, 2).tolist(),
        np.concatenate([branches.shift, -branches.shift]).tolist(),
        np.tile(branches.rate, 2).tolist(),
        strict=True,
    )
    magnitude, angle, add = model.magnitude, model.angle, model.constraints.add
    for end, (near, far, square_term, cross_term, shift, rate) in enumerate(ends):
        square, cross = magnitude[near] ** 2, magnitude[near] * magnitude[far]
        phase = angle[near] - angle[far] + (float(np.angle(cross_term)) - shift)
        active, reactive = model.active_flow[end], model.reactive_flow[end]
        add(square_term.real * square + abs(cross_term) * cross * cos(phase) - active == 0)
        add(square_term.imag * square + abs(cross_term) * cross * sin(phase) - reactive == 0)
        if math.isfinite(rate):
            add(active**2 + reactive**2 <= rate**2)


def _add_angle_limits(model: ConcreteModel, network: Network) -> None:
    branches = network.branches
    # A limited difference must also stay within one turn, to be the principal angle.
    low, high = np.maximum(branches.angle_min, -np.pi), np.minimum(branches.angle_max, np.pi)
    for k in np.flatnonzero((high - low < 2 * np.pi) & (branches.source != branches.target)):
        difference = model.angle[int(branches.source[k])] - model.angle[int(branches.target[k])]
        model.constraints.add((float(low[k]), difference, float(high[k])))


def _add_balances(model: ConcreteModel, network: Network) -> None:
    buses, branches = network.buses, network.branches
    end_bus = np.concatenate([branches.source, branches.target]).tolist()
    for side, generated, flow, load, shunt in [
        (1, model.active_power, model.active_flow, buses.load.real, buses.shunt.real),
        (1j, model.reactive_power, model.reactive_flow, buses.load.imag, -buses.shunt.imag),
    ]:
        terms: list[list[Any]] = [[] for _ in range(network.bus_count)]
        for bus in np.flatnonzero(shunt).tolist():
            terms[bus].append(-float(shunt[bus]) * model.magnitude[bus] ** 2)
        for generator, bus in enumerate(network.generators.bus.tolist()):
            terms[bus].append(generated[generator])
        for end, bus in enumerate(end_bus):
            terms[bus].append(-flow[end])
        for bus, (surplus, demand) in enumerate(zip(terms, load.tolist(), strict=True)):
            if surplus:  # a bare bus leaves nothing to choose; the final check sees its load
                model.balances[bus, side] = model.constraints.add(sum(surplus) == demand)


def _add_dc_lines(model: ConcreteModel, network: Network) -> None:
    power = model.active_power
    for line in network.dc_lines:
        delivered = (1 - line.loss_rate) * power[line.source] + power[line.target]
        model.constraints.add(delivered == -line.fixed_loss)


def _add_objective(model: ConcreteModel, network: Network) -> None:
    generators = network.generators
    costs = generators.active_cost + generators.reactive_cost
    powers = [*model.active_power.values(), *model.reactive_power.values()]
    priced = list(zip(costs, powers, strict=True))
    # With prices near 1 the barrier leads the first steps, which hard grids need to converge.
    prices = [abs(cost(power.value + 0.1) - cost(power.value)) / 0.1 for cost, power in priced]
    high_price = float(np.percentile([price for price in prices if price] or [1.0], 90))
    model.epigraphs = VarList()
    total = sum(_cost_expression(model, cost, power) for cost, power in priced)
    model.cost = Objective(expr=total / high_price)


def _cost_expression(model: ConcreteModel, cost: Cost, power: Any) -> Any:
    total = sum(float(c) * power**degree for degree, c in enumerate(cost.coefficients) if c)
    if not cost.lines:
        return total
    # In units of power, so that the epigraph is scaled like every other variable.
    scale = float(max(abs(slope) for slope, _ in cost.lines)) or 1.0
    height = model.epigraphs.add()
    height.value = Cost(lines=cost.lines)(power.value) / scale
    for slope, intercept in cost.lines:
        model.constraints.add(height >= float(slope) / scale * power + float(intercept) / scale)
    return total + scale * height
