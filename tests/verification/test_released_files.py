"""Files that release 0.1.0 wrote for inputs that it got wrong, or that have changed since."""

import json
from pathlib import Path

import pytest
from cases.sample_case import edited
from verification.archives import unpacked, write

import minsparse
from minsparse.report.text import verdict

SPECIAL = Path(__file__).parents[1] / "stored" / "format1" / "special"


def verified(text, name, tmp_path):
    (tmp_path / "grid.m").write_text(text)
    return minsparse.verify(tmp_path / "grid.m", SPECIAL / f"{name}.cert")


def test_a_bound_that_relied_on_clipped_angles_is_rejected(inputs):
    found = minsparse.verify(inputs / "shift180.m", SPECIAL / "shift180.cert")
    assert not found["verified"] and "claims 4641.72" in found["reason"]


def test_an_infeasibility_that_relied_on_clipped_angles_is_rejected(inputs, tmp_path):
    text = (inputs / "shift180.m").read_text()
    weak = text.replace("1 200" + " 0" * 12 + "]", "1 20" + " 0" * 12 + "]")
    assert "proves only" in verified(weak, "shift180_weak", tmp_path)["reason"]


def test_a_bound_that_lost_no_point_to_clipping_is_verified(tmp_path):
    found = verified(edited(("-30 30", "-200 30")), "past", tmp_path)
    assert found["lower_bound"] == pytest.approx(2998.693230544, rel=1e-9)
    assert found["upper_bound"] is found["gap_percent"] is None


@pytest.mark.parametrize(("claim", "accepted"), [(1008.3969, True), (1008.5, False)])
def test_with_corrected_angles_a_claim_may_be_missed_by_a_little(inputs, tmp_path, claim, accepted):
    text = (inputs / "shift180.m").read_text().replace("180 1 150 210", "-180 1 -210 -150")
    (tmp_path / "grid.m").write_text(text)
    manifest, arrays = unpacked(SPECIAL / "minus180.cert")
    manifest["header"]["lower_bound"] = claim
    write(tmp_path / "proof", manifest, arrays)
    found = minsparse.verify(tmp_path / "grid.m", tmp_path / "proof")
    assert found["lower_bound"] == (pytest.approx(1008.381521, abs=1e-6) if accepted else None)


def test_a_true_infeasibility_is_verified(tmp_path):
    found = verified(edited(("-20 25", "-200 2")), "infeasible", tmp_path)
    assert found["status"] == "infeasible"


def test_a_pandapower_export_is_verified_as_it_was_then_read(inputs):
    found = minsparse.verify(inputs / "pp_current_limit.mat", SPECIAL / "pp_current_limit.cert")
    assert found["lower_bound"] == pytest.approx(1222.0439, rel=1e-7)
    assert any("MATPOWER" in note for note in found["notes"])
    assert found["changes"] == {"flow_limit": "power", "read_as": "MATPOWER"}
    assert "limit power and pandapower's export read as MATPOWER" in verdict(found).splitlines()[0]


def test_a_record_with_a_negative_gap_is_written_back_as_it_was():
    record = json.loads((SPECIAL / "noload.json").read_text())
    assert record["gap_percent"] < 0
    assert minsparse.Result.from_record(record).to_record() == record
