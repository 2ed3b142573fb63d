"""Dispatchable loads, capability curves and further references mean what they do in MATPOWER."""

import copy

import numpy as np
import pytest
from pypower.api import opf, ppoption
from random_grids import random_feasible

import minsparse
from minsparse.cases import load_case
from minsparse.cases.columns import Branch, Bus, Gen
from minsparse.cases.points import read_point
from minsparse.grid.power_flow import mismatch, violation
from minsparse.local.deadline import Deadline
from minsparse.local.search import solve_local
from minsparse.report.conflict import conflict_of
from minsparse.report.findings import Findings
from minsparse.report.own_point import judged

# MATPOWER 8.1's cost, and the limit that sets it.
INPUTS = {
    "dispatchable_load": (-1142.738, "power_factor", "gen row 2 (at bus 2), QG - 0.5 PG", 0),
    "capability_curve": (3039.467, "capability", "gen row 1 (at bus 1), QG + 0.4375 PG", 80),
    "two_references": (2401.921, "held_angle", "VA of bus 3 less that of bus 1", -2),
}


def as_dictionary(source):
    fields = load_case(source).as_read
    matrices = {key: fields.matrix(key).copy() for key in ("bus", "gen", "branch", "gencost")}
    return matrices | {"version": "2", "baseMVA": 100.0}


def binding(source):
    case = load_case(source)
    best = solve_local(case.network)
    return best.cost, Findings(case, case.network, best, None).binding().set_index("kind")


@pytest.mark.parametrize("name", INPUTS)
def test_the_cost_is_matpowers_and_the_limit_is_named(inputs, name):
    expected, kind, words, limit = INPUTS[name]
    cost, table = binding(inputs / f"{name}.m")
    assert cost == pytest.approx(expected, abs=1e-3)
    assert table.loc[kind, "name"].endswith(words) and table.loc[kind, "limit"] == limit

    case = load_case(inputs / f"{name}.m")
    free = vars(case.network) | {"power_factors": (), "capabilities": (), "held_angles": ()}
    point = solve_local(type(case.network)(**free)).point
    verdict = judged(case, case.network, point, -np.inf)
    assert not verdict["feasible"] and words in verdict["worst"]


@pytest.mark.parametrize(
    "name, matrix, row, columns",
    [
        ("capability_curve", "gen", 0, [Gen.QC1MAX, Gen.QC2MAX]),
        ("two_references", "bus", 2, [Bus.VA]),
    ],
)
def test_a_price_is_what_a_rise_saves(inputs, name, matrix, row, columns):
    case, step = as_dictionary(inputs / f"{name}.m"), 1e-3
    before, table = binding(case)
    case[matrix][row, columns] += step
    saved = (before - binding(case)[0]) / step
    assert table.loc[INPUTS[name][1], "price"] == pytest.approx(saved, rel=1e-2)


@pytest.mark.parametrize(
    "name, matrix, row, columns, value",
    [
        ("capability_curve", "gen", 0, [Gen.QC1MIN, Gen.QC2MIN], 70.0),
        ("two_references", "bus", 2, [Bus.VA], -40.0),
    ],
)
def test_a_conflict_names_them_and_its_advice_works(inputs, name, matrix, row, columns, value):
    source = as_dictionary(inputs / f"{name}.m")
    source["gen"][0, [Gen.QC1MAX, Gen.QC2MAX]] = 80
    source[matrix][row, columns] = value
    case = load_case(source)
    limits = conflict_of(case, case.network, Deadline())
    (named,) = [own for own in limits if own["kind"] == INPUTS[name][1]]
    assert named["limit"] == value and named["enough_alone"]
    source[matrix][row, columns] = named["relax_to"]
    assert solve_local(load_case(source).network)


def test_a_curve_counts_only_where_it_cuts_the_box(inputs):
    case = as_dictionary(inputs / "capability_curve.m")
    case["gen"][0, Gen.PC1 : Gen.QC2MAX + 1] = 0, 160, -90, 90, -50, 80
    assert not load_case(case).network.capabilities
    case["gen"][0, Gen.PC1] = 170
    with pytest.raises(minsparse.InputError, match="gen row 1: PC1 170 is above PC2 160"):
        load_case(case)


def test_a_load_with_two_reactive_limits_has_plain_bounds(inputs):
    case = as_dictionary(inputs / "dispatchable_load.m")
    case["gen"][1, Gen.QMAX] = 5
    read = load_case(case)
    assert not read.network.power_factors and "do not tell its power factor" in read.notes[0]


def test_pglib_has_no_dispatchable_loads_nor_has_its_solution(inputs, tmp_path):
    assert not load_case("case240_pserc").network.power_factors
    text = (inputs / "dispatchable_load.m").read_text()
    (path := tmp_path / "copy.m").write_text(text.replace("= dispatchable_load", "= pglib_opf_x"))
    result = minsparse.solve(path, order=1, solution=tmp_path / "solved.m")
    assert result.upper_bound == pytest.approx(-1357.381, abs=1e-3)
    assert not load_case(tmp_path / "solved.m").network.power_factors
    path.write_text(path.read_text() + "mpc.dispatchable_loads = true;\n")
    assert load_case(path).network.power_factors


def test_a_pandapower_net_is_read_as_runopp_reads_it():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network(sn_mva=100)
    buses = pp.create_buses(net, 3, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    for bus, angle, price in ((0, 0.0, 10), (2, -1.0, 30)):
        pp.create_poly_cost(net, pp.create_ext_grid(net, bus, va_degree=angle), "ext_grid", price)
        pp.create_line(net, buses[bus], buses[1], 30, "149-AL1/24-ST1A 110.0")
    pp.create_load(net, 1, 40, 5)
    limits = {"min_p_mw": 0, "max_p_mw": 20, "min_q_mvar": 0, "max_q_mvar": 15}
    pp.create_poly_cost(net, pp.create_load(net, 1, 0, controllable=True, **limits), "load", -50)
    network = load_case(net).network
    pp.runopp(net, numba=False)
    assert not network.held_angles and not network.power_factors  # runopp frees further slacks
    assert solve_local(network).cost == pytest.approx(net.res_cost, rel=1e-5)


def random_case(seed):
    """A feasible case with a dispatchable load, two curves, two references and all other limits."""
    network, point = random_feasible(seed, 3 + seed % 4)
    rng, (buses, made) = np.random.default_rng(seed), (network.buses, network.generators)
    branches, count, power = network.branches, len(made.bus), 100 * point.power
    load = 100 * (buses.load + mismatch(network, point))
    bus, gen = np.zeros((len(load), 13)), np.zeros((count + 1, 21))
    branch, gencost = np.zeros((len(branches.row), 13)), np.zeros((count + 1, 10))

    most = complex(rng.uniform(10, 40), rng.uniform(-15, 15))  # half is drawn at the known point
    load[1] -= most / 2
    bus[:, [Bus.BUS_I, Bus.BUS_TYPE, Bus.VM]] = [(k + 1, 1, 1) for k in range(len(load))]
    bus[:, [Bus.PD, Bus.QD, Bus.VMIN, Bus.VMAX]] = np.c_[
        load.real, load.imag, buses.vmin, buses.vmax
    ]
    bus[:, [Bus.GS, Bus.BS]] = 100 * np.c_[buses.shunt.real, buses.shunt.imag]
    bus[[0, 1], Bus.BUS_TYPE] = 3
    bus[:, Bus.VA] = np.angle(point.voltage, deg=True) + 10

    gen[:, [Gen.GEN_BUS, Gen.VG, Gen.GEN_STATUS]] = [(k + 1, 1, 1) for k in (*made.bus, 1)]
    box = [Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX]
    gen[:count, box] = 100 * np.c_[made.pmin, made.pmax, made.qmin, made.qmax]
    gen[count, box] = -most.real, 0, min(-most.imag, 0), max(-most.imag, 0)
    for k in (0, count - 1):
        p, q = power[k].real, power[k].imag
        gen[k, Gen.PC1 : Gen.QC2MAX + 1] = p - 50, p, q - 40, q + 30, q - 3, q + 2

    branch[:, :2] = np.c_[branches.source, branches.target] + 1
    branch[:, [Branch.BR_R, Branch.BR_X]] = np.c_[branches.impedance.real, branches.impedance.imag]
    branch[:, [Branch.BR_B, Branch.TAP]] = np.c_[branches.charging, branches.ratio]
    branch[:, Branch.RATE_A], branch[:, Branch.BR_STATUS] = 100 * branches.rate, 1
    angles = np.c_[branches.shift, branches.angle_min, branches.angle_max]
    branch[:, [Branch.SHIFT, Branch.ANGMIN, Branch.ANGMAX]] = np.degrees(angles)

    gencost[:, :7] = [(2, 0, 0, 3, rng.uniform(0, 0.05), rng.uniform(10, 40), 5) for _ in gen]
    gencost[1] = 1, 0, 0, 3, 0, 0, 60, 1000, 300, 9000
    matrices = {"bus": bus, "gen": gen, "branch": branch, "gencost": gencost}
    return matrices | {"version": "2", "baseMVA": 100.0}


def pypowers_violation(case, solution):
    """Of the constraints that PYPOWER sets up for the case, at a solved case's point."""
    from pypower.api import ext2int, makeYbus, opf_consfcn, opf_setup

    options = ppoption(VERBOSE=0)
    internal = ext2int(copy.deepcopy(case))
    internal["gencost"][:] = [2, 0, 0, 1, 0, 0, 0, 0, 0, 0]  # so that x has no heights of costs
    model = opf_setup(internal, options)
    bus, gen = solution["bus"], solution["gen"][internal["order"]["gen"]["e2i"]]
    x = np.r_[
        np.radians(bus[:, Bus.VA]), bus[:, Bus.VM], gen[:, Gen.PG] / 100, gen[:, Gen.QG] / 100
    ]
    admittances = makeYbus(100.0, internal["bus"], internal["branch"])
    excess, mismatches, *_ = opf_consfcn(x, model, *admittances, options)
    (linear, least, most), (_, low, high) = model.linear_constraints(), model.getv()
    parts = [excess, abs(mismatches), least - linear @ x, linear @ x - most, low - x, x - high]
    return np.concatenate(parts).max()


@pytest.mark.parametrize("seed", range(4))
def test_random_cases_against_pypower(seed, tmp_path):
    case = random_case(seed)
    read = load_case(case)
    assert read.network.power_factors and read.network.capabilities and read.network.held_angles
    tight = {f"PDIPM_{name}TOL": 1e-9 for name in ("GRAD", "COMP", "COST", "FEAS")}
    theirs = opf(copy.deepcopy(case), ppoption(VERBOSE=0, OUT_ALL=0, **tight))
    assert theirs["success"]
    assert violation(read.network, read_point(theirs, read)) < 1e-6
    ours = minsparse.solve(case, target_gap=0.01, threads=1, solution=tmp_path / "solved.m")
    assert ours.lower_bound <= theirs["f"] + 1e-7 * abs(theirs["f"])
    assert ours.upper_bound == pytest.approx(theirs["f"], rel=1e-6)
    assert pypowers_violation(case, as_dictionary(tmp_path / "solved.m")) < 1e-7
