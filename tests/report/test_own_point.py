"""A point from another solver, judged."""

import copy

import numpy as np
import pytest
from pypower import api as pypower

import minsparse
from minsparse.cases.columns import Branch, Bus, Gen
from minsparse.cases.points import read_point
from minsparse.report.own_point import judged

QUIET = pypower.ppoption(VERBOSE=0, OUT_ALL=0)


@pytest.fixture(scope="module")
def solved():
    return pypower.opf(pypower.case30(), QUIET)


def verdict(case, point):
    case = minsparse.load_case(case)
    return judged(case, case.network, read_point(point, case), 0.0)


@pytest.mark.parametrize("name", ["case30", "case39", "case24_ieee_rts"])
def test_what_pypower_returns_is_accepted(name):
    results = pypower.opf(getattr(pypower, name)(), QUIET)
    found = verdict(name, results)
    assert found["feasible"] and found["cost"] == pytest.approx(results["f"], rel=1e-7)


@pytest.mark.parametrize("sparsity", ["auto", "hybrid"])
def test_a_worse_local_optimum_is_proved_so_and_bettered(sparsity):
    case = pypower.case9()  # known as case9mod with these changes; its optimum is 3087.84
    case["bus"], case["gen"] = case["bus"].astype(float), case["gen"].astype(float)
    case["bus"][:, [Bus.PD, Bus.QD]] *= 0.6
    case["gen"][:, Gen.QMIN] = -5
    theirs = pypower.opf(case, QUIET)
    result = minsparse.solve(case, point=theirs, sparsity=sparsity)
    assert result.point["feasible"] and result.point["cost"] > 3300
    assert result.upper_bound == pytest.approx(3087.84, abs=0.01)
    assert result.gap_percent < 0.01 or sparsity != "auto"
    gap = 100 * (1 - result.lower_bound / theirs["f"])
    assert result.point["gap_percent"] == pytest.approx(gap)


@pytest.mark.parametrize(
    ("matrix", "row", "column", "value", "worst"),
    [
        ("bus", 29, Bus.VMAX, 1.0, "VMAX of bus 29, passed by 0.05 p.u."),
        ("bus", 8, Bus.PD, 31, "active power balance of bus 8, off by 1 MW"),
        ("bus", 8, Bus.QD, 32, "reactive power balance of bus 8, off by 2 MVAr"),
        ("gen", 3, Gen.PMIN, 45, "PMIN of gen row 3 (at bus 22), passed by 22.3 MW"),
        ("branch", 10, Branch.RATE_A, 30, "RATE_A of branch row 10 (bus 6 to 8), passed by 2 MVA"),
        (
            "branch",
            1,
            Branch.ANGMIN,
            5,
            "ANGMIN of branch row 1 (bus 1 to 2), passed by 4.24 degrees",
        ),
    ],
)
def test_the_worst_violation_is_named(solved, matrix, row, column, value, worst):
    case = pypower.case30()
    case[matrix][row - 1, column] = value
    found = verdict(case, solved)
    assert (found["feasible"], found["gap_percent"], found["worst"]) == (False, None, worst)


def test_a_solved_pandapower_net_is_its_own_point():
    pandapower = pytest.importorskip("pandapower", reason="needs the pandapower extra")
    net = pytest.importorskip("pandapower.networks").case9()
    pandapower.create_switch(net, 4, pandapower.create_bus(net, 345, index=20), "b")
    pandapower.runopp(net, numba=False)
    result = minsparse.solve(net, point=net)
    assert result.point["feasible"] and result.point["gap_percent"] < 0.01
    assert list(result.flows["name"]) == [f"line {k}" for k in net.line.index]
    assert result.prices.p_per_mwh.to_numpy() == pytest.approx(net.res_bus.lam_p, rel=1e-2)
    assert list(result.voltages.index) == list(net.bus.index) and result.plot().axes


@pytest.mark.parametrize("size", [0.01, 1, 100])
@pytest.mark.parametrize("base", [0.1, 1, 100, 1000])
def test_the_verdict_does_not_depend_on_the_base(solved, base, size):
    """`size` multiplies every power of case30, whose load is 189 MW."""
    case = {name: np.array(solved[name]) for name in ("bus", "gen", "branch", "gencost")}
    case["bus"][:, Bus.PD : Bus.BS + 1] *= size
    case["gen"][:, [Gen.PG, Gen.QG, Gen.QMAX, Gen.QMIN, Gen.PMAX]] *= size
    case["branch"][:, [Branch.BR_R, Branch.BR_X]] *= base / 100 / size
    case["branch"][:, [Branch.BR_B, Branch.RATE_A]] *= 100 * size / base, size
    case["baseMVA"] = base
    allowed = {0.01: 0.0022, 1: 0.01, 100: 0.046}[size]
    for share, feasible in ((0.7, True), (1.4, False)):
        edited = copy.deepcopy(case)
        edited["bus"][7, Bus.PD] += share * allowed
        assert verdict(edited, case)["feasible"] == feasible
    case["bus"][28, Bus.VMAX] = case["bus"][28, Bus.VM] - 2e-4
    found = verdict(case, case)
    assert not found["feasible"] and found["worst"].startswith("VMAX of bus 29")
