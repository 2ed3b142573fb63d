"""A cost means what its table says, and a note says where runopp reads a net otherwise."""

import json
import sys

import pytest

import minsparse
from minsparse.cases import load_case
from minsparse.cases.points import read_point
from minsparse.errors import InputError
from minsparse.local.search import solve_local
from minsparse.report.own_point import judged

pytestmark = pytest.mark.filterwarnings("ignore")
pp = pytest.importorskip("pandapower", reason="needs the extra pandapower")
nets = pytest.importorskip("inputs.pandapower_costs")
RANGE = {"min_p_mw": -9, "max_p_mw": 20, "min_q_mvar": -3, "max_q_mvar": 3, "controllable": True}


@pytest.mark.parametrize(
    ("name", "optimum", "note"),
    [
        ("convex_load_cost", 973.225, "runopp does not do: load 1."),
        ("reactive_cost", 1163.360, "runopp charges to another generator: gen 0."),
        ("capability_curve", 530.237, "at the set point `p_mw` only, as in runopp: gen 0."),
        ("scaled_fixed_plant", 361.548, "as in runopp but not in a power flow: gen 0."),
        ("unset_flag", 1090.001, "An unset `controllable` counts as False: ext_grid 0."),
        ("cost_of_missing_element", 1090.001, "does not exist: poly_cost 1 (gen 7)."),
        ("cost_of_fixed_sgen", 907.286, "is not controllable: poly_cost 1 (sgen 0)."),
    ],
)
def test_the_optimum_and_the_note(name, optimum, note):
    case = load_case(getattr(nets, name)())
    assert solve_local(case.network).cost == pytest.approx(optimum, abs=1e-3)
    assert case.notes[0].endswith(note) and len(case.notes) == 2


def test_a_concave_cost_of_a_load_is_refused_in_the_terms_of_its_table():
    with pytest.raises(InputError, match="load 1: non-convex.* from -5 to -40 at 10"):
        load_case(nets.concave_load_cost())


@pytest.mark.parametrize("beside_piecewise", [False, True])
def test_every_term_counts_as_a_function_of_the_power_taken(beside_piecewise):
    net = nets.convex_load_cost() if beside_piecewise else nets.light_feeder(100)
    storage = pp.create_storage(net, 1, 0, 9, **RANGE)
    terms = {"cp0_eur": 7, "cp2_eur_per_mw2": 0.5, "cq0_eur": 1, "cq1_eur_per_mvar": 2}
    pp.create_poly_cost(net, storage, "storage", -12, **terms, cq2_eur_per_mvar2=3)
    generators = load_case(net).network.generators
    for taken in (-3, 0, 2):
        active, reactive = generators.active_cost[-1], generators.reactive_cost[-1]
        assert active(-taken / 100) == pytest.approx(7 - 12 * taken + 0.5 * taken**2)
        assert reactive(-taken / 100) == pytest.approx(1 + 2 * taken + 3 * taken**2)


def test_a_dc_line_is_charged_for_the_power_that_it_sends():
    net = nets.light_feeder(100)
    ends = {f"{side}_q_{end}_mvar": 0 for side in ("min", "max") for end in ("from", "to")}
    pp.create_dcline(net, 0, 2, 1, 0, 0, 1, 1, max_p_mw=9, **ends)
    pp.create_pwl_cost(net, 0, "dcline", [[0, 4, 1], [4, 9, 3]])
    pp.create_poly_cost(net, 5, "dcline", 1)
    case = load_case(net)
    sent = case.network.generators.active_cost[case.network.dc_lines[0].source]
    assert [sent(-0.02), sent(-0.06)] == pytest.approx([2, 10])
    assert "Cost left out, as its element does not exist: poly_cost 2 (dcline 5)." in case.notes
    pp.create_poly_cost(net, 0, "dcline", 1, check=False)
    with pytest.raises(InputError, match="second cost of dcline 0"):
        load_case(net)


@pytest.mark.parametrize("sn_mva", [1, 100])
def test_the_point_of_runopp_is_feasible_on_any_base(sn_mva):
    net = nets.light_feeder(sn_mva)
    pp.runopp(net, numba=False)
    case = load_case(net)
    found = judged(case, case.network, read_point(net, case), 0.0)
    assert found["feasible"] and found["cost"] == pytest.approx(160.124, abs=1e-3)


def test_a_json_file_is_its_net_and_its_point(tmp_path):
    net, path = nets.capability_curve(), tmp_path / "net.json"
    pp.runopp(net, numba=False)
    pp.to_json(net, str(path))
    result = minsparse.solve(path, point=path, threads=1)
    assert result.lower_bound == pytest.approx(530.237, rel=1e-4) and result.point["feasible"]
    assert list(result.dispatch["name"]) == ["ext_grid 0", "gen 0"]
    case = load_case(net)
    net.gen["in_service"] = False
    pp.runpp(net, numba=False)
    assert read_point(net, case).notes[0].endswith("constant cost: gen 0.")


def test_a_json_file_imports_no_module_that_it_names(tmp_path, monkeypatch):
    (tmp_path / "own_controllers.py").write_text("class Tap: ...")
    monkeypatch.syspath_prepend(tmp_path)
    net = nets.light_feeder()
    net.ext_grid[["controllable", "max_p_mw"]] = None  # as in SimBench's grids
    document = json.loads(pp.to_json(net))
    foreign = {"_module": "own_controllers", "_class": "Tap", "_object": "{}"}
    table = json.loads(document["_object"]["load"]["_object"])
    table["data"][0][table["columns"].index("name")] = document["_object"]["extra"] = foreign
    document["_object"]["load"]["_object"] = json.dumps(table)
    (tmp_path / "net.json").write_text(json.dumps(document))
    assert load_case(tmp_path / "net.json").network.bus_count == 3
    assert "own_controllers" not in sys.modules
