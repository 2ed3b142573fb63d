"""Tables and plots, on made-up records whose right answers are known."""

import csv
import io
import re
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import minsparse
from minsparse import Result, Status
from minsparse.campaign import records
from minsparse.cases import load_case
from minsparse.report.layout import positions
from minsparse.study import caps, case57, comparison, godard, pglib, published, sweep
from minsparse.study.cells import Cell, stored, study_source
from minsparse.study.comparison_plots import gaps_plot, times_plot
from minsparse.study.grid_plots import looseness_plot, network_plot
from minsparse.study.jobs import Job, cap_jobs, case57_jobs, named_buses, pglib_jobs, regrouped_jobs
from minsparse.study.profiles import QUICK
from minsparse.study.scaling import fit, scaling_plot
from minsparse.study.scoreboard import scoreboard_table
from minsparse.study.set_sizes import histogram

PAPER = published.pglib()
NOT_RUN = Cell(None, "not run")
TIMED_OUT = {"status": Status.STOPPED_EARLY, "message": "time limit"}
FAILED = Cell(Result(case="any", status=Status.FAILED), "stored")


def step(seconds, gap, solving=1.0):
    return {"seconds": seconds, "gap_percent": gap, "iterations": 10, "solve_seconds": solving}


def cell(case, gap=0.001, origin="stored", **changes):
    """A run that takes a twentieth of the paper's time, and grows in proportion to its size."""
    cost, buses = PAPER["baseline_cost"].dropna().get(case, 100.0), named_buses(case)
    seconds = PAPER["seconds"].get(case, 20.0) / 20
    result = Result(
        case=case,
        status=Status.GAP_LEFT,
        lower_bound=cost * (1 - gap / 100),
        upper_bound=cost,
        seconds=seconds,
        peak_memory_mb=float(buses),
        timings={"build": 0.05 * seconds, "check": 0.05 * seconds},
        history=[step(seconds, gap, buses / 100)],
        provenance={"source_sha256": study_source()},
    )
    return Cell(replace(result, **changes), origin)


def study_with(changed):
    return pglib.Study.of({job: changed.get(job.key) or cell(job.case) for job in pglib_jobs()})


def figures(table):
    return {(r["scope"], r["quantity"]): (r["value"], r["instances"]) for r in rows(table)}


def rows(table):
    return list(csv.DictReader(io.StringIO(table.csv())))


@pytest.fixture(scope="module")
def nothing():
    return pglib.Study.of(dict.fromkeys(pglib_jobs(), NOT_RUN))


def test_the_quick_profile_names_real_jobs_that_need_no_download():
    assert QUICK <= {job.key for job in case57_jobs() + pglib_jobs()}
    assert not any("__" in key for key in QUICK)


def test_each_cell_of_table_3_says_where_it_comes_from():
    fresh = cell("case3_lmbd", 0.25, "recomputed")
    study = study_with({"case3_lmbd.auto.2": fresh, "case3_lmbd.minimal.2": NOT_RUN})
    first, second, *rest = rows(pglib.gap_table(study))
    assert len(rest) == 82
    assert (first["auto: gap %"], first["auto: source"]) == ("0.25", "recomputed")
    assert (first["minimal: gap %"], first["minimal: source"]) == ("", "not run")
    assert second["minimal: source"] == "stored, with certificate"
    assert rest[-1]["minimal: source"] == "stored"
    assert (first["paper (quoted): time s"], second["auto: source"]) == ("0.532", "stored")


def test_variable_counts_come_from_any_variant_that_was_built():
    built = cell("case5_pjm__sad", origin="recomputed", variables={"added": 2, "total": 7})
    counts = pglib.variable_counts(study_with({"case5_pjm__sad.minimal.2": built})).dropna()
    assert counts.to_numpy().tolist() == [[0, 20, 2, 7, "recomputed"]]


def test_table_3_has_a_row_for_each_grid_and_marks_older_records():
    changed = {
        "case5_pjm.minimal.2": cell("case5_pjm", 0.5, provenance={"source_sha256": "other"}),
        "case5_pjm__api.minimal.2": cell("case5_pjm__api", 2, "recomputed", **TIMED_OUT),
        "case5_pjm__sad.minimal.2": NOT_RUN,
    }
    study = study_with(changed)
    _, row, *rest = rows(pglib.grid_table(study, "minimal"))
    assert (row["case"], row["API: paper's gap %"], len(rest)) == ("case5_pjm", "0.07", 26)
    shown = [(row[f"{name}: gap %"], row[f"{name}: note"]) for name in ("TYP", "API", "SAD")]
    assert shown == [("0.5", "†c"), ("2", "rs"), ("", "not run")]
    assert study.minimal.at["case5_pjm", "source"] == "stored, earlier code"


def test_case57_tables_mark_reconstructed_costs_and_phase_symmetry():
    cells = {job: cell(job.case, job.order) for job in case57_jobs()}
    clique, minimal = (case57.table(cells, sparsity) for sparsity in ("clique", "minimal"))
    assert "phase symmetry" in clique.caption and "phase" not in minimal.caption
    for row in rows(minimal):
        assert row["minsparse: gap %"] == row["order"]
        assert (row["costs"] == "reconstructed") == (row["instance"] == "case57_391")
    assert len(case57.solved(cells, "minimal", 2)) == 10


def test_the_worst_of_godards_instances_are_judged_only_when_all_are_run():
    found = pd.DataFrame({"first_order": 0.1}, range(1, 1001))
    found.loc[[84, 260, 267, 299, 391, 628, 683, 829, 868, 974], "first_order"] = 2.0
    assert godard.verdict(found).startswith("The paper's ten instances have")
    found.loc[7] = 3.0
    assert "not the paper's, but those of [7, " in godard.verdict(found)
    found.loc[8] = np.nan
    assert godard.verdict(found).startswith("Not known yet: 1 of")


def test_a_batch_on_pglib_is_set_against_the_published_gaps(tmp_path):
    # QC leaves 2.88% and 1.71%; the best other on case9241_pegase is 1.66%.
    closed = {"status": Status.GAP_CLOSED, "upper_proved": True}
    runs = {
        "case30000_goc": cell("case30000_goc", 3),
        "case9241_pegase": cell("case9241_pegase", 1.2),
        "case5_pjm__api": cell("case5_pjm", history=[step(1, 0) | {"raised_buses": 2}], **closed),
        "case5_pjm__sad": cell("case5_pjm", **closed),
    }
    for case, run in runs.items():
        records.write(tmp_path / f"{Job(f'{case}@v23.07').key}.json", run.result)
    grids = sweep.gather(str(tmp_path))
    found = figures(sweep.summary_table(grids))
    assert found["against QC", "ahead"] == ("3", "4 of 198")
    assert found["against QC", "behind otherwise, or no gap"] == ("1", "4 of 198")
    assert found["against the best other", "ahead"][0] == "1"
    assert found["auto", "with both bounds proved"][0] == found["auto", "closed"][0] == "2"
    assert found["auto, api", "closed without order 2"] == ("0", "1 of 66")
    assert found["auto, sad", "closed without order 2"] == ("1", "1 of 66")
    # The paper's 0.07 on case5_pjm__api is for other loads than those of v23.07.
    assert grids.loc[["case5_pjm__api", "case5_pjm__sad"], "peer_gap"].isna().tolist() == [
        True,
        False,
    ]


def test_claims_are_recounted_from_the_printed_table_and_from_records():
    wide = cell("case5_pjm", 3)
    changed = {"case3_lmbd.auto.2": NOT_RUN, "case14_ieee.auto.2": FAILED, "case5_pjm.auto.2": wide}
    claims = pglib.claims(study_with(changed))
    assert claims.loc["Up to 1,000 buses", "auto"].tolist() == [57, 1, 0, 1, 1, 793 / 1024]
    assert claims.loc["Up to 1,000 buses", "printed"].tolist()[:4] == [47, 8, 0, 5]
    assert claims.loc["Against CS-TSSOS", "printed"].tolist() == [31, 14, 8]


def test_the_paper_never_feeds_our_cells(nothing):
    ours = pglib.claims(nothing)[["minimal", "auto"]].drop("not run", level=1)
    assert not (ours > 0).any(axis=None)
    assert set(figures(scoreboard_table(nothing)).values()) == {("", "not run")}
    empty = comparison.behind_peers_table(nothing)
    assert not rows(empty) and "<table" not in empty._repr_html_() and "|" not in empty.markdown()


@pytest.mark.parametrize(
    ("case", "ours", "behind"),
    [
        ("case5_pjm__api", cell("case5_pjm__api", 0.074), False),  # printed as 0.07
        ("case5_pjm__api", cell("case5_pjm__api", 0.076), True),
        ("case5_pjm__api", FAILED, True),
        ("case5_pjm__api", NOT_RUN, False),
        ("case1951_rte", cell("case1951_rte", 0.5), False),  # printed as -0.01
    ],
)
def test_instances_behind_the_paper_are_listed(case, ours, behind):
    study = study_with({f"{case}.minimal.2": ours})
    listed = [row["instance"] for row in rows(comparison.behind_paper_table(study, "minimal"))]
    assert listed == [case] * behind
    assert not rows(comparison.behind_paper_table(study, "auto"))


def test_the_two_groupings_stand_beside_the_printed_gap():
    study = study_with({"case6468_rte.minimal.2": cell("case6468_rte", 0.6)})
    regrouped = {job: cell(job.case, 0.4) for job in regrouped_jobs()}
    row = rows(comparison.regrouped_table(study, regrouped))[1]
    gaps = [float(row[f"{group}: gap %"]) for group in (published.QUOTED, "far", "file")]
    assert row["instance"] == "case6468_rte" and gaps == pytest.approx([0.27, 0.6, 0.4])


def test_each_stored_instance_behind_the_paper_is_regrouped():
    study = pglib.Study.of({job: stored(job) for job in pglib_jobs()})
    behind = {row["instance"] for row in rows(comparison.behind_paper_table(study, "minimal"))}
    assert behind == {job.name for job in regrouped_jobs()}


@pytest.mark.parametrize(("gap", "peers"), [(0.009, 0), (0.012, 2), (0.11, 3), (6, 5)])
def test_each_peer_that_is_ahead_is_listed(gap, peers):
    # Published: at most 0.01 twice, then 0.10, 5.21, 5.76 and 14.56.
    table = comparison.behind_peers_table(study_with({"case5_pjm.auto.2": cell("case5_pjm", gap)}))
    assert [row["instance"] for row in rows(table)] == ["case5_pjm"] * peers


def test_the_time_to_the_papers_gap_is_read_from_the_history():
    history = [step(1, None), step(2, 9.61), step(3, 9.595), step(4, 0.5)]  # printed: 9.59
    changed = {
        "case118_ieee__api.auto.2": cell("case118_ieee__api", 0.5, history=history),
        "case5_pjm.auto.2": cell("case5_pjm", 0.02),
    }
    seconds = comparison.seconds_to_paper_gap(study_with(changed))
    assert seconds["case118_ieee__api"] == 3
    assert seconds[["case5_pjm", "case30_as__api"]].isna().all()


def test_the_summary_counts_what_was_run():
    changed = {"case3_lmbd.auto.2": NOT_RUN, "case5_pjm.auto.2": cell("case5_pjm", 3)}
    found, scope = figures(scoreboard_table(study_with(changed))), "auto, up to 1,000 buses"
    assert found[scope, "gap under 1%"] == ("58", "59 of 60")
    assert found[scope, "largest gap, %"] == ("3", "59 of 60")
    assert found[scope, "reaching the paper's gap"] == ("53", "54 of 55")
    mean = found[scope, "time to reach it over the paper's time, geometric mean"]
    assert mean == ("0.05", "53 of 55")


def test_rounds_that_the_clock_sizes_do_not_count_as_growth():
    slow = cell("case6515_rte", history=[step(1, 5, solving=20.0), step(2, 1, solving=900.0)])
    auto = study_with({"case6515_rte.auto.2": slow}).auto
    assert auto.at["case6515_rte", "iteration_seconds"] == 2


def test_the_fit_ignores_small_grids_and_needs_a_range():
    buses = pd.Series([14, 588, 793, 1951, 6515])
    values = (3 * buses**1.5).mask(buses < 588, 1e9)
    law = fit(buses, values)
    assert (law.factor, law.exponent, law.smallest) == pytest.approx((3, 1.5, 588))
    assert fit(buses, values.where(buses < 1000)) is None


@pytest.mark.parametrize("draw", [scaling_plot, gaps_plot, times_plot])
def test_plots_are_drawn_without_any_record(draw, nothing):
    assert draw(nothing)._repr_png_().startswith(b"\x89PNG")


def test_the_scaling_plot_fits_only_like_with_like():
    changed = {
        f"case6515_rte.{m}.2": cell("case6515_rte", **TIMED_OUT) for m in ("auto", "minimal")
    }
    changed["case6470_rte.minimal.2"] = cell("case6470_rte", peak_memory_mb=1e6, provenance={})
    time, memory, iteration = (
        axes.get_legend_handles_labels()[1]
        for axes in scaling_plot(study_with(changed)).figure.axes
    )
    assert time[1:] == ["minimal", "minimal, cut short", "auto", "auto, cut short"]
    assert memory == ["minimal: exponent 1.00", "auto"]
    assert iteration == ["minimal: exponent 1.00", "auto, first round: exponent 1.00"]


def test_a_figure_of_times_leaves_out_other_machines():
    on_the_second_machine = {"source_sha256": study_source(), "date": "2026-12-24T18:00:00+00:00"}
    changed = {
        "case5_pjm.minimal.2": cell("case5_pjm", provenance={"source_sha256": "other"}),
        "case14_ieee.minimal.2": cell("case14_ieee", origin="recomputed"),
        "case30_as.minimal.2": cell("case30_as", provenance=on_the_second_machine),
    }
    study = study_with(changed)
    times = study.on_one_machine.minimal["seconds"]
    assert set(study.minimal["seconds"].dropna().index) - set(times.dropna().index) == {
        "case5_pjm",
        "case14_ieee",
        "case30_as",
    }
    drawn = next(
        own for own in times_plot(study).figure.axes[0].lines if "minimal" in own.get_label()
    )
    assert np.isfinite(drawn.get_ydata()).sum() == times.count()


def test_every_axis_of_the_caps_figure_has_two_labelled_ticks():
    for axes in caps.caps_plot(caps.by_cap({job: stored(job) for job in cap_jobs()})).figure.axes:
        low, high = axes.get_ylim()
        assert sum(low <= tick <= high for tick in axes.get_yticks()) >= 2


def test_the_index_lists_every_figure_that_is_kept():
    home = Path(__file__).parents[2] / "figures"
    listed = set(re.findall(r"\]\((\w+\.\w+)\)", (home / "README.md").read_text()))
    assert len(listed) > 10 and all((home / name).exists() for name in listed)
    if not (home.parent / ".git").exists():
        pytest.skip("only git knows which files are kept")
    kept = subprocess.run(["git", "ls-files"], cwd=home, capture_output=True, text=True, check=True)
    assert set(kept.stdout.split()) == listed | {"README.md"}


def test_the_histogram_counts_every_set():
    reports = [minsparse.inspect("case14_ieee", sparsity=name) for name in ("clique", "minimal")]
    bars = histogram(*reports).figure.axes[0].containers
    assert [sum(group.datavalues) for group in bars] == [reports[0]["sets"]["count"], 14]


def test_figure_1_marks_generators_and_keeps_a_name_as_text():
    plot = network_plot(replace(load_case("case14_ieee"), name=r"$\nonsense{$"))
    axes, files = plot.figure.axes[0], plot.files()
    assert [len(nodes.get_offsets()) for nodes in axes.collections] == [5, 9]
    assert len(axes.patches) == 20
    assert files["pdf"].startswith(b"%PDF") and b"CreationDate" not in files["pdf"]


def test_looseness_is_drawn_at_the_loose_buses():
    result = minsparse.solve("case5_pjm", sparsity="minimal", order=1)
    axes = looseness_plot(load_case("case5_pjm"), {"first": result}).figure.axes[0]
    looseness = result.voltages["looseness"]
    assert axes.collections[-1].get_array().max() == looseness.max() > 0.01
    assert axes.texts[-1].get_text() == str(looseness.idxmax())


@pytest.mark.parametrize("name", ["case14_ieee", "case500_goc"])
def test_neighbours_are_drawn_close_even_with_islands(name):
    network = load_case(name).network
    source, target = network.branches.source, network.branches.target
    apart = (source != 0) & (target != 0)
    branches = replace(network.branches, source=source[apart], target=target[apart])
    places = positions(replace(network, branches=branches))
    lengths = np.linalg.norm(places[branches.source] - places[branches.target], axis=1)
    assert lengths.mean() < 0.6 * np.linalg.norm(places[:, None] - places, axis=2).mean()
