"""Concave costs close by splitting ranges, and a certificate must cover every part."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from pypower.api import case9, case30
from verification.archives import unpacked, write

import minsparse
from minsparse import Status

FORMAT_2 = Path(__file__).parents[1] / "stored" / "format2_splits"


def with_concave_costs(case):
    """Each marginal cost falls to half over the generator's range."""
    linear = 10 + np.arange(len(case["gen"]))
    case["gencost"][:, 4:7] = np.c_[-linear / case["gen"][:, 8] / 4, linear, 0 * linear]
    return case


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    case, path = with_concave_costs(case9()), tmp_path_factory.mktemp("split") / "proof"
    return case, path, minsparse.solve(case, certificate=path)


def test_concave_costs_close_and_the_parts_verify(solved):
    case, path, result = solved
    assert result.status == Status.GAP_CLOSED
    assert result.history[0]["gap_percent"] > 1 and result.history[-1]["parts"] > 1
    assert minsparse.verify(case, path)["lower_bound"] == pytest.approx(
        result.lower_bound, rel=1e-9
    )


def test_many_concave_costs_close():
    assert (
        minsparse.solve(with_concave_costs(case30()), target_gap=0.01).status == Status.GAP_CLOSED
    )


def moved(splits):
    return [[*splits[0][:2], 0.5 * splits[0][2]], *splits[1:]]


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda splits: splits[:-1], "has no proof"),
        (lambda splits: splits[1:], "more parts|proves only"),
        (lambda splits: [[0, 0, 1e9], *splits[1:]], "outside the range"),
        (lambda splits: [[99, 0, 1.0], *splits[1:]], "outside the range"),
        (lambda splits: [[0, 0], *splits[1:]], "neither a split nor a part"),
        (moved, "proves only|outside"),
    ],
)
def test_parts_of_format_2_that_do_not_cover_the_ranges_are_rejected(edit, reason, tmp_path):
    manifest, arrays = unpacked(FORMAT_2 / "auto.cert")
    derivation = manifest["header"]["derivation"]
    derivation["splits"] = edit(derivation["splits"])
    found = minsparse.verify(FORMAT_2 / "grid.m", write(tmp_path / "edited", manifest, arrays))
    assert re.search(reason, found["reason"])


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda splits: splits[:-1], "has no proof"),
        (lambda splits: splits[1:], "more parts"),
        (lambda splits: [None], "as many parts"),
        (lambda splits: [["output", 0, 1e9], *splits[1:]], "outside the range|too narrow"),
        (lambda splits: [["output", 99, 1.0], *splits[1:]], "unknown output"),
        (lambda splits: [["output", -1, 1.0], *splits[1:]], "neither a split nor a part"),
        (lambda splits: [["voltage", 0, 1.0], *splits[1:]], "neither a split nor a part"),
        (lambda splits: [["output", 0], *splits[1:]], "neither a split nor a part"),
        (lambda splits: [["output", 0, math.nan], *splits[1:]], "cannot be split"),
        (lambda splits: [["flow", *splits[0][1:]], *splits[1:]], "too narrow"),
        (moved, "too narrow|outside"),
    ],
)
def test_parts_that_do_not_cover_the_ranges_are_rejected(edit, reason, solved, tmp_path):
    case, path, _ = solved
    manifest, arrays = unpacked(path)
    manifest["header"]["splits"] = edit(manifest["header"]["splits"])
    found = minsparse.verify(case, write(tmp_path / "edited", manifest, arrays))
    assert re.search(reason, found["reason"])


def test_splitting_flows_closes_what_larger_sets_do_not_and_verifies(pglib, tmp_path):
    case = pglib("case179_goc__api")
    result = minsparse.solve(case, target_gap=0.05, time_limit=600, certificate=tmp_path / "proof")
    assert result.status == Status.GAP_CLOSED and result.history[-1]["parts"] > 1
    proved = minsparse.verify(case, tmp_path / "proof")["lower_bound"]
    assert proved == pytest.approx(result.lower_bound, rel=1e-9)
