"""Certificates of format 2 prove both bounds of their records. Never regenerate them."""

import json
from pathlib import Path

import pytest

import minsparse

STORED = Path(__file__).parents[1] / "stored"
# Their points break constraints that format 2 lacks. The costs are those of MATPOWER's runopf.
OUTGROWN = {"format2_dispatchable_load": -1142.738, "format2_two_references": 2401.921}
RECORDS = [p for p in sorted(STORED.glob("format2*/*.json")) if p.parent.name not in OUTGROWN]


@pytest.mark.parametrize("path", RECORDS, ids=lambda path: path.stem)
def test_a_stored_certificate_proves_its_records_gap(path):
    record = json.loads(path.read_text())
    found = minsparse.verify(path.with_name("grid.m"), path.with_suffix(".cert"))
    assert found["upper_bound"] == pytest.approx(record["upper_bound"], rel=1e-12)
    assert found["gap_percent"] == pytest.approx(record["gap_percent"], abs=1e-6)
    assert found["certificate_sha256"] == record["provenance"]["certificate_sha256"]


def test_a_stored_infeasibility_is_proved_and_its_conflict_opens_whole():
    folder = STORED / "format2"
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
