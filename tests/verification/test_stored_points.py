"""Certificates from format 2 on prove both bounds of their records. Never regenerate them."""

import json
from pathlib import Path

import pytest
from verification.archives import header_of

import minsparse
from minsparse.model.windows import SPLIT_KINDS
from minsparse.report.text import verdict

STORED = Path(__file__).parents[1] / "stored"
# Their points break constraints that format 2 lacks. The costs are those of MATPOWER's runopf.
OUTGROWN = {"format2_dispatchable_load": -1142.738, "format2_two_references": 2401.921}
RECORDS = [p for p in sorted(STORED.glob("format[23]*/*.json")) if p.parent.name not in OUTGROWN]


@pytest.mark.parametrize("path", RECORDS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_certificate_proves_its_records_gap(path):
    record = json.loads(path.read_text())
    found = minsparse.verify(path.with_name("grid.m"), path.with_suffix(".cert"))
    assert found["upper_bound"] == pytest.approx(record["upper_bound"], rel=1e-12)
    assert found["gap_percent"] == pytest.approx(record["gap_percent"], abs=1e-6)
    assert found["certificate_sha256"] == record["provenance"]["certificate_sha256"]
    assert found["upper_proved"] == path.parent.name.startswith("format3")
    assert ("(proved: an exactly" in verdict(found)) == found["upper_proved"]
    assert ("(not proved: the stored point" in verdict(found)) != found["upper_proved"]


def test_the_samples_of_format_3_have_every_kind_of_split_and_a_users_own_problem():
    headers = [header_of(path) for path in STORED.glob("format3*/*.cert")]
    assert {own[0] for header in headers for own in header["splits"] if own} == set(SPLIT_KINDS)
    assert {key for header in headers for key in header["changes"]} >= {"constraints", "objective"}
    assert any(header["cutoff"] for header in headers)


@pytest.mark.parametrize(
    "folder", [STORED / "format2", STORED / "format3"], ids=lambda own: own.name
)
def test_a_stored_infeasibility_is_proved_and_its_conflict_opens_whole(folder):
    found = minsparse.verify(folder / "grid.m", folder / "overloaded" / "infeasible.cert")
    assert (found["status"], found["changes"]) == ("infeasible", {"load_scale": 3})
    record = json.loads((folder / "overloaded" / "infeasible.json").read_text())
    assert record["conflict"] and minsparse.Result.from_record(record).to_record() == record


@pytest.mark.parametrize("name", OUTGROWN)
def test_a_point_that_breaks_a_constraint_which_its_format_lacks_gives_no_upper_bound(name):
    found = minsparse.verify(STORED / name / "grid.m", STORED / name / "auto.cert")
    assert found["status"] == "bound" and found["lower_bound"] < OUTGROWN[name]
    assert found["upper_bound"] is found["gap_percent"] is None
    assert "gives no upper bound" in found["notes"][-1]
