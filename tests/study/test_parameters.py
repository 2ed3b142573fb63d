import pytest
from papermill.translators import translate_parameters

from minsparse import InputError
from minsparse.study.parameters import PROFILES, check


@pytest.mark.parametrize(
    ("kind", "given", "expected"),
    [
        (PROFILES, "quick", "quick"),
        (float, "1e-8", 1e-8),
        (float, 3, 3),
        (str, "1e-8", "1e-8"),
        (int | None, "none", None),
        (int | None, 12, 12),
        (list[str], "[case14_ieee, case5_pjm]", ["case14_ieee", "case5_pjm"]),
        (list[int], "[6, 12]", [6, 12]),
    ],
)
def test_a_value_is_read_as_its_kind(kind, given, expected):
    namespace = {"value": given}
    check(namespace, value=kind)
    assert namespace == {"value": expected}


@pytest.mark.parametrize(
    ("kind", "given"),
    [
        (PROFILES, "quik"),
        ((1, 2), True),
        (int, True),
        (int, 1.5),
        (int | None, "twelve"),
        (float, "nan"),
        (bool, "no"),
        (str, 3),
        (list[int], "[1, a]"),
        (list[str], "[a"),
        (list[str], "abc"),
    ],
)
def test_an_ill_typed_value_is_refused(kind, given):
    with pytest.raises(InputError, match="parameter value must be"):
        check({"value": given}, value=kind)


def test_only_what_papermill_injected_can_be_unknown():
    namespace = {"cap": 12, "table": [], "_ih": ["", "cap = 12", "table = []"]}
    check(namespace, cap=int)
    namespace["_ih"].append(translate_parameters("python3", "python", {"kap": 6}))
    with pytest.raises(InputError, match="unknown parameter kap: this notebook takes cap"):
        check(namespace, cap=int)


def test_a_missing_parameter_is_refused():
    with pytest.raises(InputError, match="cap is not set"):
        check({}, cap=int)
