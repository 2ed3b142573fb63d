import os
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import replace

import numpy as np
import psutil
import pytest
from pypower.api import case30, ppoption, runopf
from pypower.idx_brch import MU_SF, MU_ST
from pypower.idx_bus import LAM_P, LAM_Q, MU_VMAX, MU_VMIN
from random_grids import random_feasible, random_network, with_random_rules
from scipy import sparse
from scipy.optimize import minimize

from minsparse.cases import load_case
from minsparse.grid.network import Cost, OperatingPoint
from minsparse.grid.power_flow import branch_flows, cost, gap_floor, mismatch, violation
from minsparse.local import ipopt, search
from minsparse.local.deadline import Deadline
from minsparse.local.interior import run_interior
from minsparse.local.problem import Outcome, Problem
from minsparse.local.search import LocalSearch, Solver, solve_local
from minsparse.local.start import rough_point, starts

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


def with_shunts_and_currents(network):
    shunts = np.outer([0.002 + 0.001j, 0.001 - 0.003j], np.ones(len(network.branches.rate)))
    return replace(changed(network, "branches", extra_shunts=shunts), limits_current=True)


def finished(network, start=None, time_limit=None):
    running = LocalSearch(network, start, time_limit)
    running.run(*Solver)
    return running


@pytest.fixture
def ipopt_only(monkeypatch):
    monkeypatch.setattr(search, "run_interior", lambda problem, _: Outcome(problem.first_point(0)))


@pytest.fixture(params=["interior", "ipopt"])
def either_solver(request, monkeypatch):
    if request.param == "ipopt":
        request.getfixturevalue("ipopt_only")
    else:
        monkeypatch.delattr(ipopt, "run_ipopt")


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
def test_pglib_baselines(name, baseline, either_solver):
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
    ended = finished(changed(network, "buses", load=network.buses.load + 50))
    assert ended.solution is None and ended.failure is None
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
    "script, cause",
    [
        ("exit 3", "status 3"),
        ("kill -KILL $$", "signal 9"),
        ('echo damaged > "${1%.nl}.sol"', "cannot be read"),
        ('printf "1\\nobjno 0 0\\n" > "${1%.nl}.sol"', "cannot be read"),
    ],
)
def test_a_failed_process_is_reported_as_such(stand_in_solver, script, cause):
    stand_in_solver(script)
    ended = finished(random_network(0, 3))
    assert ended.solution is None and cause in ended.failure


@pytest.mark.parametrize("missing", ["solver", "folder"])
def test_a_missing_binary_or_temporary_folder_is_a_failure(
    tmp_path, monkeypatch, ipopt_only, missing
):
    absent = str(tmp_path / "absent")
    if missing == "solver":
        monkeypatch.setattr(ipopt, "_executable", lambda: absent)
    else:
        monkeypatch.setattr(tempfile, "tempdir", absent)
    assert "absent" in finished(random_network(0, 3)).failure


@posix_only
def test_a_solver_that_lies_gives_none(stand_in_solver):
    stand_in_solver('(yes 1 | head -n 999; echo objno 0 0) > "${1%.nl}.sol"')
    assert solve_local(random_network(0, 3)) is None


@posix_only
def test_a_stuck_solver_is_ended_at_the_time_limit(stand_in_solver, monkeypatch):
    stand_in_solver("exec sleep 600")
    monkeypatch.setattr(ipopt, "_GRACE_SECONDS", 0)
    before = set(psutil.Process().children())
    ended = finished(random_network(0, 3), time_limit=0.5)
    assert ended.solution is None and "out of time" in ended.failure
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


@posix_only
def test_killing_the_caller_ends_the_solver(stand_in_solver, tmp_path, inputs):
    stand_in_solver(f'echo $$ > "{tmp_path}/pid"; sleep 0.5; kill -KILL $PPID; exec sleep 600')
    script = (
        "import sys; from minsparse.cases import load_case;"
        "from minsparse.local import ipopt, search; ipopt._executable = lambda: sys.argv[2];"
        "search.run_interior = ipopt.run_ipopt; search.solve_local(load_case(sys.argv[1]).network)"
    )
    command = [sys.executable, "-c", script, inputs / "shift180.m", tmp_path / "solver"]
    assert subprocess.run(command).returncode == -signal.SIGKILL
    with pytest.raises(psutil.NoSuchProcess):
        solver = psutil.Process(int((tmp_path / "pid").read_text()))
        for _ in range(300):
            solver.cmdline()  # raises for a zombie too
            time.sleep(0.1)
        solver.kill()


def test_a_usual_solve_does_not_import_pyomo(inputs):
    script = (
        "import sys; from minsparse.cases import load_case;"
        "from minsparse.local.search import solve_local;"
        "assert solve_local(load_case(sys.argv[1]).network); assert 'pyomo' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, inputs / "shift180.m"], check=True)


@pytest.mark.parametrize(
    "name, expected",
    [
        ("shift180", 1008.40),
        ("shift330", 1008.40),
        ("cheap_wind", 1.584776),
        ("load_shedding", 3099.270),
        ("quadratic_1e9", 3099.270),
        ("concave_cost", 2686.36),
    ],
)
def test_difficult_inputs(inputs, name, expected):
    network = load_case(inputs / f"{name}.m").network
    assert solve_local(network).cost == pytest.approx(expected, rel=5e-6)


@pytest.mark.parametrize("name", ["free_wind", "noload"])
def test_an_optimum_of_zero_shows_no_residue(inputs, name):
    network = load_case(inputs / f"{name}.m").network
    solution = solve_local(network)
    assert abs(solution.cost) < 1e-7 * gap_floor(network, solution.point)


@pytest.mark.parametrize("size", [99.99, 1e7, np.inf])
@pytest.mark.parametrize("seed", range(3))
def test_dear_idle_units_change_nothing(seed, size):
    network = random_network(seed, 6)
    old, zeros = network.generators, np.zeros(6)
    added = dict(row=[9] * 6, bus=range(6), pmin=zeros, pmax=zeros + size, qmin=zeros, qmax=zeros)
    larger = changed(
        network,
        "generators",
        **{name: np.append(getattr(old, name), values) for name, values in added.items()},
        active_cost=old.active_cost + (Cost((0.0, 1e8)),) * 6,
        reactive_cost=old.reactive_cost + (Cost(),) * 6,
    )
    solution = solve_local(larger)
    assert solution.cost == pytest.approx(solve_local(network).cost, rel=1e-8)
    rounded = OperatingPoint(solution.point.voltage.round(5), solution.point.power + 1e-6)
    assert solve_local(larger, rounded).cost == pytest.approx(solution.cost, rel=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_turning_each_bus_and_writing_shifts_turns_apart_changes_nothing(seed, either_solver):
    network, rng = random_network(seed, 7), np.random.default_rng(seed)
    branches, turned = network.branches, np.r_[0, rng.uniform(-np.pi, np.pi, 6)]
    across = turned[branches.source] - turned[branches.target]
    of_shift, of_limits = across + 2 * np.pi * rng.integers(-1, 2, (2, len(across)))
    rewritten = changed(
        network,
        "branches",
        shift=branches.shift + of_shift,
        angle_min=branches.angle_min + of_limits,
        angle_max=branches.angle_max + of_limits,
    )
    assert solve_local(rewritten).cost == pytest.approx(solve_local(network).cost, rel=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_both_solvers_agree_with_end_shunts_and_current_limits(seed):
    network = with_shunts_and_currents(random_network(seed, 6, exotic=True))
    problem = Problem(network, next(starts(network, None)))
    ours, theirs = (solver(problem, Deadline()) for solver in (run_interior, ipopt.run_ipopt))
    assert max(violation(network, problem.point(end.x)) for end in (ours, theirs)) < 1e-8
    assert cost(network, problem.point(ours.x)) == pytest.approx(
        cost(network, problem.point(theirs.x)), rel=1e-7
    )
    np.testing.assert_allclose(ours.of_equations, theirs.of_equations, atol=1e-4)


@pytest.mark.parametrize("ruled", [False, True])
def test_derivatives_match_differences(ruled):
    network, known = random_feasible(1, 6, exotic=True)
    network = with_shunts_and_currents(with_random_rules(1, network, known) if ruled else network)
    problem, rng = Problem(network, next(starts(network, None))), np.random.default_rng(0)
    x, step = problem.first_point(0.1) + rng.normal(0, 0.05, (2, len(problem.low)))
    step = 1e-5 * (step - x)
    at, ahead, behind = (problem.evaluate(x + side * step) for side in (0, 0.5, -0.5))
    y, z = rng.normal(size=len(at.equations)), rng.random(len(at.inequalities))

    def slope(at):
        return at.gradient + at.equation_jacobian.T @ y + at.inequality_jacobian.T @ z

    hessian = sparse.coo_array((problem.hessian(at, y, z), problem.hessian_pattern), (len(x),) * 2)
    hessian = hessian + sparse.triu(hessian, 1).T
    for matrix, difference in [
        (at.equation_jacobian, ahead.equations - behind.equations),
        (at.inequality_jacobian, ahead.inequalities - behind.inequalities),
        (hessian, slope(ahead) - slope(behind)),
    ]:
        np.testing.assert_allclose(matrix @ step, difference, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("currents", [False, True])
def test_multipliers_are_what_widening_the_limits_saves(either_solver, currents):
    step, bound = 1e-6, set()
    for seed in (12, 21):
        network = replace(random_network(seed, 6), limits_current=currents)
        solution = solve_local(network)
        worth = solution.multipliers
        for part, name, direction, worths in [
            ("buses", "vmax", 1, worth.voltage),
            ("generators", "pmin", -1, worth.power.real),
            ("generators", "qmax", 1, worth.power.imag),
            ("branches", "rate", 1, worth.rate.sum(axis=0)),
            ("branches", "angle_max", 1, worth.angle),
            ("branches", "angle_min", -1, worth.angle),
        ]:
            wider = getattr(getattr(network, part), name) + direction * step
            saved = solution.cost - solve_local(changed(network, part, **{name: wider})).cost
            expected = (direction * worths).clip(0).sum()
            assert saved / step == pytest.approx(expected, rel=1e-2, abs=2)
            bound |= {name} if expected > 10 else set()
    assert len(bound) == 6


def test_prices_and_multipliers_match_pypower():
    options = ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_GRADTOL=1e-9, PDIPM_COMPTOL=1e-9)
    theirs, network = runopf(case30(), options), load_case(case30()).network
    ours, bus, branch = solve_local(network), theirs["bus"], theirs["branch"]
    np.testing.assert_allclose(ours.prices / 100, bus[:, LAM_P] + 1j * bus[:, LAM_Q], atol=1e-4)
    np.testing.assert_allclose(ours.multipliers.rate / 100, branch[:, [MU_SF, MU_ST]].T, atol=1e-4)
    voltage = bus[:, MU_VMAX] - bus[:, MU_VMIN]
    np.testing.assert_allclose(ours.multipliers.voltage, voltage, atol=1e-2)
    np.testing.assert_array_equal(ours.multipliers.voltage != 0, abs(voltage) > 1e-3)


def test_a_start_that_is_already_the_cheapest_gets_prices():
    network = copper_plate(1.0, (Cost((0.0, 10.0)), Cost((0.0, 20.0))))
    start = OperatingPoint(np.array([network.buses.vmax[0] + 0j]), np.array([1 - 5e-9, 0j]))
    solution = solve_local(network, start)
    assert solution.point is start
    assert solution.prices == pytest.approx([10.0], rel=1e-6)


@pytest.mark.parametrize("power", [[1.0, 0.0], [0.0, 1.0]])
def test_a_nearly_feasible_start_is_polished_in_its_own_basin(power):
    # Both corners are local optima of these concave costs.
    network = copper_plate(1.0, (Cost((0.0, 10.0, -4.0)), Cost((0.0, 11.0, -4.0))))
    start = OperatingPoint(network.buses.vmax + 1e-6 + 0j, np.array(power) - 1e-6 + 0j)
    solution = solve_local(network, start)
    assert solution.violation < 1e-9
    np.testing.assert_allclose(solution.point.power.real, power, atol=1e-8)


def test_the_rough_point_serves_the_load_near_the_optimal_voltages():
    network = load_case("case14_ieee").network
    rough = rough_point(network)
    assert rough.power.real.sum() == pytest.approx(network.buses.load.real.sum())
    assert abs(rough.voltage - solve_local(network).point.voltage).max() < 0.1
