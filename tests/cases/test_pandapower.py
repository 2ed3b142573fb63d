"""pandapower's nets and exports mean here what they mean to its runopp."""

import copy
import pickle

import numpy as np
import pytest
from pypower.api import loadcase, ppoption, runpf

from minsparse.cases import load_case
from minsparse.cases.points import read_point
from minsparse.cases.solution import write_solution
from minsparse.errors import InputError
from minsparse.grid.power_flow import cost, violation
from minsparse.local.search import solve_local

pytestmark = pytest.mark.filterwarnings("ignore")
LINE = "149-AL1/24-ST1A 110.0"
RANGE = {"min_p_mw": 0, "max_p_mw": 20, "min_q_mvar": -3, "max_q_mvar": 3, "controllable": True}
DC_RANGE = {"min_q_from_mvar": -2, "max_q_from_mvar": 1, "min_q_to_mvar": -1, "max_q_to_mvar": 3}


@pytest.fixture(scope="module")
def pp():
    return pytest.importorskip("pandapower", reason="needs the extra pandapower")


@pytest.fixture(scope="module")
def template(pp):
    net = pp.create_empty_network()
    for index in (7, 0):
        pp.create_bus(net, 110, index=index, min_vm_pu=0.95, max_vm_pu=1.1)
    pp.create_line(net, 7, 0, 20, LINE, max_loading_percent=40, index=5)
    pp.create_ext_grid(net, 7, vm_pu=1.05, va_degree=10)
    pp.create_load(net, 0, 70, 10)
    pp.create_gen(net, 0, 40, 1.04, **RANGE | {"max_p_mw": 90, "min_q_mvar": -40, "max_q_mvar": 40})
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    pp.create_poly_cost(net, 0, "gen", 25)
    return net


@pytest.fixture
def net(template):
    return copy.deepcopy(template)


def transformer(pp, net):
    net.sn_mva = 100
    low = pp.create_bus(net, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_line(net, 7, 0, 9, LINE, in_service=False)
    pp.create_transformer(net, 0, low, "25 MVA 110/20 kV", tap_pos=2, max_loading_percent=60)
    net.trafo[["pfe_kw", "i0_percent", "leakage_reactance_ratio_hv"]] = 200.0, 2.0, 0.2
    net.trafo["shift_degree"] = 5.0  # runopp fails at 150°
    pp.create_poly_cost(net, pp.create_sgen(net, low, 0, **RANGE), "sgen", 1)


def three_windings(pp, net):
    middle, low = (pp.create_bus(net, kv, min_vm_pu=0.9, max_vm_pu=1.1) for kv in (20, 10))
    pp.create_transformer3w(net, 0, middle, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_loads(net, [middle, low], 4, 1)


def switches(pp, net):
    twin, dead = (pp.create_bus(net, 110, min_vm_pu=0.95, max_vm_pu=1.1) for _ in range(2))
    pp.create_switch(net, 0, twin, "b")
    pp.create_line(net, 0, twin, 5, LINE)
    pp.create_switch(net, twin, pp.create_line(net, 7, twin, 30, LINE), "l", closed=False)
    pp.create_loads(net, [twin, dead], 5, 1)
    pp.create_sgen(net, twin, 3)


def flexible_demand(pp, net):
    load, storage = pp.create_load(net, 0, 5, **RANGE), pp.create_storage(net, 7, 0, 9, **RANGE)
    pp.create_poly_cost(net, load, "load", -40)
    pp.create_poly_cost(net, storage, "storage", -12, cq1_eur_per_mvar=2)


def piecewise(pp, net):
    net.poly_cost = net.poly_cost.iloc[:1]
    pp.create_pwl_cost(net, 0, "gen", [[0, 45, 5], [45, 90, 30]])


def equivalents(pp, net):
    pp.create_xward(net, 0, 2, 1, 1, 1, 5, 60, 1.02)
    pp.create_ward(net, 0, 1, 1, 1, 1)
    pp.create_shunt(net, 0, -3)


def dc_line(pp, net):
    pp.create_dcline(net, 7, 0, 5, 3, 0.4, 1.05, 1.0, max_p_mw=12, **DC_RANGE)
    pp.create_poly_cost(net, 0, "dcline", 2)


def reversed_dc_line(pp, net):
    net.sn_mva = 10
    pp.create_dcline(net, 0, 7, -5, 3, 0.04, 1.0, 1.05, max_p_mw=12, **DC_RANGE)


def no_costs(pp, net):
    dc_line(pp, net)
    net.poly_cost = net.poly_cost.iloc[:0]


@pytest.mark.parametrize(
    "extend",
    [transformer, three_windings, switches, flexible_demand, piecewise, equivalents]
    + [dc_line, reversed_dc_line, no_costs],
)
def test_the_optimum_and_the_point_of_runopp(pp, net, extend, tmp_path):
    extend(pp, net)
    # Against ±1e9, runopp takes large violations for small.
    net.ext_grid[[*RANGE][:4]] = -200.0, 200.0, -200.0, 200.0
    before = pickle.dumps(net)
    case = pickle.loads(pickle.dumps(load_case(net)))
    assert pickle.dumps(net) == before
    try:
        pp.runopp(net, numba=False)
    except pp.OPFNotConverged:
        pp.runopp(net, numba=False, init="pf")
    found, theirs = solve_local(case.network), read_point(net, case)
    assert found.cost == pytest.approx(net.res_cost, rel=1e-4)
    assert cost(case.network, theirs) == pytest.approx(net.res_cost, rel=1e-5)
    assert violation(case.network, theirs) < 1e-4
    write_solution(tmp_path / "out.m", case, found.point)
    assert violation(case.network, read_point(tmp_path / "out.m", case)) < 1e-7


def test_pypower_finds_the_same_voltages_in_a_solution(pp, net, tmp_path):
    transformer(pp, net)
    case = load_case(net)
    write_solution(tmp_path / "out.mat", case, solve_local(case.network).point)
    solution = loadcase(str(tmp_path / "out.mat"))
    solution["baseMVA"] = solution["baseMVA"].item()
    again, _ = runpf(solution, ppoption(VERBOSE=0, OUT_ALL=0))
    np.testing.assert_allclose(again["bus"], solution["bus"], atol=1e-6)
    assert solution["bus"][:, 0].tolist() == [8, 1, 9]


def test_elements_keep_their_names_and_only_loads_are_scaled(pp, net):
    switches(pp, net)
    case = load_case(net)
    assert case.bus_numbers == {7: 7, 0: 0, 8: 0, 9: 9}
    labels = [case.label("bus", number) for number in case.network.buses.number]
    assert labels == ["bus 7", "bus 0", "line 7 (to)"]
    assert (case.label("gen", 1), case.label("branch", 1)) == ("ext_grid 0", "line 5")
    assert case.network.generators.pmax[0] == np.inf
    varied = case.varied(2, loads=[(8, 6, 0)])
    assert varied.network.buses.load[1] == pytest.approx(2 * (76 + 10j) - 3)


def test_costs_follow_their_elements_whatever_the_index(pp, net):
    expected = load_case(net).network.fingerprint()
    net.gen.index, net.poly_cost.loc[1, "element"] = [4], 4
    pp.create_gen(net, 0, 0, index=2, in_service=False, **RANGE)
    pp.create_gen(net, 0, 0, index=9, in_service=False, **RANGE)
    net.gen = net.gen.sort_index()
    pp.create_poly_cost(net, 2, "gen", 999)
    assert load_case(net).network.fingerprint() == expected


def test_what_cannot_be_used_is_named(pp, net):
    case = load_case(net)
    with pytest.raises(InputError, match="holds no solution"):
        read_point(net, case)
    net.gen["min_p_mw"] = 100.0
    with pytest.raises(InputError, match="gen 0: PMIN 100 is above PMAX 90"):
        load_case(net)
    pp.create_impedance(net, 7, 0, 0.01, 0.1, 100, rtf_pu=0.02)
    with pytest.raises(InputError, match="impedance 0 has another impedance in each direction"):
        load_case(net)
    del net.gen["max_q_mvar"]
    with pytest.raises(InputError, match="missing in gen.*max_q_mvar"):
        load_case(net)
    pp.create_svc(net, 0, 1, -10, 1.0, 145)
    with pytest.raises(InputError, match="net.svc"):
        load_case(net)


def test_exports_are_the_same_as_their_net(pp, net, tmp_path):
    from pandapower.converter.matpower import to_mpc
    from pandapower.converter.pypower import to_ppc

    transformer(pp, net)
    point = solve_local(load_case(net).network).point
    mpc = to_mpc(net, str(tmp_path / "net.mat"), mode="opf", init="flat")
    for export in (mpc, tmp_path / "net.mat", to_ppc(net, mode="opf", init="flat")):
        network = load_case(export).network
        assert violation(network, point) < 1e-8
        assert solve_local(network).cost == pytest.approx(cost(network, point))
    net.poly_cost = net.poly_cost.iloc[:0]
    with pytest.raises(InputError, match='mode="opf"'):
        load_case(to_ppc(net, init="flat"))


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("quadratic", 970.378), ("current_limit", 1196.14), ("transformer", 714.863)],
)
def test_exported_files_need_no_pandapower(inputs, name, optimum):
    network = load_case(inputs / f"pp_{name}.mat").network
    assert solve_local(network).cost == pytest.approx(optimum, rel=1e-5)


def test_exported_dc_lines_are_refused(inputs):
    with pytest.raises(InputError, match=r"pandapower's DC lines.*solve\(net\)"):
        load_case(inputs / "pp_dcline.mat")


def test_an_export_can_be_read_as_certificates_of_format_1_did(inputs):
    network = load_case(inputs / "pp_current_limit.mat").as_matpower().network
    assert network.fingerprint().startswith("e1e583867a93634db626d45d")
