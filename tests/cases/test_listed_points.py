"""Points as lists of voltages and outputs, in CSV and JSON."""

import json
import math

import numpy as np
import pytest
from cases.sample_case import SAMPLE, edited, sample_dictionary

import minsparse
from minsparse.cases.points import read_point
from minsparse.errors import InputError

VM, VA, PG, QG = [1.05, 1.02, 0.98], [0, -2, -5], [80, 55.5], [20, -3]
RADIANS = [math.radians(angle) for angle in VA]
BUSES = "bus,vm,va\n1,1.05,0\n2,1.02,-2\n3,0.98,-5\n"
TWO_AT_BUS_1 = edited(("\t2 0 0 60", "\t1 0 0 60"))


@pytest.fixture
def point(read, tmp_path):
    def load(content, case=SAMPLE):
        text = content if isinstance(content, str) else json.dumps(content)
        (tmp_path / "point").write_text(text, encoding="utf-8-sig")
        return read_point(tmp_path / "point", read(case))

    return load


@pytest.mark.parametrize(
    "content",
    [
        "bus,vm,va,pg,qg\n3,0.98,-5,0,0\n2,1.02,-2,55.5,-3\n1,1.05,0,80,20",
        "# VM;Va (deg);Pg [MW];Qg [MVAr]\n1,05;0;80;20\n1,02;-2;55,5;-3\n0,98;-5",
        ",vm_pu,va_degree,pg_pu,qg_pu\n0,1.05,10,0.8,0.2\n1,1.02,8,0.555,-0.03\n2,0.98,5,,",
        f"{BUSES}gen,pg,qg\n-,p.u.,MVAr\n1,0.8,20\n2,0.555,-3",
        f"{BUSES}\nGenerators\ngen,bus,p_mw,q_mvar\n2,2,55.5,-3\n1,1,80,20",
        "kind,bus,gen,vm,va,pg,qg\nb,1,,1.05,0\nb,2,,1.02,-2\nb,3,,0.98,-5\n"
        "g,,1,,,80,20\ng,,2,,,55.5,-3",
        {"vm": VM, "va": VA, "pg": PG, "qg": QG},
        {"bus": [3, 2, 1], "Vm": VM[::-1], "va_rad": RADIANS[::-1], "Pg": PG, "Qg": QG},
        {
            "buses": [{"bus": k + 1, "vm": VM[k], "va": VA[k]} for k in range(3)],
            "generators": [{"bus": k + 1, "p_mw": PG[k], "q_mvar": QG[k]} for k in (1, 0)],
        },
        {
            "solution": {
                "per_unit": True,
                "bus": {k + 1: {"vm": VM[k], "va": RADIANS[k]} for k in (2, 0, 1)},
                "gen": {k + 1: {"pg": PG[k] / 100, "qg": QG[k] / 100} for k in (1, 0)},
                "branch": {},
            }
        },
    ],
)
def test_every_form_is_the_same_point(point, content):
    found = point(content)
    assert found.voltage == pytest.approx(VM * np.exp(1j * np.array(RADIANS)))
    assert found.power == pytest.approx([0.8 + 0.2j, 0.555 - 0.03j]) and not found.notes


@pytest.mark.parametrize(
    "content",
    [
        f"{BUSES}gen,pg,qg\n1,80,20",
        f"{BUSES}pg,qg,status\n80,20,True\n5,5,False",
        edited(("1 100 1 150 0", "1 100 0 150 0"), "mpc.gen(1, 2:3) = [80 20];"),
        edited("mpc.gen(1, 2:3) = [80 20]; mpc.gen(2, 8) = 0; mpc.gen = mpc.gen([2 1], :);"),
    ],
)
def test_a_unit_that_is_switched_off_gets_a_note(point, content):
    found = point(content)
    assert found.power.tolist() == [0.8 + 0.2j, 0]
    assert found.notes[0].startswith("The point switches off") and "gen row 2." in found.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2", "no header names the columns vm and va"),
        ("<html>", "this is a web page"),
        (BUSES, "it has no outputs"),
        (f"{BUSES}3,1,0\npg,qg\n1,1\n1,1", "line 5: bus 3 is listed twice"),
        (f"{BUSES}7,1,0\npg,qg\n1,1\n1,1", "line 5: sample has no bus 7"),
        (f"{BUSES}pg,qg\n1,x", "line 6: qg must be a number, not 'x'"),
        (f"{BUSES}pg,qg\n1", "line 6: qg is missing or NaN"),
        (
            f"{BUSES}bus,pg,qg\n1,80,20",
            "line 6: the point has 1 outputs at bus 1, and sample has 2",
        ),
        (f"{BUSES}gen,bus,pg,qg\n2,2,80,20", "line 6: gen row 2 is at bus 1"),
        ({"vm": VM, "va": VA[:2], "pg": PG, "qg": QG}, "vm and va must list the same"),
        ({"vm": VM[:2], "va": VA[:2], "pg": PG, "qg": QG}, "2 voltages and no bus numbers"),
    ],
)
def test_a_fault_is_named(point, content, message):
    with pytest.raises(InputError, match=message):
        point(content, TWO_AT_BUS_1)


def test_the_tables_of_a_result_are_a_point_and_other_units_are_noticed(point):
    dc = "mpc.dcline = [1 3 1 0 0 0 0 1 1 5 20 -5 5 -5 5 1 0.01];"
    grid = sample_dictionary() | {
        "dcline": [[1, 3, 1, 0, 0, 0, 0, 1, 1, 5, 20, -5, 5, -5, 5, 1, 0.01]]
    }
    result = minsparse.solve(grid, threads=1)
    voltages, dispatch = result.voltages, result.dispatch
    again = minsparse.solve(grid, point={"voltages": voltages, "dispatch": dispatch}, threads=1)
    assert again.point["feasible"] and again.point["cost"] == pytest.approx(result.upper_bound)
    without_terminals = point(voltages.to_csv() + dispatch.drop(index=0).to_csv(), edited(dc))
    assert 100 * without_terminals.power.real == pytest.approx(dispatch.p_mw, abs=1e-5)
    in_radians = {"vm": voltages.magnitude.values, "va": np.radians(voltages.angle_degrees.values)}
    misread = minsparse.solve(grid, point={"bus": in_radians, "gen": dispatch}, threads=1)
    assert not misread.point["feasible"] and "name them va_rad" in misread.notes[-1]
