"""Grids with the data that planners use close as the plain ones do."""

import numpy as np
import pytest
from pypower.api import case9

import minsparse
from benchmarks.robustness import CLOSED, outcome
from minsparse import Status

METHODS = ["auto", "hybrid", "minimal"]
OPTIMA = {
    "shift180.m": 1008.40,
    "shift330.m": 1008.40,
    "cheap_wind.m": 1.584776,
    "free_wind.m": 0.0,
    "load_shedding.m": 3099.270,
    "quadratic_1e9.m": 3099.270,
    "concave_cost.m": 2686.36,
    "noload.m": 0.0,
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
    case["gen"][1, [8, 9]] = 100 + width, 100
    assert minsparse.solve(case, sparsity=sparsity, target_gap=CLOSED).status == Status.GAP_CLOSED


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
