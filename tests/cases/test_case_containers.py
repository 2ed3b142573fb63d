"""Dictionaries and .mat files."""

import io
from contextlib import suppress

import numpy as np
import pytest
from cases.sample_case import SAMPLE, assert_same_grid, sample_dictionary
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat
from scipy.sparse import csc_array

from minsparse.cases import load_case, matfile
from minsparse.errors import InputError


def saved(variables, **options):
    file = io.BytesIO()
    savemat(file, variables, **options)
    return file.getvalue()


def test_a_dictionary_is_the_same_as_its_file_and_is_left_alone(read):
    case = sample_dictionary()
    assert_same_grid(load_case(case), read(SAMPLE))
    np.testing.assert_equal(case, sample_dictionary())


def test_the_checksum_of_a_dictionary_is_of_its_numbers():
    case = sample_dictionary()
    checksum = load_case(case).sha256
    assert load_case(case | {"baseMVA": 100, "bus": case["bus"].tolist()}).sha256 == checksum
    assert load_case(case | {"baseMVA": 101}).sha256 != checksum


def test_the_habits_of_pandapower(read):
    case = sample_dictionary()
    case["gen"][:, 6] = np.nan
    case |= {"version": 2, "branch": case["branch"].astype(complex), "svc": np.zeros((0, 11))}
    case |= {"internal": {"gen_is": np.ones(2, bool)}}
    assert_same_grid(load_case(case), read(SAMPLE))
    assert_same_grid(read(saved({"mpc": case})), read(SAMPLE))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bus": [[1, 2], [3]]}, "bus must be a matrix of real numbers"),
        ({"gen": np.full((2, 10), 1j)}, "gen must be a matrix of real numbers"),
        ({"gen": np.full((2, 10), np.nan)}, "gen row 1: GEN_STATUS is NaN"),
        ({"gen": np.ones((2, 4))}, "needs at least 10"),
        ({"A": csc_array(np.eye(2))}, "user constraints"),
        ({"branch_g": np.ones(2)}, "branch_g must have one number for each branch"),
        ({"branch_x_asym": np.ones(3)}, "differ by direction"),
        ({"flow_limit": "I"}, "flow_limit must be"),
    ],
)
def test_a_bad_dictionary_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        load_case(sample_dictionary() | change)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("struct", ["mpc", "grid", None])
def test_a_mat_file_is_the_same_as_its_text(read, struct, compressed):
    case = sample_dictionary() | {"bus_name": np.array(["a", "é", "c"], dtype=object)}
    content = saved({struct: case} if struct else case, do_compression=compressed)
    assert_same_grid(read(content), read(SAMPLE))


def test_a_bad_mat_file_is_refused(read, monkeypatch):
    case = sample_dictionary()
    whole = saved({"mpc": case}, do_compression=True)
    monkeypatch.setattr(matfile, "MAX_BYTES", 10_000)
    for content, message in [
        (whole[:-9], "damaged or cut short"),
        (whole[:124] + b"\0\2IM", "save the case with -v7"),
        (saved({"a": case, "b": case}), "several cases: a, b"),
        (saved({"mpc": case | {"A": csc_array(np.eye(2))}}), "user constraints"),
        (saved({"x": np.zeros(2000)}, do_compression=True), "MiB unpacked"),
    ]:
        with pytest.raises(InputError, match=message):
            read(content)


MAT = saved({"mpc": sample_dictionary()})


@settings(max_examples=300)
@given(st.dictionaries(st.integers(128, len(MAT) - 1), st.integers(0, 255), max_size=4))
def test_a_damaged_mat_file_is_refused_or_keeps_its_size(read, damage):
    with suppress(InputError):
        case = read(bytes(damage.get(k, byte) for k, byte in enumerate(MAT)))
        assert 1 <= case.network.bus_count <= 3


OCTAVE_EXTRAS = """\
# name: bus_name
# type: cell
# rows: 2
# columns: 1
# name: <cell-element>
# type: sq_string
# elements: 1
# length: 10
é
# name:

# name: <cell-element>
# type: null_string
# elements: 0

# name: A
# type: sparse matrix
# nnz: 0
# rows: 0
# columns: 0

# name: gencost
"""


def test_the_text_format_of_octave(read, inputs):
    text = (inputs / "octave_savecase.mat").read_text()
    expected = load_case(inputs / "nan_unused.m")
    for saved_as in (text, text.replace("\n", "  \n"), text.replace(" ", "\xa0")):
        assert_same_grid(read(saved_as), expected)
    more = text.replace("# length: 6", "# length: 8").replace("# name: gencost\n", OCTAVE_EXTRAS)
    case = read(more.replace("\n", "\r\n"))
    assert_same_grid(case, expected)
    assert case.fields.by_name["bus_name"].cells[0, 0] == "é\n# name:"
    with pytest.raises(InputError, match="user constraints"):
        read(more.replace("rows: 0\n# columns: 0", "rows: 1\n# columns: 9"))
    with pytest.raises(InputError, match="line 30: bus row 3: PD is NaN"):
        read(text.replace("3 1 80", "3 1 NA"))


@given(st.integers(0, 60), st.sampled_from(["", "7", "# rows: -1", "# length: 99", "# type: cell"]))
def test_a_damaged_octave_file_is_refused_or_the_same(read, inputs, line, replacement):
    lines = (inputs / "octave_savecase.mat").read_text().split("\n")
    lines[line] = replacement
    with suppress(InputError):
        assert read("\n".join(lines)).network.bus_count == 4


def test_a_case_without_costs_says_so_or_loads_with_zero_costs():
    given = sample_dictionary()
    del given["gencost"]
    with pytest.raises(InputError, match="this case has no costs"):
        load_case(given)
    case = load_case(given, costs_needed=False).varied(load_scale=2)
    assert not case.has_costs and "The case has no costs, so they count as zero." in case.notes
    assert [cost(1.0) for cost in case.network.generators.active_cost] == [0, 0]
    assert load_case(sample_dictionary(), costs_needed=False).has_costs
