"""Whatever the checker proves, Newton's method in fractions must confirm."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from exact_grid import evaluate
from random_grids import random_feasible

import minsparse
from benchmarks.rewrites import REWRITES, rewritten
from minsparse.bounding import bracket
from minsparse.cases import load_case
from minsparse.existence.check import check_witness
from minsparse.existence.constraints import Constraints, Evaluation, Refusal
from minsparse.existence.enclosure import Enclosure
from minsparse.grid.network import Capability, Cost, HeldAngle, OperatingPoint, PowerFactor
from minsparse.grid.power_flow import branch_flows, cost, gap_floor, mismatch, violation
from minsparse.grid.rules import Measure, Rule, Term
from minsparse.local import proving
from minsparse.local.proving import UpperProof, prove_upper
from minsparse.local.search import solve_local
from minsparse.local.witness import find_witness
from minsparse.report.result import Result


def edited(network, part, **columns):
    """With some entries of the buses, branches or generators changed: column={position: value}."""
    arrays = {name: getattr(getattr(network, part), name).copy() for name in columns}
    for name, changes in columns.items():
        arrays[name][list(changes)] = list(changes.values())
    return replace(network, **{part: replace(getattr(network, part), **arrays)})


def centre(witness):
    return [Fraction(a) + Fraction(b) for a, b in zip(witness["high"], witness["low"], strict=True)]


def confirm(network, witness, bound):
    """A zero of the equations, to 40 digits, lies in the ball, within the limits and the bound."""
    x, reach = np.array(centre(witness)), witness["reach"]
    steps, moved = np.diag([Fraction(own) for own in reach]), np.zeros(len(x))
    first = now = np.array(evaluate(network, x)[0])
    slopes = np.array([evaluate(network, x + own)[0] - first for own in steps], float).T
    scale = 1 / abs(slopes).max(1).clip(1e-100)
    inverse = np.linalg.pinv(scale[:, None] * slopes) * scale
    for _ in range(3):
        moved += (t := -inverse @ now.astype(float))
        x = x + steps.diagonal() * [Fraction(own) for own in t]
        now, limits, exact_cost = map(np.array, evaluate(network, x))
    assert abs(now).max() < 1e-40 and np.linalg.norm(moved) <= 1
    assert limits.max() <= 0 and exact_cost <= Fraction(bound)


def assert_proved(network, point, rise=1e-9, exactly=True):
    bound, witness, reason = prove_upper(network, point)
    assert bound is not None, reason
    own = float(evaluate(network, [*map(Fraction, unknowns(point))])[2])
    assert abs(bound - own) <= rise * max(abs(own), gap_floor(network, point))
    if exactly:
        confirm(network, witness, bound)
    return witness


def unknowns(point):
    return np.r_[point.voltage.real, point.voltage.imag, point.power.real, point.power.imag]


def with_every_family(seed):
    """Each further kind of constraint binds at the point, to within rounding."""
    network, point = random_feasible(seed, 5)
    voltage, (p, q) = point.voltage, (point.power.real, point.power.imag)
    branches, (sent, taken) = network.branches, branch_flows(network, voltage)
    across = np.angle(voltage[branches.source] / voltage[branches.target])
    network = edited(network, "branches", angle_min={1: across[1]}, angle_max={1: across[1]})
    network = edited(network, "generators", pmax={2: p[2]}, qmax={2: 9}, qmin={2: -9})
    other = next(k for k in (1, 2, 3) if k not in (branches.source[1], branches.target[1]))
    eighth = ((Measure.VM2, 2),) * 4 + ((Measure.P_FROM, 0), (Measure.Q_TO, 2)) * 2
    product = float(abs(voltage[2]) ** 8 * (sent[0].real * taken[2].imag) ** 2)
    mixed = (Measure.QG, 1), (Measure.P_TO, 3)
    network = replace(
        network,
        power_factors=(PowerFactor(2, p[2], q[2]),),
        capabilities=(Capability(0, 0.6, 0.8, 0.6 * p[0] + 0.8 * q[0]),),
        held_angles=(HeldAngle(other, 0, float(np.angle(voltage[other]))),),
        rules=(
            Rule("of degree 8", (Term(1 / product, eighth), Term(-1.0))),
            Rule("an equality", (Term(3.0, mixed), Term(-3 * q[1] * taken[3].real)), True),
        ),
        objective=(Term(7.0), Term(50.0, ((Measure.Q_FROM, 1),) * 2)),
    )
    # Room for the point to move, as it has many constraints to meet.
    made, buses = network.generators, np.arange(5)
    spare = [np.zeros(5, int), buses, -np.ones(5), np.ones(5), -np.ones(5), np.ones(5)]
    names = "row", "bus", "pmin", "pmax", "qmin", "qmax"
    more = {n: np.append(getattr(made, n), own) for n, own in zip(names, spare, strict=True)}
    costs = {n: getattr(made, n) + (Cost(),) * 5 for n in ("active_cost", "reactive_cost")}
    point = replace(point, power=np.append(point.power, np.zeros(5)))
    return replace(network, generators=replace(made, **more, **costs)), point


@pytest.fixture(scope="module")
def solved():
    network = load_case("case5_pjm").network
    point = solve_local(network).point
    return network, point, find_witness(network, point)


@pytest.mark.parametrize("seed", range(6))
def test_the_optimum_of_a_random_grid_is_proved(seed):
    network, point = random_feasible(seed, 4 + seed % 2, exotic=seed > 0)
    network = replace(network, limits_current=seed % 3 == 2)
    assert_proved(network, solve_local(network, point).point)


@pytest.mark.parametrize("seed", range(2))
def test_every_further_family_is_proved_where_it_binds(seed):
    assert_proved(*with_every_family(seed))


@pytest.mark.parametrize("radius", [0, 1e-20, 1e-3])
def test_the_equations_and_the_cost_are_enclosed_on_the_ball(radius):
    rng = np.random.default_rng(0)
    for network, point in with_every_family(2), random_feasible(3, 6, exotic=True):
        high = unknowns(point)
        t, reach = rng.choice([-1, 1], len(high)), np.full(len(high), float(radius))
        free = np.full((2, len(point.power)), np.nan)
        found = Evaluation(Constraints(network, free), Enclosure.unknowns(high, 0 * high, reach))
        x = [Fraction(own) + Fraction(radius) * int(s) for own, s in zip(high, t, strict=True)]
        equations, _, exact_cost = evaluate(network, x)
        sums = found.equations.sums
        rows = zip(equations, sums.value, sums.slopes(len(x)).toarray(), sums.rest, strict=True)
        for truth, value, slopes, rest in rows:
            assert abs(truth - sum(map(Fraction, [value, *(slopes * t)]))) <= rest
        assert exact_cost <= found.highest_cost()


@pytest.mark.parametrize("reactance", [1e-5, 1e-7, 1e-9])
def test_a_tiny_reactance_is_no_obstacle(reactance):
    network, point = random_feasible(1, 5)
    k, branches = 1, network.branches
    voltage = point.voltage.copy()
    voltage[branches.target[k]] = voltage[branches.source[k]]
    network = edited(network, "branches", impedance={k: 1j * reactance}, ratio={k: 1}, shift={k: 0})
    buses = replace(network.buses, vmin=np.full(5, 0.9), vmax=np.full(5, 1.1))
    network, point = replace(network.simplified(), buses=buses), replace(point, voltage=voltage)
    load = buses.load + mismatch(network, point)
    assert_proved(replace(network, buses=replace(buses, load=load)), point)


def test_a_power_that_an_equation_puts_on_its_limit_is_held_there():
    network, point = random_feasible(0, 4)
    p, q = point.power[2].real, point.power[2].imag
    network = edited(network, "generators", pmin={2: p}, pmax={2: p}, qmax={2: q})
    witness = assert_proved(replace(network, power_factors=(PowerFactor(2, p, q),)), point)
    off = PowerFactor(2, p, np.nextafter(q, 9))
    assert "power factor" in check_witness(replace(network, power_factors=(off,)), witness).reason
    assert "held outside" in check_witness(edited(network, "generators", pmax={2: 0}), witness)[1]


def test_a_rule_may_switch_a_generator_off():
    network = load_case("case5_pjm").network
    off = replace(network, rules=(Rule("off", (Term(100.0, ((Measure.PG, 3),)),)),))
    assert assert_proved(off, solve_local(network).point)["reach"][13] == 0


@pytest.mark.parametrize("seed", [1034, 1068, 1117])
def test_a_grid_without_load_is_proved_at_little_cost(seed, monkeypatch):
    others = {"thin_ranges", "flat_costs", "wide_arcs"}  # with them, these seeds draw other grids
    drawn = [own for own in REWRITES if own.__name__ not in others]
    monkeypatch.setattr("benchmarks.rewrites.REWRITES", drawn)
    network = rewritten(seed)
    assert not network.buses.load.any()
    assert_proved(network, solve_local(network).point, 1e-6, exactly=False)


def test_a_point_that_gives_no_witness_is_solved_again_inside_its_limits(solved, monkeypatch):
    network, point, _ = solved

    def only_well_inside(searched, other):
        if (network.generators.pmax - other.power.real).min() < 5e-9:
            raise Refusal("it is too near a limit")
        return find_witness(searched, other)

    monkeypatch.setattr(proving, "find_witness", only_well_inside)
    assert prove_upper(network, point, 0).reason == "it is too near a limit"
    assert_proved(network, point, 1e-7)


def test_parallel_branches_may_fix_the_same_angle():
    network, point = random_feasible(0, 4)
    branches = network.branches  # the last is the first, reversed
    angle = np.angle(point.voltage[branches.source[0]] / point.voltage[branches.target[0]])
    limits = {0: angle, -1: -angle}
    assert_proved(edited(network, "branches", angle_min=limits, angle_max=limits), point)


@pytest.mark.parametrize("seed", range(20))
def test_rewritten_grids_are_proved_at_little_cost(seed):
    network = rewritten(seed, 30)
    assert_proved(network, solve_local(network).point, 1e-7, exactly=False)


def tighter_networks(network, point, by):
    """Each has one limit that the point breaks by so much."""
    voltage, power, branches = point.voltage, point.power, network.branches
    magnitude, angle = (
        abs(voltage[1]),
        np.angle(voltage[branches.source] / voltage[branches.target]),
    )
    yield edited(network, "buses", vmin={1: magnitude + by})
    yield edited(network, "buses", vmax={1: magnitude - by})
    for part, value in ("p", power[2].real), ("q", power[2].imag):
        yield edited(network, "generators", **{f"{part}min": {2: value + by}})
        yield edited(network, "generators", **{f"{part}max": {2: value - by}})
    flows = abs(np.array(branch_flows(network, voltage)))
    currents = flows / abs(voltage[[branches.source, branches.target]])
    for k in range(len(angle)):
        yield edited(network, "branches", rate={k: flows[:, k].max() - by})
        on_current = replace(network, limits_current=True)
        yield edited(on_current, "branches", rate={k: currents[:, k].max() - by})
    for width in 0.5, np.pi, 5.0:
        for first in angle[0] + by, angle[0] - by - width, angle[0] + by - 2 * np.pi:
            yield edited(network, "branches", angle_min={0: first}, angle_max={0: first + width})
    yield replace(network, capabilities=(Capability(2, 1.0, 1.0, (power[2] * (1 - 1j)).real - by),))
    square = Term(1.0, ((Measure.VM2, 1),))
    yield replace(network, rules=(Rule("a rule", (square, Term(by - magnitude**2))),))


@pytest.mark.parametrize("ratio", [0.99, 1.01])
def test_each_limit_is_tested_to_thirteen_digits(ratio):
    network, point = random_feasible(0, 5)
    network = edited(network.simplified(), "branches", ratio={0: ratio}, shift={0: 0.01})
    point = solve_local(network, point).point
    network = edited(network, "buses", vmin={1: 0.5}, vmax={1: 1.5})
    network = edited(network, "generators", pmin={2: -9}, pmax={2: 9}, qmin={2: -9}, qmax={2: 9})
    witness = find_witness(network, point)
    (e, f), (p, q) = witness["high"][:10].reshape(2, -1), witness["high"][10:].reshape(2, -1)
    for by in 1e-13, -1e-13:
        for tighter in tighter_networks(network, OperatingPoint(e + 1j * f, p + 1j * q), by):
            assert ("may be broken" in check_witness(tighter, witness).reason) == (by > 0)


def test_a_fixed_angle_is_not_met_by_its_opposite():
    network, point = with_every_family(0)
    witness, (held,) = find_witness(network, point), network.held_angles
    opposite = replace(network, held_angles=(held._replace(angle=held.angle + np.pi),))
    assert "side of the fixed angle" in check_witness(opposite, witness).reason


def test_a_witness_proves_nothing_for_a_load_one_bit_away(solved):
    network, _, witness = solved
    load = network.buses.load[1]
    other = edited(network, "buses", load={1: np.nextafter(load.real, 9) + 1j * load.imag})
    assert "the active balance of bus 1 is not met" in check_witness(other, witness).reason


def test_an_edited_witness_is_refused_or_still_true():
    network, rng, passed = random_feasible(1, 3, exotic=True)[0], np.random.default_rng(0), []
    witness = find_witness(network, solve_local(network).point)
    for name, array in witness.items():
        for trial in range(24):
            own, k = array.copy(), rng.integers(len(array))
            if own.dtype == np.int32:
                own[k] = [-2, -1, k, len(own), *rng.integers(len(own), size=20)][trial]
            else:
                scaled = own[k] * 10.0 ** rng.uniform(-12, 12, 16)
                own[k] = [0, -own[k], np.nan, np.inf, 1e300, 5e-324, 1e-9, 1, *scaled][trial]
            bound, reason = check_witness(network, witness | {name: own})
            assert (bound is None) == bool(reason)
            if bound is not None and name in ("high", "low", "reach") and (own != array).any():
                passed.append((witness | {name: own}, bound))
    assert 5 < len(passed) < 40
    for own, bound in passed:
        confirm(network, own, bound)


def test_a_malformed_witness_is_refused(solved):
    network, _, witness = solved
    for name, array in witness.items():
        for wrong in None, array[1:], array[None], array.astype(np.float32), array.tolist():
            assert name in check_witness(network, witness | {name: wrong}).reason
    reference = 5 + network.buses.references[0]
    for name in "high", "low", "reach":
        own = witness[name].copy()
        own[reference] = 1e-40
        assert check_witness(network, witness | {name: own}).upper_bound is None
    for name in "reach", "scale":
        assert "independent" in check_witness(network, witness | {name: witness[name] / 2**30})[1]


def lossless_at_full_output(shortfall):
    """Its generators can make the load less `shortfall`, in numbers that doubles hold exactly."""
    network = load_case("case9").network.simplified()
    branches = replace(network.branches, impedance=1j * network.branches.impedance.imag)
    network = edited(replace(network, branches=branches), "buses", load={4: 1, 6: 1, 8: 1})
    point = solve_local(edited(network, "generators", pmax={0: 1, 1: 1, 2: 1 + 1e-9})).point
    return edited(network, "generators", pmax={0: 1, 1: 1, 2: 1 - shortfall}), point


@pytest.mark.parametrize("shortfall", [1e-9, 2**-53, 0])
def test_a_grid_that_is_just_infeasible_or_has_no_interior_is_not_proved(shortfall):
    network, point = lossless_at_full_output(shortfall)
    assert violation(network, point) < 1e-8
    bound, witness, reason = prove_upper(network, point)
    assert bound is None and witness is None and reason
    for slack in 1e-9, 1e-13:
        roomy = lossless_at_full_output(-slack)[0]
        assert check_witness(network, assert_proved(roomy, point, exactly=False)).reason


def test_a_repeated_equation_is_not_proved(solved):
    network, point, _ = solved
    rule = Rule("twice", (Term(1.0, ((Measure.PG, 2),)), Term(-point.power[2].real)), True)
    assert prove_upper(replace(network, rules=(rule, rule)), point, 0).upper_bound is None


def test_solve_says_which_kind_of_upper_bound_it_has(monkeypatch):
    proved = minsparse.solve("case9", threads=1)
    record, best = proved.to_record(), proved._solved.best
    assert record["upper_proved"] and "prove" in record["timings"] and "(proved)" in str(proved)
    assert proved.upper_bound == prove_upper(proved._solved.network, best.point).upper_bound
    del record["upper_proved"]
    assert Result.from_record(record).to_record() == record

    monkeypatch.setattr(bracket, "prove_upper", lambda *_: UpperProof(reason="it is so"))
    checked = minsparse.solve("case9", threads=1)
    assert not checked.upper_proved and checked.status == "gap_closed"
    assert checked.upper_bound == cost(proved._solved.network, checked._solved.best.point)
    assert "not proved: feasible within tolerance" in str(checked) and "it is so" in checked.message

    monkeypatch.setattr(bracket, "prove_upper", lambda *_: UpperProof(1.001 * best.cost, {}))
    assert minsparse.solve("case9", threads=1).status == "gap_left"

    below = UpperProof(proved.lower_bound * (1 - 1e-5), {})
    monkeypatch.setattr(bracket, "prove_upper", lambda *_: below)
    with pytest.raises(ArithmeticError, match="proved feasible"):
        minsparse.solve("case9", threads=1)


def test_a_proof_about_a_much_dearer_point_is_no_use():
    """Without load, only small added flows give a proof, and shedding prices them steeply."""
    network = rewritten(1383)
    point = solve_local(network).point
    proof = prove_upper(network, point)
    assert (proof.upper_bound or 0.0) <= 1e-5 * gap_floor(network, point)
    assert proof.witness or "dearer" in proof.reason
