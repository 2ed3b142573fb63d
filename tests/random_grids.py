"""Small seeded grids, each built around an operating point that is known to be feasible."""

from dataclasses import replace

import numpy as np

from minsparse.grid.network import (
    Branches,
    Buses,
    Cost,
    DcLine,
    Generators,
    Network,
    OperatingPoint,
)
from minsparse.grid.power_flow import branch_flows, mismatch
from minsparse.grid.rules import Measure, Rule, Term


def random_network(seed, bus_count, exotic=False):
    return random_feasible(seed, bus_count, exotic)[0]


def random_feasible(seed, bus_count, exotic=False):
    """A grid of two buses or more, and a feasible point that is not optimal.

    `exotic` adds piecewise, cubic and reactive costs, a DC line, infinite limits, a fixed
    generator and voltage, one-sided and wide angle limits and, from four buses, a second island.
    """
    rng = np.random.default_rng(seed)
    islands = np.array_split(np.arange(bus_count), 2 if exotic and bus_count >= 4 else 1)
    references = np.array([island[0] for island in islands])
    branches = _branches(rng, islands)
    voltage = rng.uniform(0.98, 1.04, bus_count) * np.exp(1j * rng.uniform(-0.06, 0.06, bus_count))
    voltage[references] = abs(voltage[references])
    junctions = [island[-1] for island in islands if len(island) > 2]
    for bus in junctions:
        voltage[bus] = _voltage_without_injection(branches, voltage, bus)
    injecting = np.setdiff1d(np.arange(bus_count), junctions)

    generator_bus = [0, *references, *rng.choice(injecting, max(1, bus_count // 3))]
    power = _complex(rng, (0.4, 1.5), (-0.2, 0.4), len(generator_bus))
    shunt = np.zeros(bus_count, complex)
    shunt[rng.choice(injecting)] = _complex(rng, (0, 0.05), (-0.1, 0.2), None)
    buses = Buses(
        number=3 * np.arange(bus_count) + 1,
        load=np.zeros(bus_count, complex),
        shunt=shunt,
        vmin=abs(voltage) - rng.uniform(0.02, 0.08, bus_count),
        vmax=abs(voltage) + rng.uniform(0.02, 0.06, bus_count),
        references=references,
        start=np.ones(bus_count, complex),
    )
    generators = _generators(rng, generator_bus, power)
    network = Network(f"random{bus_count}_{seed}", 100.0, buses, branches, generators)
    network = _with_branch_limits(rng, network, voltage)
    point = OperatingPoint(voltage, power)
    if exotic:
        network, point = _with_exotic_forms(rng, network, point, injecting[-1])
    load = mismatch(network, point)
    load[junctions] = 0
    return replace(network, buses=replace(network.buses, load=load)), point


def measured(network, point, terms):
    """A polynomial's value, term by term."""
    sent, returned = branch_flows(network, point.voltage)
    values = [point.power.real, point.power.imag, abs(point.voltage) ** 2]
    values += [sent.real, sent.imag, returned.real, returned.imag]
    return sum(c * np.prod([values[kind][k] for kind, k in factors]) for c, factors in terms)


def with_random_rules(seed, network, point):
    """With an objective, and rules in odd units that the point meets: one exactly, two nearly."""
    rng = np.random.default_rng(seed)
    counts = [len(network.generators.bus)] * 2 + [network.bus_count]
    counts += [len(network.branches.row)] * 4

    def polynomial(size):
        kinds = [sorted(rng.integers(7, size=degree).tolist()) for degree in (1, 1, 1, 2, 2, 3)]
        factors = {tuple((Measure(k), int(rng.integers(counts[k]))) for k in own) for own in kinds}
        return [Term(size * rng.normal(), own) for own in sorted(factors)]

    rules = []
    for room in (0, 0.01, 0.02):
        terms = polynomial(size := 10.0 ** rng.integers(-4, 7))
        constant = Term(float(-measured(network, point, terms) - room * size))
        rules.append(Rule(f"room {room}", (*terms, constant), equality=not room))
    return replace(network, rules=tuple(rules), objective=tuple(polynomial(300.0)))


def _complex(rng, real, imaginary, size):
    return rng.uniform(*real, size) + 1j * rng.uniform(*imaginary, size)


def _branches(rng, islands):
    pairs = []
    for island in islands:
        tree = [(rng.choice(island[:k]), island[k]) for k in range(1, len(island))]
        chords = [rng.choice(island, 2, replace=False) for _ in range(len(island) // 3)]
        pairs += [*tree, *chords, tree[0][::-1]]
    source, target = np.array(pairs).T
    count = len(pairs)
    return Branches(
        row=np.arange(count) + 1,
        source=source,
        target=target,
        impedance=_complex(rng, (0.005, 0.05), (0.08, 0.3), count),
        charging=rng.uniform(0, 0.1, count),
        ratio=np.where(rng.random(count) < 0.3, rng.uniform(0.95, 1.05, count), 1.0),
        shift=np.where(rng.random(count) < 0.2, rng.uniform(-0.08, 0.08, count), 0.0),
        rate=np.full(count, np.inf),
        angle_min=np.full(count, -np.inf),
        angle_max=np.full(count, np.inf),
    )


def _voltage_without_injection(branches, voltage, bus):
    tap = branches.ratio * np.exp(1j * branches.shift)
    series = 1 / branches.impedance
    own = series + 0.5j * branches.charging
    leaves, arrives = branches.source == bus, branches.target == bus
    inflow = (series / tap.conj() * voltage[branches.target])[leaves].sum()
    inflow += (series / tap * voltage[branches.source])[arrives].sum()
    return inflow / ((own / branches.ratio**2)[leaves].sum() + own[arrives].sum())


def _generators(rng, bus, power):
    count = len(bus)
    return Generators(
        row=np.arange(count) + 1,
        bus=np.array(bus),
        pmin=power.real * rng.choice([0, 0.5], count),
        pmax=power.real + rng.uniform(0.1, 1, count),
        qmin=power.imag - rng.uniform(0.1, 0.8, count),
        qmax=power.imag + rng.uniform(0.1, 0.8, count),
        active_cost=tuple(
            Cost(tuple(rng.uniform([0, 1000, 50], [100, 4000, 500])[: rng.integers(2, 4)].tolist()))
            for _ in bus
        ),
        reactive_cost=(Cost(),) * count,
    )


def _with_branch_limits(rng, network, voltage):
    """Limits close enough to the point for some to bind at the optimum."""
    branches = network.branches
    count = len(branches.row)
    angle = np.angle(voltage[branches.source] / voltage[branches.target])
    flow = np.maximum(*np.abs(branch_flows(network, voltage)))
    branches = replace(
        branches,
        rate=flow * rng.choice([1.1, 1.5, 3], count) + 0.02,
        angle_min=angle - rng.choice([0.02, 0.5, 0.5], count),
        angle_max=angle + rng.choice([0.02, 0.5, 0.5], count),
    )
    return replace(network, branches=branches)


def _with_exotic_forms(rng, network, point, dc_target_bus):
    buses, branches, old = network.buses, network.branches, network.generators
    buses.vmin[1] = buses.vmax[1] = abs(point.voltage[1])
    branches.rate[0] = branches.angle_max[0] = np.inf
    branches.angle_min[1], branches.angle_max[1] = -2.0, 1.8
    branches.angle_min[2:3] = -np.inf
    old.qmin[0], old.qmax[0], old.pmax[1] = -np.inf, np.inf, np.inf
    old.pmin[-1] = old.pmax[-1] = point.power[-1].real

    slopes = np.sort(rng.uniform(1000, 4000, 3))
    kinks = point.power[0].real * np.array([0, 0.7, 1.1])
    intercepts = -np.cumsum(np.diff(slopes, prepend=0) * kinks)
    piecewise = Cost(lines=tuple(zip(slopes.tolist(), intercepts.tolist(), strict=True)))
    cubic = Cost((20.0, rng.uniform(1000, 4000), -30.0, rng.uniform(50, 200)))
    reactive = Cost((0.0, 10.0, rng.uniform(20, 100))), Cost(lines=((-40.0, 0.0), (60.0, 0.0)))
    free = (Cost(), Cost())

    line = DcLine(len(old.bus), len(old.bus) + 1, fixed_loss=0.01, loss_rate=0.03)
    sent = rng.uniform(0.1, 0.3)
    terminals = [-sent, (1 - line.loss_rate) * sent - line.fixed_loss]
    generators = Generators(
        row=np.append(old.row, [0, 0]),
        bus=np.append(old.bus, [0, dc_target_bus]),
        pmin=np.append(old.pmin, [-0.5, -np.inf]),
        pmax=np.append(old.pmax, [0.0, np.inf]),
        qmin=np.append(old.qmin, [-0.1, -0.1]),
        qmax=np.append(old.qmax, [0.1, 0.1]),
        active_cost=(piecewise, cubic, *old.active_cost[2:], *free),
        reactive_cost=(*reactive, *old.reactive_cost[2:], *free),
    )
    return (
        replace(network, generators=generators, dc_lines=(line,)),
        replace(point, power=np.append(point.power, terminals)),
    )
