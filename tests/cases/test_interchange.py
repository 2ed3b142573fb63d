"""The sample grid as PowerModels, OPFData, Egret and PSS/E write it."""

import json
import math
import sys
from dataclasses import asdict

import numpy as np
import pytest
from cases.sample_case import sample_dictionary

import minsparse
from minsparse.cases import load_case
from minsparse.errors import InputError
from minsparse.grid.power_flow import branch_flows
from minsparse.local.search import solve_local

pytest.importorskip("powerio", reason="needs the extra formats")
GRID = sample_dictionary()
BUS, GEN, BRANCH, COST = (GRID[name].tolist() for name in ("bus", "gen", "branch", "gencost"))
RAW = """\
0, 100.0, 33, 0, 0, 60.0 / a grid of our own


1,'A',230,3,1,1,1,1,0,1.1,0.9
2,'B',230,2,1,1,1,1,0,1.1,0.9
3,'C',230,1,1,1,1,1,0,1.05,0.95
0 / END OF BUS DATA, BEGIN LOAD DATA
2,'1',1,1,1,40,10,0,0,0,0,1,1,0
3,'1',1,1,1,90,30,0,0,0,0,1,1,0
3,'2',0,1,1,500,30,0,0,0,0,1,1,0
0 / END OF LOAD DATA, BEGIN FIXED SHUNT DATA
3,'1',1,2,5
0 / END OF FIXED SHUNT DATA, BEGIN GENERATOR DATA
1,'1',0,0,80,-80,1,0,100,0,1,0,0,1,1,100,200,10,1,1
2,'1',0,0,60,-60,1,0,100,0,1,0,0,1,1,100,150,0,1,1
0 / END OF GENERATOR DATA, BEGIN BRANCH DATA
1,2,'1',0.01,0.1,0.02,120,0,0,0,0,0,0,1,1,0,1,1
0 / END OF BRANCH DATA, BEGIN TRANSFORMER DATA
1,2,3,'1',1,1,1,0,0,2,'T',1,1,1.0
0,0.15,50,0,0.25,50,0,0.2,50,1.0,0.0
1.02,0,0,50,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
1.0,0,3,60,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
0.98,0,0,170,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
0 / END OF TRANSFORMER DATA, BEGIN AREA DATA
Q
"""


def keyed(rows):
    return {str(k): {"index": k} | row for k, row in enumerate(rows, 1)}


def powermodels():
    return {
        "baseMVA": 100,
        "per_unit": True,
        "bus": keyed(
            {"bus_i": int(b[0]), "bus_type": int(b[1]), "vm": 1, "va": 0}
            | {"vmax": b[11], "vmin": b[12]}
            for b in BUS
        ),
        "load": keyed({"load_bus": int(b[0]), "pd": b[2] / 100, "qd": b[3] / 100} for b in BUS),
        "shunt": keyed([{"shunt_bus": 3, "gs": 0.02, "bs": 0.05}]),
        "gen": keyed(
            {"gen_bus": int(g[0]), "qmax": g[3] / 100, "qmin": g[4] / 100, "pmax": g[8] / 100}
            | {"pmin": g[9] / 100, "model": 2, "ncost": 3, "cost": [c[4] * 1e4, c[5] * 100, c[6]]}
            for g, c in zip(GEN, COST, strict=True)
        ),
        "branch": keyed(
            {"f_bus": int(b[0]), "t_bus": int(b[1]), "br_r": b[2], "br_x": b[3]}
            | {"b_fr": b[4] / 2, "b_to": b[4] / 2, "rate_a": b[5] / 100, "tap": b[8] or 1}
            | dict(zip(["shift", "angmin", "angmax"], np.radians([b[9], *b[11:]]), strict=True))
            for b in BRANCH
        ),
    }


def egret(name=lambda number: str(int(number))):
    def curve(c):
        values = {"2": c[4], "1": c[5], "0": c[6]}
        return {"data_type": "cost_curve", "cost_curve_type": "polynomial", "values": values}

    elements = {
        "bus": {name(b[0]): {"v_max": b[11], "v_min": b[12], "vm": 1, "va": 0} for b in BUS},
        "load": keyed({"bus": name(b[0]), "p_load": b[2], "q_load": b[3]} for b in BUS),
        "shunt": keyed([{"bus": name(3), "shunt_type": "fixed", "gs": 2, "bs": 5}]),
        "generator": keyed(
            {"bus": name(g[0]), "q_max": g[3], "q_min": g[4], "p_max": g[8], "p_min": g[9]}
            | {"p_cost": curve(c)}
            for g, c in zip(GEN, COST, strict=True)
        ),
        "branch": keyed(
            {"from_bus": name(b[0]), "to_bus": name(b[1]), "resistance": b[2], "reactance": b[3]}
            | {"charging_susceptance": b[4], "rating_long_term": b[5]}
            | {"branch_type": "transformer" if b[8] else "line", "transformer_tap_ratio": b[8]}
            | {"transformer_phase_shift": b[9], "angle_diff_min": b[11], "angle_diff_max": b[12]}
            for b in BRANCH
        ),
    }
    return {"elements": elements, "system": {"baseMVA": 100, "reference_bus": name(1)}}


def opfdata(solved):
    def edges(rows, features):
        senders, receivers = ([int(b[end]) - 1 for b in rows] for end in (0, 1))
        return {"senders": senders, "receivers": receivers, "features": [*map(features, rows)]}

    def line(b):
        return [*np.radians(b[11:]), b[4] / 2, b[4] / 2, b[2], b[3], b[5] / 100, 0, 0]

    def transformer(b):
        angles, charging = np.radians(b[11:]), [b[4] / 2] * 2
        return [*angles, b[2], b[3], b[5] / 100, 0, 0, b[8], math.radians(b[9]), *charging]

    kinds = {"ac_line": (BRANCH[::2], line), "transformer": (BRANCH[1:2], transformer)}
    links = {"generator": [0, 1], "load": [0, 1, 2], "shunt": [2]}
    nodes = {
        "bus": [[b[9], b[1], b[12], b[11]] for b in BUS],
        "generator": [
            [100, 0, g[9] / 100, g[8] / 100, 0, g[4] / 100, g[3] / 100, 1]
            + [c[4] * 1e4, c[5] * 100, c[6]]
            for g, c in zip(GEN, COST, strict=True)
        ],
        "load": [[b[2] / 100, b[3] / 100] for b in BUS],
        "shunt": [[0.05, 0.02]],
    }
    grid_edges = {kind: edges(*own) for kind, own in kinds.items()} | {
        f"{kind}_link": {"senders": [*range(len(at))], "receivers": at}
        for kind, at in links.items()
    }
    solution = {
        "nodes": {
            "bus": [[np.angle(v), abs(v)] for v in solved.point.voltage],
            "generator": [[s.real, s.imag] for s in solved.point.power],
        },
        "edges": {kind: edges(own[0], lambda _: [0] * 4) for kind, own in kinds.items()},
    }
    grid = {"nodes": nodes, "edges": grid_edges, "context": [[[100]]]}
    return {"grid": grid, "solution": solution, "metadata": {"objective": solved.cost}}


def numbers(case):
    def flat(value):
        if isinstance(value, dict | tuple):
            parts = value.values() if isinstance(value, dict) else value
            return [number for part in parts for number in flat(part)]
        return [] if value is None or isinstance(value, str) else np.ravel(value).tolist()

    return flat(asdict(case.network))


@pytest.mark.parametrize("document", [powermodels(), egret(), egret(lambda k: f"Town {k:g}")])
def test_the_same_network_from_a_file_or_a_dictionary(read, document):
    for case in (read(json.dumps(document).encode("utf-16")), load_case(document)):
        assert numbers(case) == pytest.approx(numbers(load_case(GRID)), rel=1e-14)


def test_numbers_may_be_text_or_have_a_point_and_the_file_a_fence(read):
    for spelt in (float, str):
        document = json.loads(json.dumps(powermodels()), parse_int=spelt)
        case = read(f"```json\n{json.dumps(document)}\n```\n")
        assert numbers(case) == pytest.approx(numbers(load_case(GRID)), rel=1e-14)


def test_the_label_of_opfdata_is_proved_optimal(tmp_path):
    solved, path = solve_local(load_case(GRID).network), tmp_path / "example_0.json"
    path.write_text(json.dumps(document := opfdata(solved)))
    result = minsparse.solve(path, point=path, certificate=tmp_path / "proof", threads=1)
    assert result.point["cost"] == pytest.approx(solved.cost) and result.point["gap_percent"] < 0.01
    assert minsparse.verify(path, tmp_path / "proof")["verified"]
    document["metadata"]["objective"] += 1
    assert any(n.startswith("powerio: `metadata.objective`") for n in load_case(document).notes)


def test_idle_loads_end_shunts_and_missing_limits_of_powermodels(read):
    document = powermodels()
    document["load"]["2"]["status"] = 0
    document["branch"]["1"] |= {"g_fr": 0.01, "b_fr": 0.02, "g_to": 0.03, "b_to": 0.04}
    document["gen"]["1"] |= {"qmax": math.inf, "qmin": None}
    network = read(json.dumps(document)).network
    assert network.buses.load[1] == 0
    assert (network.generators.qmin[0], network.generators.qmax[0]) == (-np.inf, np.inf)
    drawn = np.array(branch_flows(network, np.ones(3, dtype=complex)))[:, 0]
    assert drawn == pytest.approx([0.01 - 0.02j, 0.03 - 0.04j])


def test_reactive_costs_and_dc_ratings_of_egret():
    document = egret()
    unit = document["elements"]["generator"]["2"]
    unit["q_cost"] = unit["p_cost"] | {"values": {"1": 3}}
    line = {"from_bus": "1", "to_bus": "3", "rating_long_term": 20}
    document["elements"]["dc_branch"] = {"1": line}
    generators = load_case(document).network.generators
    assert [cost(0.1) for cost in generators.reactive_cost[:2]] == pytest.approx([0, 30])
    assert generators.pmin[2:].tolist() == [-0.2, -0.2]


@pytest.mark.parametrize(
    ("make", "table", "change", "message"),
    [
        (powermodels, "gen", {"pmax": "2 MW"}, "gen 1: pmax is '2 MW', not a number"),
        (powermodels, "gen", {"cost": [1, None, 0]}, "gen 1: cost must be a list of numbers"),
        (powermodels, "gen", {"cost": [1, 0]}, "gen 1: cost does not match ncost"),
        (egret, "generator", {"p_cost": {"values": {"1": "x"}}}, "generator 1: cost must be"),
        (powermodels, "load", {"pd": None}, "load 1: pd is missing"),
        (powermodels, "load", {"load_bus": 9}, "cannot be read as PowerModels JSON.*9"),
        (powermodels, "storage", {"status": 1}, "storage are not supported"),
        (powermodels, "switch", {"f_bus": 1, "t_bus": 2, "state": 1}, "closed switches"),
        (powermodels, "nw", {}, "several networks"),
        (egret, "shunt", {"shunt_type": "variable"}, "only the shunt_type 'fixed'"),
        (egret, "generator", {"p_cost": None, "p_fuel": {}}, "fuel curve"),
        (egret, "interface", {}, "interface are not supported"),
    ],
)
def test_what_would_be_lost_is_refused(read, make, table, change, message):
    document = make()
    document.get("elements", document).setdefault(table, {"1": {}})["1"] |= change
    with pytest.raises(InputError, match=message):
        read(json.dumps(document))


def test_a_raw_file_has_no_costs_and_keeps_its_third_winding(tmp_path):
    (path := tmp_path / "grid.raw").write_text(RAW.replace("0 / END", "0\xa0/ END"), "utf-8")
    with pytest.raises(InputError, match="grid.raw: this case has no costs"):
        load_case(path)
    network = load_case(path, costs_needed=False).network
    assert network.buses.load == pytest.approx([0, 0.4 + 0.1j, 0.9 + 0.3j, 0])
    assert network.buses.shunt[2] == pytest.approx(0.02 + 0.05j)
    assert network.branches.impedance == pytest.approx([0.01 + 0.1j, 0.05j, 0.1j, 0.15j])
    assert network.branches.ratio.tolist() == [1, 1.02, 1, 0.98]
    assert network.branches.rate.tolist() == [1.2, 0.5, 0.6, 1.7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RAW.replace("'T',1", "'T',2"), "line 19: .* one of three windings out of service"),
        (RAW[: RAW.index("1,2,3,'1'")], "cut short"),
    ],
    ids=["winding", "cut"],
)
def test_a_raw_file_that_would_be_misread_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_the_extra_is_named_where_it_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "powerio", None)
    with pytest.raises(InputError, match=r"Egret JSON.*minsparse\[formats\]"):
        load_case(egret())
