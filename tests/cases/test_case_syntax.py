"""However a file is written or saved, it gives the same grid or a refusal by line."""

import codecs
import re
from contextlib import suppress

import pytest
from cases.sample_case import SAMPLE, assert_same_grid, edited
from hypothesis import given, settings
from hypothesis import strategies as st

from minsparse.cases import files, load_case, tokens
from minsparse.errors import InputError

ACCENTED = edited(("mpc.bus", "% Réseau d'été\nmpc.bus_name = {'Orléans'};\nmpc.bus"))
SAME_AS_CLEAN = {
    "arithmetic": edited(("40 10", "2*20 (4 + 6)"), ("90 30", "100 - 10 sqrt(900)")),
    "fortran exponent": edited(("0.001", "1d-3")),
    "commas": re.sub(r"(?<=\d) (?=[-\d])", ", ", SAMPLE),
    "continuation": edited(("80 -80", "80 ... Q limits; next]\n -80")),
    "continuation after a digit": edited(("80 -80", "80...\n -80")),
    "nested block comments": edited(("mpc.gen = [", "mpc.gen = [\n%{\n1 2\n %{\n]\n %}\n3\n%}")),
    "comment that starts like a block": edited("%{ not a block"),
    "no semicolons": SAMPLE.replace(";", ""),
    "one line": SAMPLE.replace(";\n", "; ").replace("[\n", "[").rstrip(),
    "names": edited("mpc.bus_name = {'5% ]'; 'it''s }', \"c;\"\n}';"),
    "other struct": SAMPLE.replace("mpc", "grid"),
    "script": SAMPLE.partition("\n")[2],
    "closing end": edited("end"),
    "return": edited("return;", "mpc.baseMVA = 1;"),
    "false condition": edited("on = 0;", "if on", "mpc.baseMVA = 1;", "end"),
    "true condition": edited(("= 100", "= 1"), "if 2 > 1, mpc.baseMVA = 100; end"),
    "constants": edited(("-20 25", "-20 7"), "define_constants;", "mpc.branch(end, ANGMAX) = 25;"),
    "index order": edited(
        ("-20 25", "7 25"), f"[{'~, ' * 17}low] = idx_brch;", "mpc.branch(3, low) = -20;"
    ),
    "mask": edited(("90 30", "9 30"), "k = mpc.bus(:, 2) == 1;", "mpc.bus(k, 3) = 90;"),
    "range": edited(("90 30", "0 0"), "mpc.bus(3, 3:4) = [90 30];"),
    "appended row": edited(("2 0 0 60", "]; extra = [2 0 0 60"), "mpc.gen = [mpc.gen; extra];"),
    "crlf": SAMPLE.replace("\n", "\r\n"),
    "cr": SAMPLE.replace("\n", "\r"),
    "no-break spaces": SAMPLE.replace(" ", "\u00a0"),
    "mark before latin-1": codecs.BOM_UTF8 + ACCENTED.encode("latin-1"),
    **{
        encoding: ACCENTED.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1")
    },
}


@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_form_is_the_same_as_a_clean_file(read, form):
    assert_same_grid(read(SAME_AS_CLEAN[form]), read(SAMPLE))


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("-2^2", -4),
        ("2^-1", 0.5),
        ("2^3^2", 64),
        ("2^-1^2", 0.25),
        ("8/4/2", 1),
        ("1-2-3", -4),
        ("1 - 2", -1),
        ("1- 2", -1),
        ("(1 -2)", -1),
        ("2*-3+1", -5),
        ("6./4", 1.5),
        ("cos(pi)", -1),
    ],
)
def test_cells_follow_matlab_precedence(read, expression, value):
    load = read(edited(("40 10", f"{expression} 10"))).network.buses.load[1]
    assert load == pytest.approx((value + 10j) / 100)


def test_version_1_has_results_where_version_2_has_angle_limits(read):
    text = SAMPLE.replace("mpc.", "").replace("version = '2'", "areas = [1 1]")
    text = text.replace("mpc", "[baseMVA, bus, gen, branch, areas, gencost]")
    limits = r"-\d0 (30|25);"
    assert_same_grid(
        read(re.sub(limits, "12 3 -11 -2;", text)), read(re.sub(limits, "0 0;", SAMPLE))
    )


def test_accents_and_spaces_in_a_path(tmp_path):
    path = tmp_path / "réseau d'été.m"
    path.write_text(edited(("sample", "réseau d'été")), encoding="utf-8")
    assert load_case(str(path)).name == "réseau d'été"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("mpc = scale_load(2, mpc);", "line 22: replacing the struct mpc"),
        ("system('ls');", "line 22: unsupported statement"),
        ("for k = 1:3\nend", "line 22: unsupported statement, starting with 'for'"),
        ("if 0\nx = 1;\nelse\nx = 2;\nend", "line 24: unsupported statement"),
        ("end\nmpc.baseMVA = 1;", "line 23: unsupported statement"),
        ("x = rand(3);", "line 22: 'rand' is neither"),
        ("x = mpc.bus(4, 3);", "line 22: a subscript is not a whole number from 1 to 3"),
        ("mpc.bus(4, 3) = 1;", "line 22: bus row 4: BUS_TYPE is 0"),
        ("mpc.bus(2, 3) = [];", "line 22: only whole rows"),
        ("mpc.bus(4, :) = [];", "line 22: cannot delete outside"),
        ("mpc.bus(9e7, 9e7) = 1;", "line 22: .* limit of 100,000,000 numbers"),
        ("x = zeros(1e6);", "line 22: .* limit of 100,000,000 numbers"),
        ("x = ones(2, 2, 2);", "line 22: these arguments of ones"),
        ("mpc.bus(2, :) = [1 2];", "line 22: cannot assign"),
        ("x = mpc.bus * mpc.bus;", r"line 22: \* of matrices"),
        ("x = [1 2\n", r"line 22: this \[ is never closed"),
        ("%{\nx", "line 22: this %{ is never closed"),
        ("x = " + "(" * 10**5, "line 22: nested deeper than the limit of 32"),
        ("x = " + "[" * 10**5, "line 22: nested deeper"),
        ("x = " + "-" * 10**5, "line 22: nested deeper"),
        ("x = 1:1e300;", "line 22: the file goes past the limit of 100,000,000 numbers"),
        (("40 10", "40,,10"), "line 6: expected a value"),
        (("40 10", "40i 10"), "line 6: unexpected 'i'"),
        (("40 10", "4.0.1 10"), "line 6: unexpected"),
        (("1 3 0 0", "1 3 0"), "line 5: ragged row: it has 12 columns, and others have 13"),
        (("40 10", "...\n40 10 1"), "line 6: ragged row"),
        (("40 10", "NaN 10"), "line 6: bus row 2: PD is NaN"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_refusal_names_file_line_and_cause(read, change, message):
    with pytest.raises(InputError, match=rf"sample\.m, {message}"):
        read(edited(change))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a MATPOWER case"),
        (b"\1\2\0\0" + b"x" * 99, "binary"),
        (b"PK\3\4\0\0" + b"x" * 99, "zip archive"),
        (b"Octave-1-L\0", "Octave's binary format.*-v7"),
        (" 0,   100.00   / a grid\ntitle\n\n1,'A', 230.0,3\n", "PSS/E RAW.*32 to 35.*psse2mpc"),
        ('{\n "bus": {"1": {}},\n "per_unit": tru}', "line 3: this JSON is damaged"),
        ('{"name": "grid"}', "JSON, but of no grid"),
        ('{"network": {}, "time_series_input": {}}', "Grid Optimization Competition"),
        ('<?xml version="1.0"?>\n<iidm:network id="a">', "XIIDM.*powerio.emit"),
        ('<?xml version="1.0"?>\n<rdf:RDF>', "CGMES"),
        ("DATA (Bus, [BusNum, BusName])\n{\n1 'a'\n}", "PowerWorld"),
        (" 08/19/93 A GRID 100.0\nBUS DATA FOLLOWS  3 ITEMS\n", "IEEE Common Data Format"),
        ("clear\nNew Circuit.feeder basekv=12", "OpenDSS"),
        ("name,v_nom,x\na,110,0\n", "PyPSA"),
        (b"\x89HDF\r\n\x1a\n\0", "PyPSA"),
        ("bus,pd,qd\n1,2,3\n", "this is CSV"),
        (b"\x80\x04\x95\0", "pickle"),
        ("<!DOCTYPE html>\n<html>", "web page.*raw file"),
        ("version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (
            '"""A grid."""\nfrom numpy import array\n\ndef grid():\n  ppc = {}',
            "PYPOWER .py.*savemat",
        ),
    ],
)
def test_other_kinds_of_file_are_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_file_past_the_size_limit_is_refused(tmp_path):
    with (tmp_path / "huge.m").open("wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 256 MiB"):
        load_case(tmp_path / "huge.m")


def test_a_file_past_the_token_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(tokens, "MAX_TOKENS", 1000)
    with pytest.raises(InputError, match="limit of 1,000 tokens"):
        read(edited("x = [" + "1;" * 1000 + "];"))


WORDS = re.findall(r"[\w.]+|.|\n", SAMPLE)
PIECES = [*"[]{}()';,:=%-*/^\n", "", "...", "Inf", "-Inf", "NaN", "0", "4", "1e308", "1e-320"]
PIECES += ["end", "if ", "mpc.bus", "[]", "'a'", "%{\n", "zeros(", "size(", "(end+1,:)"]


@settings(max_examples=400)
@given(st.dictionaries(st.integers(0, len(WORDS) - 1), st.sampled_from(PIECES), max_size=3))
def test_a_damaged_file_is_refused_or_gives_a_sound_network(read, damage):
    with suppress(InputError):
        network = read("".join(damage.get(k, word) for k, word in enumerate(WORDS))).network
        assert (network.buses.vmin <= network.buses.vmax).all()
        assert (network.generators.pmin <= network.generators.pmax).all()
        assert (abs(1 / network.branches.impedance) < float("inf")).all()
        assert (abs(network.buses.load) < float("inf")).all()


THIRD_GENERATOR = [
    ("150 0;\n", "150 0;\n3 0 0 9 -9 1 100 1 20 0;\n"),
    ("25 0 0 0 0;\n", "25 0 0 0 0;\n2 0 0 2 5 0 0 0 0 0;\n"),
]


@pytest.mark.parametrize(
    "statements",
    [
        "mpc.gen(end+1,:) = [3 0 0 9 -9 1 100 1 20 0]; mpc.gencost(end+1,1:5) = [2 0 0 2 5];",
        "n = size(mpc.gen, 1) + 1; mpc.gen(n, :) = [3 zeros(1, 2) 9 -9 ones(1) 100 1 20 0];\n"
        "mpc.gencost = [mpc.gencost; 2 0 0 2 5 zeros(1, size(mpc.gencost, 2) - 5)];",
        "mpc.gen = [mpc.gen; repmat([3 0 0 9 -9 1 100 1 20 0], length([7 8]), 1)];\n"
        "mpc.gencost(3:4, :) = zeros(size(mpc.gencost)); mpc.gencost(4, [1 4 5]) = [2 2 5];\n"
        "mpc.gen(3, :) = []; mpc.gencost(mpc.gencost(:, 1) == 0, :) = [];\n"
        "mpc.genfuel = {'a'; 'b'; 'c'; 'd'}; mpc.genfuel(3, :) = [];\n"
        "mpc.gen(:, 11:21) = NaN(3, 11); mpc.gen(:, 21) = [];",
    ],
)
def test_matrices_grow_and_shrink(read, statements):
    assert_same_grid(read(edited(statements)), read(edited(*THIRD_GENERATOR)))


def test_a_new_field_can_be_filled_by_rows(read):
    row = "[1 3 1 0 0 0 0 1 1 0 20 -5 5 -5 5 1 0.01]"
    assert_same_grid(
        read(edited(f"mpc.dcline(1, :) = {row};")), read(edited(f"mpc.dcline = {row};"))
    )


def test_rows_keep_their_lines_when_others_are_deleted(read):
    with pytest.raises(InputError, match="line 16: branch row 2: RATE_A is -130"):
        read(edited(("130", "-130"), "mpc.branch(1, :) = [];"))


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.gen(2, 8) = false;",
        "mpc.gen(:, 8) = [true; ~true];",
        "mpc.gen([false true], 8) = 0;",
        "off = false(2, 1); off(2, 1) = true; mpc.gen(off, 8) = 0;",
        "if true, mpc.gen(~(mpc.gen(:, 1) == 1), 8) = 0; end",
    ],
)
def test_true_and_false_are_numbers_and_masks(read, statement):
    case = read(edited("mpc.basic_network = true;", statement))
    assert case.network.generators.row.tolist() == [1]
