"""Other loads and another meaning of the ratings, and replaying them from a certificate."""

import json
import pickle

import numpy as np
import pytest
from cases.sample_case import SAMPLE, assert_same_grid, edited, sample_dictionary
from hypothesis import given
from hypothesis import strategies as st

from minsparse.cases import load_case
from minsparse.errors import InputError

CASE = load_case(sample_dictionary())
POWER = st.floats(-500, 500)
STEP = st.fixed_dictionaries(
    {},
    optional={
        "load_scale": st.floats(0, 3),
        "flow_limit": st.sampled_from(["power", "current", None]),
        "loads": st.lists(st.tuples(st.integers(1, 3), POWER, POWER), unique_by=lambda row: row[0]),
    },
)


def test_loads_are_replaced_and_then_scaled(read):
    varied = CASE.varied(2, loads=np.array([[3, 7, -1]]))
    assert_same_grid(varied, read(edited(("40 10", "80 20"), ("90 30", "14 -2"))))
    assert varied.notes == ("Load replaced: bus 3.", "Every load is multiplied by 2.")
    assert_same_grid(CASE, read(SAMPLE))


def test_no_change_is_recorded_as_none():
    assert load_case(CASE) is CASE.varied(1, "power", [])
    back = CASE.varied(2, "current").varied(0.5, "power")
    assert (back.changes, back.notes) == ({}, ())


@given(st.lists(STEP, max_size=3))
def test_any_chain_of_changes_is_replayed_exactly(steps):
    case, load, current = CASE, CASE.network.buses.load.copy(), False
    for step in steps:
        case = pickle.loads(pickle.dumps(case.varied(**step)))
        for bus, p, q in step.get("loads", ()):
            load[bus - 1] = (p + 1j * q) / 100
        load *= step.get("load_scale", 1)
        current = {"power": False, "current": True, None: current}[step.get("flow_limit")]
    assert case.network.buses.load == pytest.approx(load)
    assert case.network.limits_current == current
    replayed = CASE.varied(**json.loads(json.dumps(case.changes)))
    assert replayed.network.fingerprint() == case.network.fingerprint()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        *(
            ({"load_scale": x}, "load_scale must be")
            for x in (-1, np.nan, "2", True, 10**400, None)
        ),
        ({"load_scale": 1e30}, "PD is 4e\\+31"),
        ({"flow_limit": ["current"]}, "flow_limit must be"),
        ({"loads": 3}, "rows of bus number"),
        ({"loads": {"1": [2, 3]}}, "not two or three finite numbers"),
        ({"loads": [[1, np.inf, 0]]}, "not two or three finite numbers"),
        ({"loads": [[1, 0, 0], [1.5, 0, 0]]}, "row 2: dictionary has no bus 1.5"),
        ({"loads": [[1, 0, 0], [1, 2, 0]]}, "bus 1 is listed twice"),
    ],
)
def test_bad_changes_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        CASE.varied(**changes)


def test_a_load_without_mvar_keeps_its_reactive_part():
    case = load_case(sample_dictionary())
    assert case.varied(loads=[(3, 50)]).network.buses.load[2] == pytest.approx(0.5 + 0.3j)
    twice = case.varied(2, loads=[(3, 1, 7)]).varied(loads=[(3, 50), (2, 5)])
    assert twice.network.buses.load == pytest.approx([0, 0.05 + 0.2j, 0.5 + 0.14j])
