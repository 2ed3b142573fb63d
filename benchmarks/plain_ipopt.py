"""A plain local solve with casadi's Ipopt, to compare with: python -m benchmarks.plain_ipopt CASE.

The model is the usual one in polar voltages, from a flat start, with Ipopt's default options.
Its solve time, with the evaluations of the model, is kept apart from the model's set-up.
It needs casadi, and polynomial costs without DC lines, as PGLib has.
"""

import argparse
import json
import statistics
import time

import casadi
import numpy as np
from scipy import sparse

from minsparse.cases import load_case
from minsparse.grid.network import Ints, Network


def solve(network: Network, repeats: int = 1) -> dict[str, object]:
    started = time.perf_counter()
    buses, branches, generators = network.buses, network.branches, network.generators
    count, units = network.bus_count, len(generators.bus)
    angle, magnitude = casadi.SX.sym("angle", count), casadi.SX.sym("magnitude", count)
    active, reactive = casadi.SX.sym("active", units), casadi.SX.sym("reactive", units)

    def by_bus(bus: Ints) -> casadi.DM:
        entries = np.ones(len(bus)), (bus, np.arange(len(bus)))
        return casadi.DM(sparse.csc_matrix(entries, (count, len(bus))))

    near, far = np.r_[branches.source, branches.target], np.r_[branches.target, branches.source]
    series = 1 / branches.impedance
    square = np.conj(series + branches.shunts).ravel() / np.r_[branches.ratio, 0 * series + 1] ** 2
    cross = np.tile(-series.conj() / branches.ratio, 2)
    across = angle[near.tolist()] - angle[far.tolist()]
    phase = across + (np.angle(cross) - np.r_[branches.shift, -branches.shift])
    here, there = magnitude[near.tolist()], magnitude[far.tolist()]
    p = here**2 * square.real + here * there * casadi.cos(phase) * abs(cross)
    q = here**2 * square.imag + here * there * casadi.sin(phase) * abs(cross)

    made, sent = by_bus(generators.bus), by_bus(near)
    rate, (low, high) = np.tile(branches.rate, 2), branches.arcs
    rated, angled = (np.flatnonzero(np.isfinite(limit)).tolist() for limit in (rate, low))
    load, shunt = buses.load, buses.shunt
    rows = [
        (made @ active - sent @ p - magnitude**2 * shunt.real, load.real, load.real),
        (made @ reactive - sent @ q + magnitude**2 * shunt.imag, load.imag, load.imag),
        ((p**2 + q**2)[rated], np.full(len(rated), -np.inf), rate[rated] ** 2),
        (across[angled], low[angled], high[angled]),
    ]
    expressions, lowest, highest = zip(*rows, strict=True)
    powers = casadi.vertsplit(casadi.vertcat(active, reactive))
    costs = generators.active_cost + generators.reactive_cost
    program = {
        "x": casadi.vertcat(angle, magnitude, active, reactive),
        "f": sum(cost(power) for cost, power in zip(costs, powers, strict=True)),
        "g": casadi.vertcat(*expressions),
    }
    quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
    solver = casadi.nlpsol("opf", "ipopt", program, quiet)
    turn = np.full(count, np.inf)
    turn[buses.references] = 0.0
    given = dict(
        x0=np.r_[np.zeros(count), np.ones(count), np.zeros(2 * units)],
        lbx=np.r_[-turn, buses.vmin, generators.pmin, generators.qmin],
        ubx=np.r_[turn, buses.vmax, generators.pmax, generators.qmax],
        lbg=np.concatenate(lowest),
        ubg=np.concatenate(highest),
    )
    setup_seconds, seconds = time.perf_counter() - started, []
    for _ in range(repeats):
        started = time.perf_counter()
        answer = solver(**given)
        seconds.append(time.perf_counter() - started)
    stats = solver.stats()
    return {
        "cost": float(answer["f"]),
        "status": stats["return_status"],
        "steps": stats["iter_count"],
        "setup_seconds": setup_seconds,
        "solve_seconds": statistics.median_high(seconds),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", help="a file or a name, as for minsparse solve")
    parser.add_argument("--repeats", type=int, default=1, help="of the solve; the median counts")
    options = parser.parse_args()
    network = load_case(options.case).network
    costs = network.generators.active_cost + network.generators.reactive_cost
    if network.dc_lines or network.limits_current or any(cost.lines for cost in costs):
        parser.error("DC lines, limits on current and piecewise costs are not modelled")
    print(json.dumps({"case": network.name, **solve(network, options.repeats)}))


if __name__ == "__main__":
    main()
