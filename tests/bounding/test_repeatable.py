"""Only a time limit lets the clock change a result, and the edge of feasibility has a result."""

import json
import math
import os
import subprocess
import sys
import time
from dataclasses import replace

import pytest

import minsparse
from minsparse import Status
from minsparse.bounding import attempt
from minsparse.bounding.bracket import Bracket
from minsparse.bounding.run import Run
from minsparse.bounding.tuning import TUNING
from minsparse.local import ipopt, search
from minsparse.model.settings import Model
from minsparse.sparsity.formulation import formulate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

HARD, BUDGET = "case118_ieee__api@v23.07", 1.5


def course(record):
    """All that a solve found and did, without its times."""
    rounds = [{k: v for k, v in own.items() if "seconds" not in k} for own in record["history"]]
    kept = ("status", "message", "lower_bound", "upper_bound", "work")
    return [record[name] for name in kept], rounds


def solved(case, **options):
    return course(minsparse.solve(case, **options).to_record())


def speed_up_the_clock(monkeypatch, factor):
    real, start = time.monotonic, time.monotonic()
    monkeypatch.setattr(time, "monotonic", lambda: start + factor * (real() - start))


@pytest.fixture(scope="module")
def limited():
    return minsparse.solve(HARD, work_limit=BUDGET, threads=2)


def test_a_work_limit_is_recorded_and_mostly_spent(limited):
    assert (limited.status, limited.message) == (Status.STOPPED_EARLY, "work limit")
    assert (limited.settings["work_limit"], limited.settings["time_limit"]) == (BUDGET, None)
    assert len(limited.history) > 1 and 0.75 * BUDGET < limited.work < 1.15 * BUDGET


def test_a_run_beside_a_busy_process_takes_the_same_rounds(limited):
    command = [sys.executable, "-m", "minsparse", "solve", HARD, "--json", "--threads", "2"]
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            printed = subprocess.check_output(
                [*command, "--work-limit", str(BUDGET)], env=os.environ | {"PYTHONHASHSEED": "1"}
            )
        finally:
            busy.kill()
    assert course(json.loads(printed)) == course(limited.to_record())


def test_a_slow_machine_takes_the_same_rounds(limited, monkeypatch):
    speed_up_the_clock(monkeypatch, 1000)
    found = solved(HARD, work_limit=BUDGET, time_limit=1e9, threads=2)
    assert found == course(limited.to_record())


@pytest.mark.parametrize(
    ("case", "sparsity"),
    [("edge_pmax.m", "hybrid"), ("edge_pmax.m", "auto"), ("concave_cost.m", "auto")],
)
def test_a_distant_time_limit_steers_nothing(case, sparsity, inputs, monkeypatch):
    options = {"sparsity": sparsity, "target_gap": 1e-4, "time_limit": 1e9}
    first = solved(inputs / case, **options)
    speed_up_the_clock(monkeypatch, 1000)
    assert solved(inputs / case, **options) == first


@pytest.mark.parametrize("sparsity", ["auto", "minimal"])
def test_the_first_limit_reached_ends_the_solve(sparsity):
    for limits, cause in [((0, 1e3), "time limit"), ((1e3, 0), "work limit")]:
        result = minsparse.solve(
            "case14_ieee", sparsity=sparsity, time_limit=limits[0], work_limit=limits[1]
        )
        assert (result.status, result.message) == (Status.STOPPED_EARLY, cause)
        assert result.lower_bound < 2178 < result.upper_bound


def test_a_batch_takes_a_work_limit_and_solves_again_under_another(tmp_path):
    for limit, status in [(0, "stopped_early"), (10, "gap_closed")]:
        table = minsparse.batch("case3_lmbd", work_limit=limit, output=tmp_path, jobs=1)
        assert list(table["status"]) == [status]


def edge(inputs, tmp_path, extra_mw):
    load, path = "99.16783152036437", tmp_path / "edge.m"
    text = (inputs / "edge_pmax.m").read_text()
    path.write_text(text.replace(load, repr(float(load) + extra_mw)))
    return path


@pytest.mark.parametrize("sparsity", ["auto", "hybrid", "minimal"])
@pytest.mark.parametrize("extra_mw", [-1e-6, -5e-7, 0, 1e-6, 1e-5])
def test_the_edge_of_feasibility_has_a_result(extra_mw, sparsity, inputs, tmp_path):
    case, proof = edge(inputs, tmp_path, extra_mw), tmp_path / "proof"
    result = minsparse.solve(case, sparsity=sparsity, target_gap=0, certificate=proof)
    assert result.status == Status.INFEASIBLE or result.lower_bound > 999.999
    assert result.upper_bound is None or result.lower_bound < 1.001 * result.upper_bound
    assert minsparse.verify(case, proof)["verified"]


def with_a_point(case):
    bracket = Bracket(formulate(minsparse.load_case(case).network, Model.checked(False)), Run())
    bracket.search_locally()
    return bracket


@pytest.mark.parametrize("lower", [1100.0, math.inf])
def test_a_point_that_needs_the_tolerance_is_dropped_below_a_bound(lower, inputs, tmp_path):
    bracket = with_a_point(edge(inputs, tmp_path, -5e-7))
    assert bracket.upper == pytest.approx(1000)
    bracket.lower = lower
    bracket.reconcile()
    assert (bracket.lower, bracket.upper) == (lower, None)
    assert "only within tolerance, and is no upper bound" in bracket.remarks[0]


@pytest.mark.parametrize("lower", [1e6, math.inf])
@pytest.mark.parametrize("case", ["case5_pjm", "case14_ieee__sad", HARD])
def test_a_bound_above_an_exactly_feasible_point_is_a_loud_failure(case, lower):
    bracket = with_a_point(case)
    bracket.lower = lower
    with pytest.raises(ArithmeticError, match="above the cost"):
        bracket.reconcile()


@pytest.mark.parametrize(("case", "load"), [("case14_ieee", 3), ("case57_ieee@v23.07", 1.08)])
def test_a_grid_that_is_soon_proved_infeasible_needs_no_pounce(case, load, monkeypatch):
    monkeypatch.delattr(ipopt, "run_ipopt")
    assert minsparse.solve(case, load_scale=load).status == Status.INFEASIBLE


@pytest.mark.parametrize("sparsity", ["auto", "hybrid"])
def test_pounce_closes_the_gap_where_our_method_never_converges(sparsity, monkeypatch):
    run_interior = search.run_interior

    def lost(problem, deadline):
        found = run_interior(problem, deadline)
        return replace(found, x=0.9 * found.x, of_equations=None)

    monkeypatch.setattr(search, "run_interior", lost)
    assert minsparse.solve("case5_pjm", sparsity=sparsity).status == Status.GAP_CLOSED


def test_an_interrupted_search_keeps_its_feasible_start(monkeypatch, tmp_path):
    def interrupted(*_):
        raise KeyboardInterrupt

    known = minsparse.solve("case5_pjm", order=1, solution=tmp_path / "point.mat")
    monkeypatch.setattr(search, "run_interior", interrupted)
    result = minsparse.solve("case5_pjm", point=tmp_path / "point.mat")
    assert (result.status, result.message) == (Status.STOPPED_EARLY, "interrupted")
    assert result.lower_bound < result.upper_bound == pytest.approx(known.upper_bound)


@pytest.mark.parametrize(("cost", "early"), [(1.0, True), (1e12, False)])
def test_iterates_are_tried_early_if_a_check_costs_less_than_an_iteration(cost, early, monkeypatch):
    minsparse.solve("case3_lmbd", order=1)  # loads the kernels, through a solve of its own
    solve_sdp, seen = attempt.solve_sdp, []

    def watched(sdp, solver, controls):
        seen.append(controls.loss is not None)
        return solve_sdp(sdp, solver, controls)

    monkeypatch.setattr(TUNING, "checking_per_moment", cost)
    monkeypatch.setattr(attempt, "solve_sdp", watched)
    minsparse.solve("case3_lmbd", sparsity="hybrid")
    assert seen == [early]
