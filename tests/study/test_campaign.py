"""The study's solves, from the command that runs them to the stored records and their audit."""

import json
import math
import os
import shutil
from dataclasses import replace
from itertools import pairwise

import pandas as pd
import pytest

import minsparse
from minsparse import InputError
from minsparse.bounding.tuning import TUNING
from minsparse.campaign import records
from minsparse.resources import resource_path
from minsparse.study import audit, campaign, cells, godard, profiles, store, sweep
from minsparse.study.jobs import Job, case57_jobs, named_buses, pglib_jobs, table_jobs
from minsparse.study.measures import current_sources
from minsparse.study.selection import case57_selection, pglib_selection

JOB = Job("case57_84", "minimal", 1)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("campaign")
    for study in ("--study case57 --sparsity minimal --order 1", "--study godard"):
        assert campaign.main([JOB.case, *study.split(), "--output", str(folder)]) == 0
    return folder


@pytest.fixture
def data(tmp_path, monkeypatch):
    """An empty data/ in place of the package's."""
    (tmp_path / "data").mkdir()
    for module in (audit, cells, godard, store):
        monkeypatch.setattr(module, "resource_path", lambda name: tmp_path / "data")
    yield tmp_path / "data"
    cells.study_source.cache_clear()


def test_the_stored_certificates_prove_their_records(capsys):
    assert len(list(audit.certificates_folder().glob("*.certificate"))) >= 40
    flags = [] if "MINSPARSE_DATA" in os.environ else ["--no-download"]
    assert audit.main(flags) == 0, capsys.readouterr().out


def test_the_stored_records_come_from_the_current_sources_under_the_studys_limits():
    for job in table_jobs():
        result = cells.stored(job).result
        source = result.provenance["source_sha256"]
        takes_long = job.sparsity == "minimal" and named_buses(job.name) > 1000
        assert source in current_sources() or takes_long, job.key
        assert result.settings.get("work_limit") == job.work_limit, job.key
    rows = pd.read_csv(resource_path("data") / "godard.csv", dtype=str)
    assert set(rows["source"]) == {source[:12] for source in current_sources()}


@pytest.mark.parametrize(("newest", "current"), [("b", {"a", "b"}), ("c", {"c"})])
def test_an_earlier_source_counts_only_beside_its_later_one(monkeypatch, newest, current):
    pairs = pd.DataFrame({"earlier": ["a"], "later": ["b"]})
    monkeypatch.setattr("minsparse.study.measures._same_results", lambda: pairs)
    monkeypatch.setattr("minsparse.study.measures.study_source", lambda: newest)
    assert current_sources() == current


def test_no_stored_run_split_a_flow_where_the_current_rule_would_not():
    # That rule is all that the sources in data/sources.csv differ in.
    gains = []
    for path in resource_path("data").glob("*/*.auto.2.json"):
        gaps = []
        for step in records.read(path).history:
            if "parts" in step:
                gains += [math.log(before / after) for before, after in pairwise(gaps[-2:])]
            else:
                gaps.append(step["gap_percent"])
    assert gains and max(gains) < TUNING.stalled_for_flows


def test_all_of_pglib_is_stored_under_one_rule_with_both_bounds_proved():
    grids = sweep.gather()
    assert grids["source"].value_counts().to_dict() == {"stored": 198}
    assert grids["work_limit"].tolist() == pytest.approx((60 + grids["buses"] / 50).tolist())
    assert grids["target_gap"].eq(0.01).all() and grids["time_limit"].isna().all()
    assert grids["upper_proved"].all() and grids["gap"].ge(0).all()


def test_a_run_under_another_limit_is_not_stored(tmp_path, data):
    flags = ["case3_lmbd@v23.07", "--study", "sweep", "--output"]
    assert campaign.main([*flags, str(tmp_path / "timed"), "--time-limit", "50"]) == 0
    assert "differs from the study: time_limit" in store.store([tmp_path / "timed"])[0]
    assert not list(data.glob("*/*.json"))
    assert campaign.main([*flags, str(tmp_path / "ruled")]) == 0
    store.store([tmp_path / "ruled"])
    (path,) = data.glob("pglib_v23.07/*.json")
    assert records.read(path).settings["work_limit"] == 60 + 3 / 50


@pytest.mark.parametrize(
    "key",
    ["case57_628.clique.1", "case5_pjm.minimal.2", "case14_ieee.auto.2", "case30_ieee.auto.2"],
)
def test_a_fresh_solve_agrees_with_its_stored_record(key):
    job = next(job for job in table_jobs() if job.key == key)
    fresh = minsparse.solve(job.case, sparsity=job.sparsity, order=job.order)
    stored = cells.stored(job).result
    assert fresh.upper_bound == pytest.approx(stored.upper_bound, rel=1e-6)
    assert fresh.gap_percent == pytest.approx(stored.gap_percent, abs=0.002)


def test_a_campaign_is_stored_and_passes_the_audit(solved, data):
    assert cells.stored(JOB).origin == "not run"
    assert store.main([str(solved)]) == 0 and audit.main([]) == 0
    assert cells.stored(JOB) == cells.Cell(records.read(solved / f"{JOB.key}.json"), "stored")
    assert [path.stem for path in audit.certificates_folder().iterdir()] == [JOB.key]
    found = godard.gaps().dropna()
    assert list(found.index) == [84] and found.at[84, "auto"] <= 0.001
    assert found.at[84, "first_order"] == pytest.approx(3.05, abs=0.005)  # as the paper prints it
    shutil.copy(
        data / "records" / f"{JOB.key}.json", data / "records" / "case57_260.minimal.1.json"
    )
    assert cells.stored(replace(JOB, case="case57_260")).origin == "not run"


def closed_by_its_lower_bound(record):
    record["history"][-1]["lower_bound"] = lower = record["upper_bound"] * (1 - 5e-6)
    return {"lower_bound": lower, "gap_percent": 5e-4, "status": "gap_closed"}


@pytest.mark.parametrize(
    ("edit", "fault"),
    [
        (lambda r: {"gap_percent": 5e-4}, "states a gap of 0.0005%"),
        (lambda r: {"status": "gap_closed"}, "marked as closed"),
        (closed_by_its_lower_bound, "its lower_bound is"),
        (lambda r: {"upper_bound": r["lower_bound"], "gap_percent": 0}, "its upper_bound is"),
        (lambda r: {"gap_floor": 1e9}, "its gap_percent is"),
        (lambda r: {"settings": r["settings"] | {"order": 2}}, "its order is 2"),
        (lambda r: {"provenance": {}}, "names another certificate"),
        (lambda r: {"case": "case57_260"}, "another case"),
    ],
)
def test_an_edited_record_fails(solved, data, capsys, edit, fault):
    store.store([solved])
    path = data / "records" / f"{JOB.key}.json"
    record = json.loads(path.read_text())
    path.write_text(json.dumps(record | edit(record)))
    assert audit.main([]) == 1 and fault in capsys.readouterr().out
    with pytest.raises(InputError, match=fault):
        audit.require_sound([JOB])


def test_a_stored_run_answers_another_time_limit_only_if_it_finished_within_it(monkeypatch):
    stored = records.read(resource_path("data") / "records" / f"{JOB.key}.json")
    monkeypatch.setattr(profiles, "collect", lambda jobs, chosen, *_: chosen)
    short, long = (replace(JOB, time_limit=stored.seconds * share) for share in (0.5, 2))
    assert profiles.gather([JOB, short, long], "stored", "", "", solve_missing=True) == [short]
    assert profiles.gather([short], "stored", "", "") == []


def test_the_study_has_all_its_jobs_under_distinct_keys():
    assert len({job.key for job in case57_jobs() + pglib_jobs()}) == 10 * 4 + 84 * 2
    sizes = [named_buses(job.case) for job in pglib_jobs()]
    assert sizes == sorted(sizes)
    assert {job.work_limit for job in pglib_jobs() if job.key == "case6515_rte.auto.2"} == {600}


def test_a_selection_is_by_pattern_variant_and_size():
    jobs = pglib_selection(["case30_as", "case*_ieee*"], ["api"], 30, "auto", 2, None, 9)
    assert {job.name for job in jobs} == {
        f"case{name}__api" for name in ("14_ieee", "24_ieee_rts", "30_as", "30_ieee")
    }
    assert {(job.max_set_size, job.time_limit) for job in jobs} == {(None, 9)}
    with pytest.raises(InputError, match="variants must be one or more of typ"):
        pglib_selection("*", "hot", None, "auto", 2, 12, None)
    with pytest.raises(InputError, match="there is no 1001"):
        case57_selection(1001, "minimal", 1, None, None)


def test_bad_jobs_are_refused_before_any_solve(tmp_path):
    with pytest.raises(InputError, match=r"absent\.m"):
        campaign.run([JOB, Job(str(tmp_path / "absent.m"))], tmp_path / "records")
    with pytest.raises(InputError, match="share the record"):
        campaign.run([JOB, replace(JOB, time_limit=1)], tmp_path / "records")
    assert not (tmp_path / "records").exists()


def test_the_command_filters_jobs(capsys):
    flags = "*__api --sparsity auto --min-buses 5 --max-buses 14 --list"
    assert campaign.main(flags.split()) == 0
    assert capsys.readouterr().out.split() == ["case5_pjm__api.auto.2", "case14_ieee__api.auto.2"]
    assert campaign.main([*flags.split(), "--missing"]) == 0 and not capsys.readouterr().out


@pytest.mark.parametrize("flags", ["case15", "--max-buses 2", "--time-limit -1", "--threads 0"])
def test_the_command_refuses_bad_filters(flags, capsys):
    assert campaign.main([*flags.split(), "--list"]) == 2
    assert capsys.readouterr().err.startswith("campaign: ")
