import csv

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from minsparse import InputError
from minsparse.campaign.batch import batch
from minsparse.campaign.scenarios import Scenario, read_scenarios

HEADER = "scenario,bus,pd,qd\n"
TITLED = "Loads, 2030\n\nqd\tnote\tpd\tbus\tscenario\n-3,25\tx\t1\xa0234,5\t2\tété\n0\t\t7\t3\tété"
MEANT = [Scenario("été", ((2, 1234.5, -3.25), (3, 7.0, 0.0)))]


@pytest.mark.parametrize(
    "content",
    [
        f"{HEADER}été,2,1234.5,-3.25\nété,3,7,0".encode(),
        f'{HEADER}été,3.0,7,0\r\n,,,\r\n"été",2,"1,234.50",(3.25)\r\n'.encode("utf-8-sig"),
        b"sep=;\nScenario;Bus;Pd (MW);Qd [MVAr];;\n\xe9t\xe9;2;1.234,5;-3,25;;\n\xe9t\xe9;3;7;0",
        TITLED.encode("utf-16"),
        " scenario , bus , pd , qd \r été , 2 , 1.2345E+03 , −3.25 \r été , 3 , +7 , .0".encode(),
    ],
    ids=["plain", "quoted", "semicolons", "unicode text", "spaces"],
)
def test_every_form_reads_the_same(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    assert read_scenarios(tmp_path / "a.csv").scenarios == MEANT


@settings(max_examples=40)
@given(st.floats(-1e6, 1e6), st.sampled_from(",;\t"), st.sampled_from(".,"))
def test_a_number_keeps_every_bit(tmp_path_factory, value, delimiter, mark):
    path = tmp_path_factory.mktemp("scenarios") / "a.csv"
    rows = [HEADER.strip().split(","), ["a", 1, repr(value).replace(".", mark), f"0{mark}5"]]
    with path.open("w", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)
    assert read_scenarios(path).scenarios[0].loads == ((1, value, 0.5),)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1: expected a header"),
        ("scenario,bus,pd (kW),qd\na,1,2,3", "in MW and MVAr"),
        ("scenario,bus,pd,qd,pd\na,1,2,3,4", "one column pd"),
        ("PK\x03\x04", "save the sheet as CSV"),
        ('[{"scenario": "a", "bus": 1, "pd": 2}]', "this is JSON. Give a CSV"),
        ("PAR1", "this is a Parquet file"),
        ("scenario,bus,pd,q_kvar\na,1,2,3", "'q_kvar' would not be read"),
        ("scenario bus pd (kW)\na 1 2", "line 2: with spaces between cells"),
        (HEADER, "no row"),
        (f"{HEADER},,MW,MVAr\na,1,2,3\nTotal,1,2,3", "line 4: delete this row of totals"),
        (f"{HEADER}a,1,2,3\n\na,1,4,5", "line 4: bus 1 is listed twice"),
        (f"{HEADER}a,1.5,2,3", "line 2: bus must be a bus number"),
        (f"{HEADER}a,1,nan,3", "line 2: pd must be a number"),
        (f"{HEADER}a,1,2", "line 2: qd must be a number"),
        (f"{HEADER},1,2,3", "line 2: the scenario has no name"),
        (f"{HEADER}a,1,2,5,3,5", "line 2: more cells"),
        (f'{HEADER}a,1,"1,234",3', "line 2: 1,234 may mean 1234 or 1.234"),
        ("scenario;bus;pd;qd\na;1;2,5;3.5", "line 2: qd must be a number such as 21,7"),
        (f"{HEADER}a,1,2,3\nb,99,2,3", "line 3: case3_lmbd has no bus 99"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        batch("case3_lmbd", scenarios=tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("text", "loads"),
    [
        ("scenario,BUS_I,p_mw,q_mvar\n1,2,30,4", (2, 30, 4)),
        ("# scenario,bus,pd,qd\n# winter\n1,2,30,4", (2, 30, 4)),
        ("# scenario bus pd qd\n1.000000000000000000e+00 2.0e+00  3.0e+01 4.0e+00\n", (2, 30, 4)),
        ("Scenario;Bus;P [MW];quarter\n1;2;30;4", (2, 30)),
    ],
)
def test_other_headers(tmp_path, text, loads):
    (tmp_path / "a.csv").write_text(text)
    assert read_scenarios(tmp_path / "a.csv").scenarios == [Scenario("1", (loads,))]
