"""The results that users are promised, through the public API."""

import csv
import json

import numpy as np
import pytest
from cases.sample_case import SAMPLE, edited
from pypower import api as pypower

import minsparse
from minsparse import InputError, Result, Status
from minsparse.local.search import LocalSearch
from minsparse.relaxation import certify
from minsparse.resources import resource_path

with (resource_path("data") / "reference" / "paper_case57.csv").open() as file:
    FIRST_ORDER = [r for r in csv.DictReader(file) if r["order"] == "1" and r["instance"] != "391"]

CLOSED = ["case3_lmbd", "case5_pjm", "case14_ieee", "case57_ieee", "case118_ieee", "case300_ieee"]
CLOSED += [f"{name}__api" for name in ("case5_pjm", "case24_ieee_rts", "case30_as", "case39_epri")]

# Forms of case file that change the problem, as edits of the sample.
COSTS = SAMPLE[SAMPLE.index("mpc.gencost") :]
FORMS = {
    "no rating": [("0.02 120", "0.02 0"), ("0.04 110", "0.04 1e10")],
    "no angle limits": [("-30 30", "0 0"), ("-30 30", "-360 360")],
    "a lone zero angle limit": [("-30 30", "-30 0")],
    "a range past 180 degrees": [("-20 25", "-175 9")],
    "a shift without a ratio": [("0.98 3", "0 3")],
    "a branch out of service": [("0 0 1 -20 25", "0 0 0 -20 25")],
    "opposed parallel branches": [("1 3 0.001", "2 1 0.03 0.2 0 50 0 0 1.02 1 1 -9 9; 1 3 0.001")],
    "negative r and x": [("0.01 0.1 0.02", "-0.001 -0.9 0.02")],
    "fixed power and voltage": [("150 0;", "50 50;"), ("1.05 0.95", "1 1")],
    "negative Pmin and infinite Q": [("150 0;", "150 -40;"), ("80 -80", "Inf -Inf")],
    "no reference": [("1 3 0 0 0 0", "1 2 0 0 0 0")],
    "two islands": [("120 0 0 0 0 1", "120 0 0 0 0 0"), ("0.98 3 1", "0.98 3 0")],
    "an isolated bus": [
        ("120 0 0 0 0 1", "120 0 0 0 0 0"), ("0 0 1 -20", "0 0 0 -20"), ("200 10", "200 0")
    ],
    "cubic and reactive costs": [
        (COSTS, "mpc.gencost = [2 0 0 4 1e-4 0.02 20 5; 2 0 0 2 25 0 0 0;\n"
                "2 0 0 3 0.05 0 0 0; 2 0 0 3 0.02 1 0 0];")
    ],
    "a piecewise cost": [("2 0 0 3 0.02 20 5 0 0 0", "1 0 0 3 0 0 60 900 200 6000")],
    "a negative total": [("20 5", "20 -9000")],
    "a dc line": ["mpc.dcline = [1 3 1 0 0 0 0 1 1 0 40 -10 10 -10 10 1 0.02];"],
}  # fmt: skip


def written(tmp_path, *changes):
    path = tmp_path / "grid.m"
    path.write_text(edited(*changes))
    return path


@pytest.mark.parametrize("row", FIRST_ORDER, ids=lambda row: f"{row['instance']}-{row['pattern']}")
def test_first_order_gaps_are_those_of_tables_i_and_ii(row):
    result = minsparse.solve(f"case57_{row['instance']}", order=1, sparsity=row["pattern"])
    assert result.status == Status.GAP_LEFT
    assert f"{result.gap_percent:.2f}" == row["gap_percent"]


def test_the_papers_relaxation_closes_case57():
    result = minsparse.solve("case57_84", sparsity="minimal")
    assert 0 <= result.gap_percent < 0.005
    assert result.sets == {"count": 57, "max_size": 14}


@pytest.mark.parametrize("case", CLOSED)
def test_defaults_close_the_gap(case, pglib):
    result = minsparse.solve(pglib(case), time_limit=600)
    assert result.status == Status.GAP_CLOSED
    assert 0 <= result.gap_percent < 0.005


def test_case118_api_is_within_three_quarters_of_a_percent(pglib):
    result = minsparse.solve(pglib("case118_ieee__api"), target_gap=0.75, time_limit=600)
    assert 0 <= result.gap_percent <= 0.75


def test_orders_and_patterns_rank_as_the_theory_says():
    def lower(order, sparsity, **options):
        found = minsparse.solve("case3_lmbd", order=order, sparsity=sparsity, **options)
        return found.lower_bound / found.upper_bound

    assert lower(1, "minimal") == pytest.approx(lower(1, "dense"), abs=1e-5)
    assert lower(1, "dense") == pytest.approx(1 - 0.0039, abs=1e-4)
    for closed in (lower(2, "dense"), lower(2, "clique"), lower(3, "minimal", symmetry="phase")):
        assert 1 - 2e-5 < closed <= 1


@pytest.mark.parametrize("sparsity", ["auto", "minimal"])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_means_the_same_to_the_local_model_and_the_relaxation(form, sparsity, tmp_path):
    result = minsparse.solve(written(tmp_path, *FORMS[form]), sparsity=sparsity)
    assert 0 <= result.gap_percent < 0.01


@pytest.mark.parametrize("name", ["case9Q", "case30pwl", "case6ww"])
def test_pypower_dictionaries_are_solved(name):
    assert 0 <= minsparse.solve(getattr(pypower, name)(), target_gap=0.01).gap_percent <= 0.01


@pytest.mark.parametrize("sparsity", ["auto", "minimal"])
@pytest.mark.parametrize(
    "changes",
    [
        [("90 30", "900 30")],
        [("0.04 110", "0.04 30"), ("0 130", "0 30")],
        [("0.98 3 1", "0.98 3 0"), ("0 0 1 -20", "0 0 0 -20")],
    ],
    ids=["too much load", "thin lines", "a load cut off"],
)
def test_an_infeasible_grid_is_proved_so(changes, sparsity, tmp_path):
    case, proof = written(tmp_path, *changes), tmp_path / "proof"
    result = minsparse.solve(case, sparsity=sparsity, certificate=proof)
    assert (result.status, result.certified) == (Status.INFEASIBLE, True)
    assert result.lower_bound is result.upper_bound is result.gap_percent is None
    assert minsparse.verify(case, proof)["status"] == "infeasible"


def failing_searches(monkeypatch, fails, error=None):
    """Make the local search find nothing, or raise `error`, from the starts that `fails` picks."""
    search = LocalSearch._search

    def fake(self, solver):
        if not fails(self._start):
            return search(self, solver)
        if error:
            raise error
        return False

    monkeypatch.setattr(LocalSearch, "_search", fake)


def test_the_bound_is_reported_when_the_local_solver_finds_nothing(monkeypatch):
    failing_searches(monkeypatch, lambda start: True)
    result = minsparse.solve("case5_pjm")
    assert (result.status, result.upper_bound, result.gap_percent) == (Status.GAP_LEFT, None, None)
    assert 17551 < result.lower_bound < 17551.9
    assert "no feasible point" in result.message


def test_a_failure_of_the_local_solvers_process_is_reported_as_that(monkeypatch):
    failing_searches(monkeypatch, lambda start: True, OSError("killed by signal 9"))
    result = minsparse.solve("case5_pjm", order=1)
    assert result.message == "the local solver failed: killed by signal 9"
    assert result.lower_bound > 16_000


@pytest.mark.parametrize("sparsity", ["auto", "hybrid"])
def test_the_relaxations_point_rescues_a_failed_local_solve(sparsity, monkeypatch):
    failing_searches(monkeypatch, lambda start: start is None)
    assert minsparse.solve("case5_pjm", sparsity=sparsity).status == Status.GAP_CLOSED


def test_a_bound_far_below_the_solvers_value_is_not_called_solved(monkeypatch):
    proven_bound = certify.proven_bound
    monkeypatch.setattr(certify, "proven_bound", lambda *given: proven_bound(*given) - 500)
    result = minsparse.solve("case5_pjm", sparsity="minimal", order=1)
    assert (result.status, result.message) == (Status.STOPPED_EARLY, "numerical breakdown")


@pytest.mark.parametrize("sparsity", ["auto", "minimal"])
def test_a_time_limit_leaves_a_valid_bound(sparsity):
    result = minsparse.solve("case14_ieee", sparsity=sparsity, time_limit=0)
    assert (result.status, result.message[:10]) == (Status.STOPPED_EARLY, "time limit")
    assert result.lower_bound < 2178


def test_a_rank_one_solution_gives_a_global_minimiser():
    result = minsparse.solve("case5_pjm", sparsity="hybrid", target_gap=0)
    found = result.minimiser
    assert found.rank_one and found.feasible and found.polish_distance < 1e-3
    assert found.cost == pytest.approx(result.lower_bound, rel=1e-5)
    assert list(found.voltages.index) == [1, 2, 3, 4, 5]
    np.testing.assert_allclose(found.dispatch.p_mw, result.dispatch.p_mw, atol=1e-2)

    loose = minsparse.solve("case5_pjm", order=1)
    assert not loose.minimiser.rank_one and not loose.minimiser.feasible
    assert loose.voltages.looseness.max() > 100 * result.voltages.looseness.max()


@pytest.mark.parametrize(
    ("case", "options"),
    [("case118_ieee", {"sparsity": "dense"}), ("case162_ieee_dtc", {"sparsity": "clique"})]
    + [("case14_ieee", {"sparsity": "minimal", "order": order}) for order in (5, 400)],
)
def test_a_relaxation_too_large_is_refused_with_its_size(case, options):
    with pytest.raises(InputError, match=r"too large for this machine: .* moments .* GB"):
        minsparse.solve(case, **options)


@pytest.mark.parametrize(
    "option",
    [
        {"order": 0},
        {"order": 1.5},
        {"order": 10**9},
        {"sparsity": "sparse"},
        {"max_set_size": 5},
        {"solver": "cplex"},
        {"time_limit": -1},
        {"work_limit": -1},
        {"target_gap": float("nan")},
        {"threads": 0},
        {"symmetry": "none"},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(InputError, match=f"{next(iter(option))} must be"):
        minsparse.solve("case3_lmbd", **option)


def test_a_record_round_trips_and_a_name_stays_text():
    result = minsparse.solve("case3_lmbd")
    record = json.loads(json.dumps(result.to_record(), allow_nan=False))
    assert Result.from_record(record) == result
    page = Result.from_record(record | {"case": "<script>"})._repr_html_()
    assert "<script>" not in page and "&lt;script&gt;" in page
    with pytest.raises(InputError, match="format version"):
        Result.from_record(record | {"format_version": 99})
