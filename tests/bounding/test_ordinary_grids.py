"""Grids with the data that planners use close as the plain ones do."""

import numpy as np
import pytest
from pypower.api import case9

import minsparse
from benchmarks.robustness import CLOSED, outcome
from minsparse import Status

METHODS = ["auto", "hybrid", "minimal"]
ONE_SIDED = 3926.584
OPTIMA = {
    "shift180.m": 1008.40,
    "shift330.m": 1008.40,
    "cheap_wind.m": 1.584776,
    "free_wind.m": 0.0,
    "load_shedding.m": 3099.270,
    "quadratic_1e9.m": 3099.270,
    "concave_cost.m": 2686.36,
    "noload.m": 0.0,
    "fixed_pwl.m": 2620.118,
    "pp_quadratic.mat": 970.378,
}


@pytest.mark.parametrize("sparsity", METHODS)
@pytest.mark.parametrize("name", OPTIMA)
def test_each_kind_closes_at_its_optimum_and_verifies(name, sparsity, inputs, tmp_path):
    result = minsparse.solve(inputs / name, sparsity=sparsity, certificate=tmp_path / "proof")
    assert result.status == Status.GAP_CLOSED and result.gap_percent >= 0
    assert result.lower_bound == pytest.approx(OPTIMA[name], rel=2e-5, abs=1e-6)
    found = minsparse.verify(inputs / name, tmp_path / "proof")
    assert found["lower_bound"] == pytest.approx(result.lower_bound, rel=1e-9)


@pytest.mark.parametrize("sparsity", METHODS)
def test_a_load_infeasible_within_tolerance_gives_a_result(sparsity, inputs):
    result = minsparse.solve(inputs / "edge_pmax.m", sparsity=sparsity, target_gap=0)
    assert result.lower_bound is None or result.lower_bound == pytest.approx(1000, rel=1e-3)
    assert result.gap_percent is None or result.gap_percent >= 0
    if result.upper_bound is not None and result.lower_bound > result.upper_bound:
        assert "only within tolerance" in result.message


@pytest.mark.parametrize("variant", ["", "__api", "__sad"])
def test_case197_snem_closes(variant):
    assert minsparse.solve(f"case197_snem{variant}", target_gap=0.01).gap_percent <= 0.01


@pytest.mark.parametrize(
    ("sparsity", "most_buses", "seed"),
    [("auto", 30, seed) for seed in range(40)]
    + [(sparsity, 9, seed) for sparsity in METHODS[1:] for seed in range(8)],
)
def test_a_rewritten_grid_closes(sparsity, most_buses, seed):
    found = outcome(seed, most_buses, sparsity)
    assert found["gap_percent"] < CLOSED, found


@pytest.mark.parametrize("sparsity", METHODS)
@pytest.mark.parametrize("width", [1e-3, 1e-7, 1e-11])
def test_a_thin_range_closes(width, sparsity):
    case = case9()
    case["gen"] = case["gen"].astype(float)
    case["gen"][1, [8, 9]] = 100 + width, 100
    assert minsparse.solve(case, sparsity=sparsity, target_gap=CLOSED).status == Status.GAP_CLOSED


@pytest.mark.parametrize("kind", ["thin_ranges", "flat_costs", "wide_arcs"])
@pytest.mark.parametrize("seed", range(101, 107))
def test_thin_ranges_flat_costs_and_wide_arcs_close(kind, seed):
    found = outcome(seed, 14, including=kind)
    assert kind in found["grid"] and found["gap_percent"] < CLOSED, found


def closes_at(case, optimum, sparsity, folder):
    result = minsparse.solve(case, sparsity=sparsity, certificate=folder / "proof", threads=1)
    assert result.status == Status.GAP_CLOSED and result.upper_proved
    assert minsparse.verify(case, folder / "proof")["lower_bound"] == pytest.approx(
        optimum, rel=2e-5
    )


def written(inputs, name, folder, *changes):
    text = (inputs / name).read_text()
    for old, new in changes:
        assert text.count(old) == 1
        text = text.replace(old, new)
    (folder / name).write_text(text)
    return folder / name


MUST_RUN, ITS_COST = "2 0 0 100 -100 1 100 1 30 30", "1 0 0 3 0 0 20 200 60 1000"
THIRD = "2 0 0 30 -30 1 100 1 10 10\n"


@pytest.mark.parametrize("sparsity", METHODS)
@pytest.mark.parametrize(
    ("units", "costs"),
    [
        (MUST_RUN.replace("30 30", "30.000000000000004 30"), ITS_COST),
        (MUST_RUN.replace("30 30", "30.0000001 30"), ITS_COST),
        (MUST_RUN, "1 0 0 3 0 0 30 400 60 1000"),
        (MUST_RUN.replace("30 30", "30 0"), "1 0 0 3 0 400 20 400 60 400"),
        (3 * THIRD, 3 * "1 0 0 3 0 0 15 200 60 1000\n"),
        (
            THIRD + THIRD.replace("10 10", "20.000000000000004 20"),
            "1 0 0 2 0 200 9 200 0 0\n" + ITS_COST,
        ),
    ],
    ids=["one ulp", "thin", "on a kink", "flat", "three fixed", "fixed and one ulp"],
)
def test_units_that_make_30_mw_for_400_in_any_way_close_alike(
    units, costs, sparsity, inputs, tmp_path
):
    case = written(inputs, "fixed_pwl.m", tmp_path, (MUST_RUN, units), (ITS_COST, costs))
    closes_at(case, OPTIMA["fixed_pwl.m"], sparsity, tmp_path)


LIMITED, OTHER = (
    "1 3 0.017 0.11 0.02 0 0 0 0 0 1 -360 5",
    "2 3 0.012 0.09 0.02 0 0 0 0 0 1 -360 360",
)


@pytest.mark.parametrize(
    "changes",
    [
        [],
        [(LIMITED, LIMITED.replace("-360", "-175"))],
        [(LIMITED, LIMITED.replace("-360", "-300"))],
        [(LIMITED, "3 1 0.017 0.11 0.02 0 0 0 0 0 1 -5 360")],
        [(LIMITED, "1 3 0.017 0.11 0.02 500 0 0 0 0 1 -200 5")],
        [(LIMITED, 2 * "1 3 0.034 0.22 0.01 0 0 0 0 0 1 -360 5\n")],
        [
            (LIMITED, "1 3 0.017 0.11 0.02 0 0 0 1 150 1 -360 155"),
            (OTHER, "2 3 0.012 0.09 0.02 0 0 0 1 150 1 100 300"),
        ],
    ],
    ids=["one-sided", "half a turn", "two-sided", "reversed", "rated", "two binding", "shifted"],
)
def test_an_angle_limit_of_5_degrees_in_any_form_closes_alike(changes, inputs, tmp_path):
    case = written(inputs, "one_sided_angle.m", tmp_path, *changes)
    closes_at(case, ONE_SIDED, "auto", tmp_path)


@pytest.mark.parametrize("sparsity", METHODS[1:])
def test_without_splits_a_wide_arc_closes_only_if_a_rate_narrows_it(sparsity, inputs, tmp_path):
    assert minsparse.solve(inputs / "one_sided_angle.m", sparsity=sparsity).lower_bound < ONE_SIDED
    rated = (LIMITED, LIMITED.replace("0.02 0", "0.02 500"))
    closes_at(written(inputs, "one_sided_angle.m", tmp_path, rated), ONE_SIDED, sparsity, tmp_path)


def test_a_range_beyond_what_its_bus_can_carry_is_proved_infeasible():
    case = case9()
    case["gen"][1, [3, 4]] = 500, 400
    assert minsparse.solve(case).status == Status.INFEASIBLE


@pytest.mark.parametrize("sparsity", METHODS)
def test_a_penalty_segment_does_not_swamp_a_small_optimum(sparsity):
    case = case9()
    case["gencost"] = np.array([[1, 0, 0, 3, 0, 0, 200, 0.2, 300, 1e8]] * 3)
    result = minsparse.solve(case, sparsity=sparsity, target_gap=CLOSED)
    assert result.status == Status.GAP_CLOSED and 0.315 < result.lower_bound < 0.32
