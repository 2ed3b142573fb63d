"""Points read from other solvers' results, and solutions written for them."""

from functools import cache

import numpy as np
import pytest
from cases.sample_case import SAMPLE, edited, sample_dictionary
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pypower.api import case9, case30, loadcase, ppoption, runopf, runpf

from minsparse.cases import load_case
from minsparse.cases.columns import Branch, Bus, Dc, Gen
from minsparse.cases.points import read_point
from minsparse.cases.solution import write_solution
from minsparse.errors import InputError
from minsparse.grid.power_flow import cost, violation
from minsparse.local.search import solve_local

QUIET = ppoption(VERBOSE=0, OUT_ALL=0)
SUFFIXES = pytest.mark.parametrize("suffix", [".m", ".mat"])
UNTIDY = edited(
    ("	1 3 0 0 0 0 1 1 0", "9 4 5 5 0 0 1 1 0 230 1 1.1 0.9;\n1 3 0 0 0 0 1 1 30"),
    ("mpc.gen = [\n", "mpc.gen = [\n3 7 7 Inf -Inf 1 NaN 0 50 0;\n"),
    ("mpc.gencost = [\n", "mpc.gencost = [\n2 0 0 2 1 0 0 0 0 0;\n"),
    ("mpc.branch = [\n", "mpc.branch = [\n1 2 0.1 0.1 0 0 0 0 0 0 0 0 0;\n"),
    "mpc.dcline = [1 2 0 0 0 0 0 1 1 0 20 -5 5 -5 5 1 0.01"
    "; 1 3 1 0 0 0 0 1 1 5 20 -5 5 -5 5 1 0.01];",
    "mpc.bus_name = {'it''s'; 'Zürich %'; \"a]\"; ''}; mpc.study.year = 2030; mpc.success = 0;",
)


@cache
def pypower_results():
    return runopf(case30(), QUIET)


def written(path, case):
    found = solve_local(case.network)
    write_solution(path, case, found.point, found.prices, found.multipliers)
    return found


def test_the_results_of_pypower_are_a_point():
    network = (case := load_case("case30")).network
    point = read_point(pypower_results(), case)
    assert violation(network, point) < 1e-5
    assert cost(network, point) == pytest.approx(pypower_results()["f"])


def test_a_point_needs_no_costs_and_no_order_of_rows():
    solved, _ = runpf(case9(), QUIET)
    case = load_case("case9")
    other = {"bus": solved["bus"][::-1].copy(), "gen": solved["gen"][::-1]}
    other["bus"][:, Bus.VA] += 170
    point, same = read_point(solved, case), read_point(other, case)
    assert same.voltage == pytest.approx(point.voltage)
    assert same.power == pytest.approx(point.power)


def test_each_island_is_turned_by_itself(read):
    case = read(edited("mpc.branch(2:3, 11) = 0; mpc.bus(:, 9) = [10; 15; 40];"))
    assert np.angle(read_point(case, case).voltage, deg=True) == pytest.approx([0, 5, 0])


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("mpc.bus(3, :) = [];", "another grid than sample: it lacks bus 3"),
        ("mpc.bus(4, 1) = 8;", "another grid than sample: the case has no bus 8"),
        ("mpc.gen(2, 1) = 3;", "another grid .* 1 generators in service at bus 3, not 0"),
        ("mpc.bus(:, 8) = 0;", "line 5: bus row 1: VM is 0 .* not a solved case"),
        ("mpc.gen(2, 3) = NaN;", "line 11: gen row 2: QG is NaN"),
        ("mpc.success = 0;", "did not converge"),
    ],
)
def test_a_wrong_point_is_refused(read, tmp_path, statement, message):
    (tmp_path / "point.m").write_text(edited(statement))
    with pytest.raises(InputError, match=message):
        read_point(tmp_path / "point.m", read(SAMPLE))


def test_the_result_columns_are_those_of_pypower_which_can_use_the_file(tmp_path):
    written(path := tmp_path / "out.mat", load_case("case30"))
    ours, theirs = loadcase(str(path)), pypower_results()
    assert theirs["branch"][:, [Branch.MU_SF, Branch.MU_ST]].max() > 1
    for name in ("bus", "gen", "branch"):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=5e-3, atol=0.02)
    again, converged = runpf(ours | {"baseMVA": ours["baseMVA"].item()}, QUIET)
    assert converged
    np.testing.assert_allclose(again["branch"], ours["branch"], atol=1e-5)


@SUFFIXES
def test_a_solution_keeps_the_whole_case_and_its_point(read, tmp_path, suffix):
    case = read(UNTIDY).varied(1.1, "current")
    found = written(path := tmp_path / f"out{suffix}", case)
    again = load_case(path)
    assert again.network.fingerprint() == case.network.fingerprint()
    point = read_point(path, case)
    assert point.voltage == pytest.approx(found.point.voltage)
    assert point.power == pytest.approx(found.point.power)
    fields = again.fields
    assert fields.by_name["bus_name"].cells[:3, 0].tolist() == ["it's", "Zürich %", "a]"]
    assert (fields.matrix("study.year"), fields.matrix("f")) == (2030, found.cost)
    assert fields.matrix("bus")[1, Bus.VA] == 30
    assert fields.matrix("gen")[0, [Gen.PG, Gen.QMAX, Gen.PMAX]].tolist() == [0, np.inf, 50]
    sent, received = fields.matrix("dcline")[1, [Dc.PF, Dc.PT]]
    assert received == pytest.approx(0.99 * sent - 1)
    assert [file.name for file in tmp_path.iterdir()] == [path.name]


def test_the_old_results_of_version_1_do_not_become_angle_limits(read, tmp_path):
    case = read(edited(("'2'", "'1'")))
    write_solution(tmp_path / "out.m", case, read_point(case, case))
    assert load_case(tmp_path / "out.m").network.fingerprint() == case.network.fingerprint()


def test_written_angles_lie_on_their_arcs(inputs, tmp_path):
    written(tmp_path / "out.m", load_case(inputs / "shift330.m"))
    source, target = load_case(tmp_path / "out.m").fields.matrix("bus")[:, Bus.VA]
    assert 300 <= source - target <= 359


@SUFFIXES
@settings(max_examples=30)
@given(st.text(min_size=1))
@example("'; mpc.baseMVA = 1; %")
@example("x\nmpc.baseMVA = 1;\r%{\n...\\")
def test_any_name_stays_text(tmp_path_factory, suffix, name):
    path = tmp_path_factory.getbasetemp() / f"named{suffix}"
    case = load_case(sample_dictionary() | {"bus_name": [name, "b", "c"], f"?{name}": 1})
    write_solution(path, case, read_point(case, case))
    again = load_case(path)
    assert again.network.fingerprint() == case.network.fingerprint()
    names = again.fields.by_name["bus_name"].cells[:, 0].tolist()
    assert names[1:] == ["b", "c"]
    assert names[0] == name or not name.isprintable()


@pytest.mark.parametrize(
    ("name", "message"), [("out.csv", "must end in .m or .mat"), ("absent/out.m", "no folder")]
)
def test_a_bad_destination_is_refused(read, tmp_path, name, message):
    case = read(SAMPLE)
    with pytest.raises(InputError, match=message):
        write_solution(tmp_path / name, case, read_point(case, case))


@pytest.mark.parametrize(
    ("name", "function"),
    [("my-sol.m", "my_sol"), ("1.5 été.m", "case_1_5__t_"), ("case.m", "case_case")],
)
def test_a_name_that_matlab_cannot_call_gets_a_copy_that_it_can(read, tmp_path, name, function):
    case, copy = read(SAMPLE), tmp_path / f"{function}.m"
    arguments = tmp_path / name, case, read_point(case, case)
    for _ in range(2):  # our own copy is replaced
        (remark,) = write_solution(*arguments)
        assert remark.endswith(f"give MATPOWER its copy {function}.m")
    assert copy.read_text(encoding="utf-8").startswith(f"function mpc = {function}\n")
    assert load_case(copy).network.fingerprint() == load_case(tmp_path / name).network.fingerprint()
    copy.write_text("someone's work")
    assert "is taken" in write_solution(*arguments)[0] and copy.read_text() == "someone's work"
    assert write_solution(copy, *arguments[1:]) == []


def test_a_logical_field_is_read_and_written_again(inputs, tmp_path):
    found = written(tmp_path / "out.m", load_case(inputs / "logical_field.m"))
    assert found.cost == pytest.approx(2412.207, abs=1e-3)
    assert "mpc.basic_network = 1;" in (tmp_path / "out.m").read_text()
