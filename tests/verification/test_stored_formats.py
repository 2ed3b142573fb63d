"""Files written by released versions. They must open for ever, so never regenerate them."""

import json
from pathlib import Path

import pytest

import minsparse

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("path", sorted(STORED.glob("*/*.json")), ids=lambda path: path.stem)
def test_a_stored_record_opens_whole_and_its_certificate_proves_its_bound(path):
    record = json.loads(path.read_text())
    assert minsparse.Result.from_record(record).to_record() == record
    found = minsparse.verify(path.with_name("grid.m"), path.with_suffix(".cert"))
    assert found["lower_bound"] == pytest.approx(record["lower_bound"], rel=1e-9)
