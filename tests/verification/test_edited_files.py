"""Certificates that were edited to mislead, and problems that differ from the case's file."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from verification.archives import unpacked, write

import minsparse
from minsparse.report.text import verdict
from minsparse.verification import old_formats

STORED = Path(__file__).parents[1] / "stored"


def headline(found):
    return verdict(found).splitlines()[0]


@pytest.mark.parametrize(
    ("name", "cause"),
    [("current", "no derivation"), ("zero_v", "breaks a constraint"), ("cancel", "by 1 per unit")],
)
def test_a_misleading_certificate_is_rejected(inputs, name, cause):
    found = minsparse.verify(inputs / f"{name}.m", inputs / f"{name}.cert")
    assert found["status"] == "rejected" and cause in found["reason"]


def test_a_users_point_at_zero_voltage_is_judged_by_its_current(inputs):
    result = minsparse.solve(inputs / "zero_v.m", point=inputs / "zero_v_point.m", threads=1)
    judged = result.to_record()["point"]
    assert not judged["feasible"] and "RATE_A" in judged["worst"]


def test_format_1_says_that_it_reads_ratings_as_power(inputs, tmp_path):
    manifest, arrays = unpacked(inputs / "current.cert")
    header = manifest["header"] | {"lower_bound": 1e6}
    del header["changes"], header["upper_bound"], header["model"]["grouping"], arrays["point.npy"]
    proof = write(tmp_path / "proof", manifest | {"format_version": 1, "header": header}, arrays)
    found = minsparse.verify(inputs / "current.m", proof)
    assert found["changes"] == {"flow_limit": "power"}
    assert "current, with ratings that limit power, has no feasible point" in headline(found)
    lighter = minsparse.load_case(inputs / "current.m").varied(load_scale=0.5)
    assert "for other data" in minsparse.verify(lighter, proof)["reason"]


def test_dropped_limits_show_in_the_headline_and_the_changes():
    found = minsparse.verify(STORED / "format1/grid.m", STORED / "format1/simplified.cert")
    assert found["changes"] == {"simplified": True}
    assert "without thermal and angle limits" in headline(found)


def test_a_header_cannot_undo_the_callers_change_in_silence(tmp_path):
    manifest, arrays = unpacked(STORED / "format2/auto.cert")
    manifest["header"]["changes"] = {"load_scale": 2.0}
    lighter = minsparse.load_case(STORED / "format2/grid.m").varied(load_scale=0.5)
    found = minsparse.verify(lighter, write(tmp_path / "proof", manifest, arrays))
    assert found["changes"] == {"load_scale": 1} and "loads scaled by 1.0" in headline(found)


def test_an_old_certificate_is_not_for_a_case_with_another_objective():
    case = minsparse.load_case(STORED / "format2/grid.m")
    other = replace(case, network=replace(case.network, objective=("any term",)))
    assert "for other data" in minsparse.verify(other, STORED / "format2/auto.cert")["reason"]


@pytest.mark.parametrize(("factor", "accepted"), [(1 + 1e-6, True), (1.01, False), (np.inf, False)])
def test_bounds_out_of_order_are_rejected_beyond_what_tolerance_explains(
    monkeypatch, factor, accepted
):
    """Only a fault of the checker could prove such a bound, so we put one in."""
    monkeypatch.setattr(old_formats, "lower_bound", lambda *_, **__: (3101.6514 * factor, False))
    found = minsparse.verify(STORED / "format2/grid.m", STORED / "format2/auto.cert")
    if accepted:
        assert found["gap_percent"] == 0 and "less than the bound" in found["notes"][-1]
    else:
        assert "out of order" in found["reason"]


def test_splits_of_flows_are_verified(inputs):
    found = minsparse.verify(inputs / "flow_splits.m", inputs / "flow_splits.cert")
    assert found["lower_bound"] == pytest.approx(-14437.16021040151, rel=1e-9)
    assert found["upper_bound"] == pytest.approx(-14437.067144300328, rel=1e-12)
