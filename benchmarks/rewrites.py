"""Small standard grids, rewritten at random in ways that planners use. All stay feasible."""

from collections.abc import Callable
from dataclasses import astuple, replace
from functools import cache

import networkx as nx
import numpy as np
from numpy.random import Generator

from minsparse.cases import load_case
from minsparse.grid.network import Cost, Generators, Network
from minsparse.local.search import solve_local

GRIDS = (
    *("case3_lmbd", "case5_pjm", "case6ww", "case9", "case14", "case14_ieee", "case24_ieee_rts"),
    *("case30", "case30_as", "case30_ieee", "case39", "case39_epri", "case57", "case57_ieee"),
    *("case60_c", "case73_ieee_rts", "case89_pegase", "case118", "case118_ieee"),
)
MW_PRICE = 100.0  # one unit of money per MWh, per unit of power on a base of 100 MVA


def rewritten(seed: int, most_buses: int = 120, including: str | None = None) -> Network:
    """One of the grids after one to three rewrites and any it is `including`, as its name lists."""
    rng = np.random.default_rng(seed)
    networks = [own for own in map(_network, GRIDS) if own.bus_count <= most_buses]
    network = networks[rng.integers(len(networks))]
    chosen = {*rng.choice(len(REWRITES), rng.integers(1, 4), replace=False)}
    for k in sorted(chosen | {k for k, own in enumerate(REWRITES) if own.__name__ == including}):
        network = REWRITES[k](network, rng)
        network = replace(network, name=f"{network.name}+{REWRITES[k].__name__}")
    return network


@cache
def _network(name: str) -> Network:
    return load_case(name).network


def _added(network: Network, buses: np.ndarray, limits: list, cost: Cost) -> Network:
    """With one more generator at each bus, given pmin, pmax, qmin and qmax."""
    old, count = network.generators, len(buses)
    arrays = [len(old.row) + 1 + np.arange(count), buses, *(np.zeros(count) + x for x in limits)]
    joined = [np.append(a, b) for a, b in zip(astuple(old), arrays, strict=False)]
    costs = old.active_cost + (cost,) * count, old.reactive_cost + (Cost(),) * count
    return replace(network, generators=Generators(*joined, *costs))


def _changed(network: Network, **columns: object) -> Network:
    return replace(network, generators=replace(network.generators, **columns))


def _price(per_mwh: float) -> Cost:
    return Cost((0.0, float(MW_PRICE * per_mwh))) if per_mwh else Cost()


def _loaded(network: Network) -> tuple[np.ndarray, np.ndarray]:
    buses = np.flatnonzero(network.buses.load.real > 0)
    return buses, network.buses.load[buses]


def _no_limit(rng: Generator) -> float:
    return float(rng.choice([9999, 99999, 1e9])) / 100


def piecewise_costs(network: Network, rng: Generator) -> Network:
    def chords(cost: Cost, low: float, high: float) -> Cost:
        if low == high or len(cost.coefficients) < 2:
            return cost
        x = np.linspace(low, high, 4)
        y = np.array([cost(own) for own in x]) + 0.1 * cost.coefficients[1] * (x - low) ** 2 / high
        slopes = np.diff(y) / np.diff(x)
        return Cost(
            lines=tuple(zip(slopes.tolist(), (y[1:] - slopes * x[1:]).tolist(), strict=True))
        )

    made = network.generators
    return _changed(network, active_cost=tuple(map(chords, made.active_cost, made.pmin, made.pmax)))


def penalty_segment(network: Network, rng: Generator) -> Network:
    """Units that are cheap up to a point, and may go far past it at a penalty."""
    size, cheap = 0.1 * network.buses.load.real.sum(), MW_PRICE * rng.uniform(1, 30)
    dear, most = MW_PRICE * 10 ** rng.uniform(3, 6), rng.choice([2 * size, _no_limit(rng)])
    cost = Cost(lines=((cheap, 0.0), (dear, float((cheap - dear) * size))))
    return _added(network, rng.choice(network.bus_count, 2), [0, most, 0, 0], cost)


def priced_reactive(network: Network, rng: Generator) -> Network:
    """Reactive support at a steep price either way."""
    price, far = MW_PRICE * 10 ** rng.uniform(0, 6), _no_limit(rng)
    cost = Cost(lines=((-price, 0.0), (price, 0.0))) if rng.random() < 0.5 else Cost((0, 0, price))
    network = _added(network, rng.choice(network.bus_count, 1), [0, 0, -far, far], Cost())
    return _changed(network, reactive_cost=(*network.generators.reactive_cost[:-1], cost))


def concave_unit(network: Network, rng: Generator) -> Network:
    size, price = 0.3 * network.buses.load.real.sum(), MW_PRICE * rng.uniform(10, 50)
    cost = Cost((0.0, price, float(-0.4 * price / size)))
    return _added(network, rng.choice(network.bus_count, 1), [0, size, 0, 0], cost)


def light_load(network: Network, rng: Generator) -> Network:
    """With reactive support at the loads, since idle lines raise the voltage."""
    buses = replace(network.buses, load=network.buses.load * rng.choice([0, 0.01, 0.3]))
    network = _changed(replace(network, buses=buses), pmin=network.generators.pmin.clip(None, 0))
    return _added(network, np.arange(network.bus_count), [0, 0, -5, 5], Cost())


def cheap_wind(network: Network, rng: Generator) -> Network:
    buses = rng.choice(network.bus_count, 1 + network.bus_count // 10)
    size = network.buses.load.real.sum() * rng.uniform(0.1, 2) / len(buses)
    return _added(
        network, buses, [0, size, -size / 3, size / 3], _price(rng.choice([0, 1e-4, 0.01]))
    )


def wind_for_all_load(network: Network, rng: Generator) -> Network:
    buses, load = _loaded(network)
    network = _changed(network, pmin=network.generators.pmin.clip(None, 0))
    limits = [0, 2 * load.real, -abs(load), abs(load)]
    return _added(network, buses, limits, _price(rng.choice([0, 1e-3, 0.01])))


def load_shedding(network: Network, rng: Generator) -> Network:
    buses, load = _loaded(network)
    return _added(network, buses, [0, load.real, 0, 0], _price(10 ** rng.uniform(3, 6)))


def flexible_load(network: Network, rng: Generator) -> Network:
    buses, load = _loaded(network)
    return _added(network, buses[::3], [-load.real[::3] / 5, 0, 0, 0], _price(rng.uniform(5, 500)))


def unlimited_slack(network: Network, rng: Generator) -> Network:
    far, cost = rng.choice([_no_limit(rng), np.inf]), _price(rng.uniform(5, 60))
    cost = Cost((*cost.coefficients, float(rng.uniform(10, 500)))) if rng.random() < 0.5 else cost
    return _added(network, network.buses.references[:1], [-far, far, -far, far], cost)


def idle_dear_unit(network: Network, rng: Generator) -> Network:
    limits, cost = [0, _no_limit(rng), 0, 0], _price(10 ** rng.uniform(2, 6))
    return _added(network, rng.choice(network.bus_count, 2), limits, cost)


def unlimited_reactive(network: Network, rng: Generator) -> Network:
    far = np.full(len(network.generators.bus), _no_limit(rng))
    return _changed(network, qmin=-far, qmax=far)


def no_ratings(network: Network, rng: Generator) -> Network:
    rate = np.full(len(network.branches.rate), rng.choice([_no_limit(rng), np.inf]))
    return replace(network, branches=replace(network.branches, rate=rate))


def thin_ranges(network: Network, rng: Generator) -> Network:
    """Must-run units that share a bus with as much new load, so that the grid stays feasible.

    Their ranges have no width, or one unit in the last place, and their costs are piecewise.
    """
    bus, size = rng.integers(network.bus_count), 0.05 * float(abs(network.buses.load).sum()) + 0.01
    load = network.buses.load.copy()
    for power in (size * rng.uniform(0.2, 1, rng.integers(1, 7))).tolist():
        price, most = MW_PRICE * rng.uniform(1, 50), rng.choice([power, np.nextafter(power, 1e9)])
        kinked = (price, 0.0), (2 * price, float(-price * power * rng.choice([0.5, 1, 2])))
        cost = Cost(lines=kinked if rng.random() < 0.6 else ((0.0, price),))
        network = _added(network, np.array([bus]), [power, most, 0, 0], cost)
        load[bus] += power
    return replace(network, buses=replace(network.buses, load=load))


def flat_costs(network: Network, rng: Generator) -> Network:
    """Units whose piecewise cost is the same all over their range."""
    size, fee = 0.1 * float(abs(network.buses.load).sum()) + 0.01, float(rng.choice([0, 300.0]))
    lines = ((0.0, fee), (MW_PRICE * 40, fee - MW_PRICE * 40 * size))[: rng.integers(1, 3)]
    return _added(network, rng.choice(network.bus_count, 2), [0, size, 0, 0], Cost(lines=lines))


def wide_arcs(network: Network, rng: Generator) -> Network:
    """Up to three binding angle limits, whose other side is missing or over half a turn away.

    They lie at the angles of the optimum for other prices, which is thus still feasible.
    """
    branches, count = network.branches, len(network.generators.bus)
    other = _changed(network, active_cost=tuple(map(_price, rng.uniform(10, 50, count))))
    found = [solve_local(own) for own in (network, other)]
    if not (found[0] and found[1]):
        return network
    best, kept = (
        np.angle(v[branches.source] / v[branches.target] / np.exp(1j * branches.shift))
        for v in (found[0].point.voltage, found[1].point.voltage)
    )
    low, high, rate = branches.angle_min.copy(), branches.angle_max.copy(), branches.rate.copy()
    for k in np.argsort(-abs(best - kept))[: rng.integers(1, 4)]:
        side, width = (1 if best[k] > kept[k] else -1), np.radians(rng.choice([185, 300, np.inf]))
        limit = branches.shift[k] + kept[k] + 1e-3 * side
        low[k], high[k] = sorted([limit, limit - side * width])
        rate[k] = rng.choice([rate[k], np.inf])
    return replace(network, branches=replace(branches, angle_min=low, angle_max=high, rate=rate))


def shifted_side(network: Network, rng: Generator) -> Network:
    """Turn the voltages of some buses, as transformers with a vector group do."""
    branches = network.branches
    graph = nx.Graph(zip(branches.source.tolist(), branches.target.tolist(), strict=True))
    side = list(nx.ego_graph(graph, int(rng.integers(network.bus_count))))
    turn = np.isin(np.arange(network.bus_count), side) * np.radians(rng.choice([30, 150, 180, 330]))
    more = turn[branches.source] - turn[branches.target]
    names = ("shift", "angle_min", "angle_max")
    turned = replace(branches, **{name: getattr(branches, name) + more for name in names})
    return replace(network, branches=turned)


def other_money(network: Network, rng: Generator) -> Network:
    rate = float(10 ** rng.uniform(-6, 6))

    def converted(cost: Cost) -> Cost:
        lines = tuple((rate * slope, rate * intercept) for slope, intercept in cost.lines)
        return Cost(tuple(rate * c for c in cost.coefficients), lines)

    return _changed(network, active_cost=tuple(map(converted, network.generators.active_cost)))


# In the order in which they are applied.
REWRITES: list[Callable[[Network, Generator], Network]] = [
    piecewise_costs,
    penalty_segment,
    priced_reactive,
    concave_unit,
    cheap_wind,
    wind_for_all_load,
    load_shedding,
    flexible_load,
    unlimited_slack,
    idle_dear_unit,
    light_load,
    thin_ranges,
    flat_costs,
    unlimited_reactive,
    no_ratings,
    wide_arcs,
    shifted_side,
    other_money,
]
