"""A user's own sets, the relaxation in cvxpy, moment matrices, and the table of constraints."""

import math

import numpy as np
import pytest
from pypower.api import case9

import minsparse
from minsparse import InputError

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.mark.parametrize("sparsity", ["auto", "hybrid", "minimal"])
def test_a_set_of_all_buses_is_as_strong_as_the_dense_relaxation(tmp_path, sparsity):
    options = {"sparsity": sparsity, "max_set_size": 6, "threads": 1}
    own, proof = [{3, 1, 2}], tmp_path / "proof"
    grid = minsparse.load_case("case3_lmbd").varied(1.2)
    result = minsparse.solve(grid, sets=own, certificate=proof, **options)
    dense = minsparse.solve(grid, sparsity="dense", symmetry=result.settings["symmetry"], threads=1)
    assert (gap := result.history[0]["gap_percent"]) < dense.gap_percent + 0.002
    assert result.settings["sets"] == [[1, 2, 3]]
    assert minsparse.verify(grid, proof)["verified"]
    plain = minsparse.solve(grid, **options)
    assert "sets" not in plain.settings and plain.history[0]["gap_percent"] > gap + 0.02


def test_inspect_and_relax_list_the_set():
    own = [np.array([1.0, 4, 5, 6, 9])]  # as the columns of a case hold them
    assert minsparse.inspect("case9", sets=own)["sets"]["sizes"][0] == 12
    sets = minsparse.relax("case9", sets=own).sets
    (row,) = sets[sets["buses"] == (1, 4, 5, 6, 9)].itertuples()
    assert (row.order, row.size, row.variables[-2:]) == (2, 12, ("pg_pu[1]", "qg_pu[1]"))


@pytest.mark.parametrize(
    "sets, cause",
    [
        ([1, 2], r"sets\[0\] must be a list of bus numbers"),
        ("12", "sets must be lists"),
        ({"a": [1]}, "sets must be lists"),
        ([[1], []], r"sets\[1\] is empty"),
        ([[1, 0]], r"sets\[0\]: case57 has no bus 0"),
        ([[True]], "no bus True"),
        ([[1.5]], "no bus 1.5"),
        ([[[1]]], r"no bus \[1\]"),
        ([[1, 2], range(1, 58)], r"sets\[1\], with 57 buses at order 2, is too large"),
    ],
)
@pytest.mark.parametrize("function", [minsparse.solve, minsparse.relax])
def test_a_bad_set_is_refused_by_name(function, sets, cause):
    with pytest.raises(InputError, match=cause):
        function("case57", sets=sets)


@pytest.mark.parametrize(
    "options",
    [
        {"sparsity": "minimal"},
        {"order": 1},
        {"order": 1, "objective": "losses", "load_scale": 0.9},
    ],
)
def test_both_forms_have_the_certified_value(options):
    options = {"sparsity": "hybrid"} | options
    program = minsparse.relax("case3_lmbd", **options)
    proved = minsparse.solve("case3_lmbd", target_gap=0, threads=1, **options).lower_bound
    for form in ("moment", "sos"):
        assert program.to_cvxpy(form).solve(solver="CLARABEL") == pytest.approx(proved, rel=2e-4)
    with pytest.raises(InputError, match="form must be one of moment, sos"):
        program.to_cvxpy("dual")


def test_relax_lays_out_the_ranges_that_a_point_narrows():
    grid = case9()
    grid["gen"][0, 8] = 1e6
    grid["branch"][:, 5] = 0
    grid["gencost"][0, 4] = 1e3
    program = minsparse.relax(grid, order=1)
    assert program.to_cvxpy().solve(solver="CLARABEL") == pytest.approx(program.feasible_cost, 1e-3)


@pytest.mark.parametrize("symmetry", ["phase", "sign"])
@pytest.mark.parametrize("name, bus", [("case3_lmbd", 2), ("case9", 4)])
def test_an_exact_relaxation_has_the_moments_of_the_optimum(name, bus, symmetry):
    options = {"sparsity": "hybrid", "symmetry": symmetry, "target_gap": 0, "threads": 1}
    result = minsparse.solve(name, objective=_distance(name), **options)
    matrix, buses, made = result.moment_matrix(bus), result.voltages, result.dispatch
    voltages = buses["magnitude"] * np.exp(1j * np.radians(buses["angle_degrees"]))
    point = {"v": voltages, "re_v": voltages.map(np.real), "im_v": voltages.map(np.imag)}
    point |= {"pg_pu": made["p_mw"] / 100, "qg_pu": made["q_mvar"] / 100, "conj": np.conj}
    turns = [1, -1] if symmetry == "sign" else np.exp(2j * np.pi * np.arange(5) / 5)
    expected = 0
    for turn in turns:  # the moments average over the symmetry
        turned = point | {key: turn * point[key] for key in ("v", "re_v", "im_v")}
        basis = np.array([eval(label, turned) for label in matrix.index])
        expected += np.outer(basis, basis.conj()) / len(turns)
    assert list(matrix.index) == list(matrix.columns) and matrix.index[0] == "1"
    assert f"{'v' if symmetry == 'phase' else 're_v'}[{bus}]**2" in matrix.index
    np.testing.assert_allclose(matrix, expected, atol=5e-3)


def _distance(name):
    """The cost, plus a term that makes the optimum sharp in the voltages."""
    opf = minsparse.opf(name)
    return opf.cost - 1000 * sum(opf.vm2.values())


def test_a_moment_matrix_needs_a_bus_and_a_relaxation():
    result = minsparse.solve("case9", sparsity="minimal", order=1)
    assert list(result.moment_matrix(1).index) == [
        *("1", "re_v[1]", "re_v[4]", "im_v[4]", "pg_pu[1]", "qg_pu[1]")
    ]
    for bus in (0, "1", True, [1]):
        with pytest.raises(InputError, match="has no bus"):
            result.moment_matrix(bus)
    with pytest.raises(InputError, match="infeasible grid has no moments"):
        minsparse.solve("case9", load_scale=3).moment_matrix(1)
    with pytest.raises(InputError, match="no relaxation was solved"):
        minsparse.solve("case9", work_limit=0).moment_matrix(1)


def test_the_constraints_go_by_the_user_s_rows_and_buses():
    grid = case9()
    grid["bus"][:, 0] *= 10
    grid["gen"][:, 0] *= 10
    grid["branch"][:, :2] *= 10
    grid["gen"][0, 7] = grid["branch"][1, 10] = grid["branch"][2, 5] = 0
    grid["branch"][3, 11:13] = -30, 30
    opf = minsparse.opf(grid)
    case = opf.case.varied(constraints={"own": opf.pg[2] * opf.vm2[50] <= math.pi})
    table = minsparse.opf(case).constraints
    found = {kind: (list(own.element), set(own.degree)) for kind, own in table.groupby("kind")}
    buses, rated = (list(range(10, 100, 10)), {2}), ([1, 4, 5, 6, 7, 8, 9], {4})
    assert found == {
        **dict.fromkeys(["voltage_min", "voltage_max", "active_balance"], buses),
        "reactive_balance": buses,
        **dict.fromkeys(["active_range", "reactive_range"], ([2, 3], {2})),
        **dict.fromkeys(["rating_from", "rating_to"], rated),
        **dict.fromkeys(["angle_min", "angle_max"], ([4], {2})),
        "constraint": (["own"], {3}),
    }
    kinds = minsparse.opf("case30pwl").constraints["kind"].value_counts()
    assert (kinds["active_cost_line"], kinds["active_range"]) == (18, 6)
