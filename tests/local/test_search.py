import os
import signal
from dataclasses import replace

import numpy as np
import psutil
import pytest
from random_grids import random_feasible, random_network
from scipy.optimize import minimize

from minsparse.cases import load_case
from minsparse.grid.network import Cost, OperatingPoint
from minsparse.grid.power_flow import branch_flows, cost, mismatch, violation
from minsparse.local import ipopt, search
from minsparse.local.problem import Outcome
from minsparse.local.search import LocalSearch, solve_local

posix_only = pytest.mark.skipif(os.name != "posix", reason="the stand-in solver is a shell script")


def changed(network, part, **values):
    return replace(network, **{part: replace(getattr(network, part), **values)})


def first_rows(table, count):
    return replace(table, **{k: v[:count] for k, v in vars(table).items() if v is not None})


def copper_plate(load, active_cost):
    """One bus, with an unlimited generator for each cost."""
    network, count = random_network(0, 2), len(active_cost)
    free = np.full(count, np.inf)
    generators = replace(
        first_rows(network.generators, count),
        bus=np.zeros(count, int),
        pmin=np.zeros(count),
        pmax=free,
        qmin=-free,
        qmax=free,
        active_cost=active_cost,
    )
    buses = replace(first_rows(network.buses, 1), load=np.array([load + 0j]), shunt=np.array([0j]))
    return replace(
        network, buses=buses, branches=first_rows(network.branches, 0), generators=generators
    )


def finished(network, start=None, time_limit=None):
    running = LocalSearch(network, start, time_limit)
    assert running.wait()
    return running


@pytest.fixture
def ipopt_only(monkeypatch):
    monkeypatch.setattr(search, "run_interior", lambda problem, _: Outcome(problem.first_point(0)))


@pytest.fixture
def stand_in_solver(tmp_path, monkeypatch, ipopt_only):
    def install(script):
        path = tmp_path / "solver"
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)
        monkeypatch.setattr(ipopt, "_executable", lambda: str(path))

    return install


@pytest.mark.parametrize(
    "name, baseline",  # PGLib's published AC costs
    [
        ("case5_pjm", 17552),
        ("case14_ieee", 2178.1),
        ("case89_pegase", 107290),
        ("case118_ieee", 97214),
    ],
)
def test_pglib_baselines(name, baseline):
    solution = solve_local(load_case(name).network)
    assert solution.cost == pytest.approx(baseline, rel=1e-4)
    assert solution.violation < 1e-9


@pytest.mark.parametrize("exotic", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_random_grids_improve_on_the_known_point(seed, exotic):
    network, known = random_feasible(seed, 2 + seed, exotic)
    solution = solve_local(network)
    assert solution.violation == violation(network, solution.point) < 1e-9
    assert solution.cost == cost(network, solution.point) < cost(network, known)
    assert not solution.point.voltage[network.buses.references].imag.any()


@pytest.mark.parametrize("seed", range(3))
def test_another_solver_agrees_on_our_own_evaluation_of_the_model(seed):
    network, known = random_feasible(seed, 4)
    buses, branches, generators = network.buses, network.branches, network.generators

    def point(x):
        active, reactive = np.split(x[7:], 2)
        return OperatingPoint(x[:4] * np.exp(1j * np.r_[0, x[4:7]]), active + 1j * reactive)

    def slacks(x):
        voltage = point(x).voltage
        angle = np.angle(voltage[branches.source] / voltage[branches.target])
        spare = branches.rate**2 - np.abs(branch_flows(network, voltage)) ** 2
        return np.r_[angle - branches.angle_min, branches.angle_max - angle, spare.ravel()]

    scale = cost(network, known)
    other = minimize(
        lambda x: cost(network, point(x)) / scale,
        np.r_[abs(known.voltage), np.angle(known.voltage[1:]), known.power.real, known.power.imag],
        method="SLSQP",
        bounds=np.c_[
            np.r_[buses.vmin, [-1] * 3, generators.pmin, generators.qmin],
            np.r_[buses.vmax, [1] * 3, generators.pmax, generators.qmax],
        ],
        constraints=[
            {"type": "eq", "fun": lambda x: mismatch(network, point(x)).view(float)},
            {"type": "ineq", "fun": slacks},
        ],
        options={"ftol": 1e-13, "maxiter": 300},
    )
    assert solve_local(network).cost == pytest.approx(other.fun * scale, rel=1e-8)


@pytest.mark.parametrize("money", [1e-6, 1.0, 1e6])
def test_cost_forms_reach_their_exact_optimum_in_any_currency(money):
    # The kink at 1 holds the first unit; the cubic rises to the third's price of 12, at 2.
    costs = (
        Cost(lines=((2 * money, 0.0), (20 * money, -18 * money))),
        Cost((5 * money, 0.0, 0.0, money)),
        Cost((0.0, 12 * money)),
    )
    solution = solve_local(copper_plate(4.0, costs))
    np.testing.assert_allclose(solution.point.power.real, [1, 2, 1], atol=1e-7)
    assert solution.cost == pytest.approx(27 * money, rel=1e-9)


def test_reactive_costs_share_the_reactive_load():
    network = copper_plate(1 + 3j, (Cost(), Cost()))
    squares = Cost((0.0, 0.0, 1.0)), Cost((0.0, 0.0, 2.0))
    solution = solve_local(changed(network, "generators", reactive_cost=squares))
    np.testing.assert_allclose(solution.point.power.imag, [2, 1], atol=1e-7)


def test_a_grid_without_costs_gets_a_feasible_point():
    network = random_network(0, 5)
    free = network.generators.reactive_cost
    assert solve_local(changed(network, "generators", active_cost=free)).cost == 0


def test_a_bare_bus_is_feasible_only_without_load():
    assert solve_local(copper_plate(0.0, ())).cost == 0
    assert solve_local(copper_plate(1.0, ())) is None


@pytest.mark.parametrize("seed", range(3))
def test_an_island_with_no_generator_and_no_load(seed):
    network = random_network(seed, 5)
    extra = {
        "buses": dict(
            number=[98, 99],
            load=[0, 0],
            shunt=[0, 0],
            vmin=[0.9] * 2,
            vmax=[1.1] * 2,
            references=5,
            start=[1, 1],
        ),
        "branches": dict(
            row=99,
            source=5,
            target=6,
            impedance=0.01 + 0.1j,
            charging=0,
            ratio=1,
            shift=0,
            rate=1,
            angle_min=-1,
            angle_max=1,
        ),
    }
    larger = network
    for part, rows in extra.items():
        table = getattr(network, part)
        larger = changed(
            larger, part, **{k: np.append(getattr(table, k), v) for k, v in rows.items()}
        )
    assert solve_local(larger).cost == pytest.approx(solve_local(network).cost, rel=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_more_equations_than_free_variables(seed):
    network, known = random_feasible(seed, 4)
    power, magnitude = known.power, abs(known.voltage)
    network = changed(network, "buses", vmin=magnitude, vmax=magnitude)
    network = changed(network, "generators", pmin=power.real, pmax=power.real)
    assert solve_local(network).cost == pytest.approx(cost(network, known), rel=1e-9)


@pytest.mark.parametrize("size", [1e-5, 1e-7])
def test_tiny_impedances(size):
    network = load_case("case14_ieee").network
    impedance = network.branches.impedance.copy()
    impedance[[6, 7]] = size * (0.1 + 1j)
    assert solve_local(changed(network, "branches", impedance=impedance)).violation < 1e-8


def test_an_infeasible_grid_gives_none_in_silence(capfd, caplog):
    network = random_network(0, 4)
    assert solve_local(changed(network, "buses", load=network.buses.load + 50)) is None
    assert capfd.readouterr() == ("", "")
    assert not caplog.records


def test_any_start_leads_to_the_optimum():
    network, known = random_feasible(3, 6, exotic=True)
    best = solve_local(network)
    for factor in (1, -1j, 0, np.nan):
        start = replace(known, voltage=factor * known.voltage)
        assert solve_local(network, start).cost == pytest.approx(best.cost, rel=1e-8)


def test_time_limits():
    network, known = random_feasible(0, 4)
    assert solve_local(network, time_limit=0) is None
    assert solve_local(network, known, time_limit=0).point is known
    for ample in (600, 1e12, np.inf):
        assert solve_local(network, time_limit=ample).cost == solve_local(network).cost


def test_the_users_environment_changes_nothing(tmp_path, monkeypatch, ipopt_only):
    network = random_network(0, 4)
    expected = solve_local(network).cost
    (tmp_path / "ipopt.opt").write_text("max_cpu_time 1e-9\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("pounce_options", "max_cpu_time=1e-9")
    assert solve_local(network).cost == expected


@posix_only
@pytest.mark.parametrize(
    "script",
    [
        "exit 1",
        'echo damaged > "${1%.nl}.sol"',
        'printf "1\\nobjno 0 0\\n" > "${1%.nl}.sol"',
        '(yes 1 | head -n 999; echo objno 0 0) > "${1%.nl}.sol"',
    ],
)
def test_a_solver_that_fails_or_lies_gives_none(stand_in_solver, script):
    stand_in_solver(script)
    assert solve_local(random_network(0, 3)) is None


@posix_only
def test_a_stuck_solver_is_ended_at_the_time_limit(stand_in_solver, monkeypatch):
    stand_in_solver("exec sleep 600")
    monkeypatch.setattr(ipopt, "_GRACE_SECONDS", 0)
    before = set(psutil.Process().children())
    assert solve_local(random_network(0, 3), time_limit=0.5) is None
    assert set(psutil.Process().children()) <= before


@posix_only
def test_an_interrupt_passes_through_and_ends_the_solver(stand_in_solver, tmp_path):
    stand_in_solver(f'echo $$ > "{tmp_path}/pid"; sleep 0.3; kill -INT $PPID; exec sleep 600')
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve_local(random_network(0, 3))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not psutil.pid_exists(int((tmp_path / "pid").read_text()))


def test_prices_are_in_proportion_to_the_cost_of_more_load():
    network, _ = random_feasible(1, 6)
    solution, slopes = solve_local(network), []
    for bus, side in ((0, 1), (3, 1), (3, 1j)):
        load = network.buses.load + 1e-5 * side * (np.arange(6) == bus)
        slopes.append(solve_local(replace(network, buses=replace(network.buses, load=load))).cost)
    slopes = np.array(slopes) - solution.cost
    prices = np.array([solution.prices[0].real, solution.prices[3].real, solution.prices[3].imag])
    np.testing.assert_allclose(prices / prices[0], slopes / slopes[0], atol=1e-3)
