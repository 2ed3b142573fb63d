"""A grid whose loads are one free scale times its own, with minus that scale as its cost.

Certificates rest on this construction, so it must never change. docs/loadability.md states it.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from minsparse.cases import Case
from minsparse.errors import InputError
from minsparse.grid.network import Cost, Floats, Generators, Network, OperatingPoint
from minsparse.grid.rules import Measure, Rule, Term
from minsparse.model.limits import SAFETY, bus_exchange, least_demand

LOADABILITY = "loadability"  # its key in `changes`
ROUNDING = 1e-15  # relative; the cost is minus the scale to within this


def with_free_scale(case: Case) -> Network:
    """Each load is a further generator, whose outputs equalities tie to those of the others."""
    network = case.varied(load_scale=0).network  # a pandapower net keeps its static generators
    loads = case.network.buses.load - network.buses.load
    if not len(buses := np.flatnonzero(loads)):
        raise InputError(f"{case.name} has no load to scale")
    made, rates = network.generators, (-loads[buses]).view(float)
    low, high = np.sort([0 * rates, _highest_scale(network, loads) * rates], axis=0)
    rates = np.append(np.zeros(2 * len(made.bus)), rates)
    costs, first = [Cost()] * len(rates), leading_output(rates)
    costs[first] = Cost((0.0, -1 / rates[first]))
    generators = Generators(
        np.append(made.row, np.zeros_like(buses)),
        np.append(made.bus, buses),
        np.append(made.pmin, low[::2]),
        np.append(made.pmax, high[::2]),
        np.append(made.qmin, low[1::2]),
        np.append(made.qmax, high[1::2]),
        tuple(costs[::2]),
        tuple(costs[1::2]),
    )
    network = replace(network, generators=generators, objective=(), scale_rates=rates)
    return replace(network, rules=network.rules + _ties(network, rates))


def leading_output(rates: Floats) -> int:
    """The one that bears the cost, and whose range gives that of the scale."""
    return int(abs(rates).argmax())


def scale_at(network: Network, point: OperatingPoint) -> float:
    assert network.scale_rates is not None
    first = leading_output(network.scale_rates)
    return float(point.power.view(float)[first] / network.scale_rates[first])


def ceiling_of(lower_bound: float) -> float:
    """No scale above it is feasible, given a bound on the cost."""
    return max(0.0, -lower_bound * (1 + ROUNDING))


def scale_bounds(lower_bound: float, upper_bound: float | None) -> dict[str, Any]:
    reached = None if upper_bound is None else max(0.0, -upper_bound * (1 - ROUNDING))
    return {"infeasible_above": ceiling_of(lower_bound), "reached_at_least": reached}


def highest_cost(rates: Floats, ranges: Floats) -> float:
    """That of the least scale within some ranges."""
    first = leading_output(rates)
    return float(-(ranges[first] / rates[first]).min() * (1 - ROUNDING) + 1e-290)


def tied_ranges(rates: Floats, ranges: Floats) -> Floats:
    """Each load's range, cut to what that of the leading output leaves it."""
    first, own = leading_output(rates), np.flatnonzero(rates)
    implied = np.sort(rates[own, None] * (ranges[first] / rates[first]), axis=1)
    implied += (ROUNDING * abs(implied) + 1e-290) * [-1, 1]
    ranges = ranges.copy()
    ranges[own] = ranges[own].clip(implied[:, :1], implied[:, 1:])
    return ranges


def _highest_scale(network: Network, loads: np.ndarray) -> float:
    """Past it, the loads pass all generation, or one of them what can reach its bus."""
    made, exchange, found = network.generators, bus_exchange(network), [math.inf]
    for load, *limits in ((loads.real, made.pmin, made.pmax), (loads.imag, made.qmin, made.qmax)):
        supply = exchange + np.bincount(made.bus, np.abs(limits).max(axis=0), network.bus_count)
        found += (supply[load != 0] / abs(load[load != 0])).tolist()
    if (total := math.fsum(loads.real.tolist())) > 0:
        found.append(math.fsum([*made.pmax.tolist(), *(-least_demand(network)).tolist()]) / total)
    if not min(found) < 1e100:
        cause = "each load has a generator without limits at its own bus"
        raise InputError(f"{network.name} has no ceiling on its loads: {cause}")
    digits, exponent = math.frexp(max(min(found) * SAFETY, 1e-6))
    return math.ldexp(math.ceil(256 * digits) / 256, exponent)  # the same on any machine


def _ties(network: Network, rates: Floats) -> tuple[Rule, ...]:
    """Each load follows the nearest one above it in a breadth-first tree, so ties are local."""
    outputs: list[list[int]] = [[] for _ in range(network.bus_count)]
    buses, sizes = network.generators.bus.repeat(2).tolist(), abs(rates).tolist()
    for output in sorted(np.flatnonzero(rates).tolist(), key=lambda k: -sizes[k]):
        outputs[buses[output]].append(output)
    around: list[list[int]] = [[] for _ in outputs]
    for a, b in zip(
        network.branches.source.tolist(), network.branches.target.tolist(), strict=True
    ):
        around[a].append(b)
        around[b].append(a)
    first, pairs, seen = leading_output(rates), [], set()
    for root in (buses[first], *range(network.bus_count)):
        queue = [(root, first)]
        for bus, above in queue:
            if bus not in seen:
                seen.add(bus)
                chain = [above, *outputs[bus]]
                pairs += [(a, b) for a, b in zip(chain, chain[1:], strict=False) if a != b]
                queue += [(other, chain[:2][-1]) for other in around[bus]]

    def term(output: int, coefficient: float) -> Term:
        return Term(float(coefficient), (((Measure.PG, Measure.QG)[output % 2], output // 2),))

    return tuple(Rule("", (term(a, rates[b]), term(b, -rates[a])), True) for a, b in pairs)
