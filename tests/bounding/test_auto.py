"""Each move tightens what it is meant for, and rounds keep to the time and memory left."""

from dataclasses import replace

import numpy as np
import pytest

import minsparse
from minsparse import Status
from minsparse.bounding import attempt, planning
from minsparse.bounding.bracket import Bracket
from minsparse.bounding.branching import Branching
from minsparse.bounding.moves import any_moves, ranked_moves
from minsparse.bounding.run import Run
from minsparse.bounding.tuning import TUNING
from minsparse.cases import load_case
from minsparse.model.settings import Model
from minsparse.relaxation.chordal import Cap
from minsparse.relaxation.size import estimate
from minsparse.solvers.outcome import Ending, Outcome
from minsparse.sparsity import refinement
from minsparse.sparsity.formulation import formulate
from minsparse.sparsity.refinement import Kind, Refinement


def started(case):
    bracket = Bracket(formulate(load_case(case).network, Model.checked(False)), Run())
    bracket.search_locally()
    every_branch = frozenset(range(len(bracket.formulation.network.branches.row)))
    return bracket, Refinement(bracket.formulation, 2, every_branch)


def gap_after(bracket, plan):
    bracket.tighten(plan.layout, len(plan.raised), 0.02)
    return bracket.history[-1]["gap_percent"]


def test_lifting_the_cap_regains_what_it_lost(monkeypatch):
    monkeypatch.setattr(refinement, "SMALLEST_CLIQUE", 0)
    bracket, plan = started("case57_ieee")
    plan = replace(plan, first_cap=Cap(3, 3))
    capped = gap_after(bracket, plan)
    assert len(plan.crowded.items) and capped > 0.05 and bracket.extraction.circulation.max() > 1e-3
    for _ in range(3):
        moves = ranked_moves(bracket, plan, bracket.extraction)
        plan = plan.after([move for move in moves if move.kind is Kind.WIDEN])
        lifted = gap_after(bracket, plan)
    assert lifted < capped / 10


def test_current_cuts_tighten_the_first_order():
    bracket, plan = started("case118_ieee__api@v23.07")
    plain = gap_after(bracket, plan)
    assert gap_after(bracket, replace(plan, cut=frozenset(range(118)))) < 0.7 * plain


def test_a_rate_that_only_the_relaxation_reaches_is_then_watched():
    bracket, plan = started("case5_pjm")
    screened = gap_after(bracket, replace(plan, watched=frozenset()))
    overload = bracket.extraction.branch_loads / bracket.formulation.network.branches.rate
    assert 1 < overload.max() < 1.05
    assert gap_after(bracket, plan) < screened


def test_every_move_is_offered_until_the_grid_is_one_set():
    plan = started("case6ww")[1]
    for _ in range(20):
        plan = plan.after(any_moves(plan))
    assert not any_moves(plan)
    assert len(plan.layout.sets) == 1


class Clock(Run):
    remaining = 0.0


def planned(seconds_left, monkeypatch, memory_mb=1e6):
    """The second round, after a first of 10 iterations at 0.1 s, and its growth in work."""
    monkeypatch.setattr(planning, "memory_available_mb", lambda: memory_mb)
    monkeypatch.setattr(TUNING, "small_work", 0)
    first, run = (
        Refinement(formulate(load_case("case118").network, Model.checked(False)), 2),
        Clock(),
    )
    planner, run.remaining = planning.Planner(run), seconds_left
    planner.first(first)
    planner.learn(1.0, 1.0, 9)
    second = planner.next(first, any_moves)

    def growth(plan):
        problem = first.formulation.problem
        return estimate(problem, plan.layout).work / estimate(problem, first.layout).work

    return planner, second, growth


def test_the_last_round_is_sized_to_the_time_left(monkeypatch):
    _, second, growth = planned(13.0, monkeypatch)
    iterations = (10 * TUNING.usual_iterations) ** 0.5 * growth(second) ** 0.08
    assert 0.8 * 13 < growth(second) * 0.1 * iterations < 1.05 * 13


def test_an_earlier_round_leaves_time_for_larger_ones(monkeypatch):
    _, second, growth = planned(1000.0, monkeypatch)
    assert 1.4 < growth(second) < 1.4 * TUNING.growth


@pytest.mark.parametrize(("seconds", "larger"), [(0.4, True), (1.5, False)])
def test_a_round_that_runs_at_another_pace_is_resized_once(seconds, larger, monkeypatch):
    planner, second, growth = planned(13.0, monkeypatch)
    assert planner.keeps_pace(0.7) and not planner.keeps_pace(seconds)
    assert (growth(planner.again()) > growth(second)) == larger
    assert planner.keeps_pace(seconds)


def test_no_round_starts_that_cannot_fit(monkeypatch):
    assert planned(1.5, monkeypatch)[1] == Ending.TIME_LIMIT
    assert planned(15.0, monkeypatch, memory_mb=1)[1] == Ending.OUT_OF_MEMORY


def stalled(seconds_left, removed=0.0):
    """Branching on a loose first order, after a round of a second that removed so much gap."""
    bracket, plan = started("case5_pjm")
    for _ in range(2):
        gap_after(bracket, plan)
    gap = bracket.upper - bracket.lower
    bracket.history[-2]["lower_bound"] = bracket.upper - gap / (1 - removed)
    bracket.run = Clock(timings=bracket.run.timings)
    bracket.run.remaining = seconds_left
    return bracket, Branching(bracket, plan, planning.priced(plan, bracket.run), 1.0)


@pytest.mark.parametrize(("seconds_left", "splits"), [(5.0, False), (1000.0, True)])
def test_flows_are_split_only_with_time_for_several_parts(seconds_left, splits):
    bracket, branching = stalled(seconds_left)
    branching.run()
    assert ("parts" in bracket.history[-1]) == splits


@pytest.mark.parametrize(("removed", "splits"), [(0.11, True), (0.21, False)])
def test_flows_are_not_split_while_rounds_still_pay(removed, splits):
    bracket, branching = stalled(1000.0, removed)
    branching.run()
    assert ("parts" in bracket.history[-1]) == splits


def test_a_part_with_no_time_for_two_halves_is_strengthened_instead(monkeypatch):
    bracket, branching = stalled(1000.0)
    before, step, times = bracket.lower, branching._step, iter([2.0, 0.0])

    def hurried():
        bracket.run.remaining = next(times)
        return step()

    monkeypatch.setattr(branching, "_step", hurried)
    assert branching.run() == Ending.TIME_LIMIT
    assert bracket.history[-1]["parts"] == 1 and bracket.lower > before


@pytest.mark.parametrize("failures", [1, 2])
def test_a_round_that_breaks_down_is_retried_another_way(failures, monkeypatch):
    solve_sdp, ways = attempt.solve_sdp, []

    def breaking(sdp, solver, controls):
        ways.append((solver, controls.cautious))
        failed = len(ways) <= failures
        return Outcome([], Ending.BREAKDOWN, 3) if failed else solve_sdp(sdp, solver, controls)

    minsparse.solve("case3_lmbd", order=1)  # loads the kernels, through a solve of its own
    monkeypatch.setattr(attempt, "solve_sdp", breaking)
    result = minsparse.solve("case14_ieee", sparsity="clique", order=1)
    assert result.status == Status.GAP_CLOSED
    assert ways == [("native", False), ("native", True), ("clarabel", True)][: failures + 1]


def test_with_no_solver_left_the_bound_ignores_the_network_and_verifies(monkeypatch, tmp_path):
    monkeypatch.setattr(attempt, "solve_sdp", lambda *_: Outcome([], Ending.BREAKDOWN, 0))
    result = minsparse.solve("case14_ieee", sparsity="minimal", certificate=tmp_path / "proof")
    assert result.status == Status.STOPPED_EARLY and 0 < result.gap_percent < 10
    proved = minsparse.verify("case14_ieee", tmp_path / "proof")["lower_bound"]
    np.testing.assert_allclose(proved, result.lower_bound, rtol=1e-12)


@pytest.mark.parametrize("case", ["case3_lmbd", "case14_ieee", "case39_epri"])
def test_a_tiny_target_is_reached_with_both_bounds_proved(case):
    result = minsparse.solve(case, target_gap=1e-6, threads=1)
    assert result.upper_proved and 0 < result.gap_percent <= 1e-6
