"""Sums, comparisons and how polynomials are shown."""

import copy
import doctest
import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from minsparse import InputError, polynomial
from minsparse.polynomial import Constraint, Minimum, minimize, variables
from minsparse.polynomial.expression import Variable, terms_of

x, y = variables("x y", -2, 2)


@given(st.lists(st.tuples(st.integers(0, 99), st.integers(0, 99), st.booleans(), st.booleans())))
def test_sums_that_share_their_parts_keep_their_values(steps):
    made = [(x, 3), (y, 5), (x * y + 1, 16)]
    for j, k, subtract, read in steps:
        (p, a), (q, b) = made[j % len(made)], made[k % len(made)]
        made.append((p - q, a - b) if subtract else (p + q, a + b))
        assert not read or made[-1][0].degree <= 2
    assert all(p({"x": 3, "y": 5}) == value for p, value in reversed(made))


@pytest.mark.parametrize("step", [lambda s, t: s + t, lambda s, t: t + s, lambda s, t: s - t])
def test_a_long_sum_touches_each_term_a_few_times(step, monkeypatch):
    terms, total, hashed = variables([f"x{k}" for k in range(2000)]), 0, []
    monkeypatch.setattr(Variable, "__hash__", lambda v: hashed.append(v) or hash(v.name))
    for term in terms:
        total = step(total, term)
    assert len(terms_of(total)) == 2000 < len(hashed) < 20 * 2000


def test_a_long_sum_can_be_copied_and_pickled():
    terms = variables([f"x{k}" for k in range(3000)])
    assert copy.deepcopy(sum(terms)) == pickle.loads(pickle.dumps(sum(terms))) == sum(terms)


def test_comparisons_give_constraints_from_either_side():
    for made in (x + y <= 3, 3 >= x + y, np.float64(3) >= x + y, Fraction(2) - y >= x - 1):
        assert isinstance(made, Constraint) and made.slack == 3 - x - y
    assert list(map(repr, [x >= -0.5, x * y == 1, x <= y])) == [
        "x >= -0.5",
        "x*y == 1",
        "x - y <= 0",
    ]
    with pytest.raises(InputError, match="two constraints"):
        minimize(x, [0 <= x <= 1])


def test_polynomials_stay_usable_in_lists_dictionaries_and_arrays():
    assert [x, y].index(y) == 1 and x not in [y, None, "x", 1.0] and {x: 1, y: 2}[y] == 2
    assert x != y and x != np.inf and x != np.nan
    assert list(np.array([1.0, 2.0]) * x - y) == [x - y, 2 * x - y]
    assert list(y - np.array([x, 1])) == [y - x, y - 1]


def test_minimize_takes_constraints_in_either_list():
    for found in (minimize(x + y, [x >= 0.5], [x == y]), minimize(x + y, [x >= 0.5, x == y])):
        assert found.status == "optimal" and found.lower_bound == pytest.approx(1, abs=1e-5)


def test_latex_typesets_the_mathematics_and_keeps_names_as_text():
    x1, odd = variables(["x12", "p_from[1] $\\input{a}^%\n"])
    assert (2e-7 * x1**2 - y >= -3)._repr_latex_() == r"$2 \cdot 10^{-7}\,x_{12}^{2} - y \ge -3$"
    assert odd._repr_latex_() == r"$\mathrm{p\_from[1]\ \${\backslash}input\{a\}{\wedge}\%\ }$"
    long = sum(variables([f"x{k}" for k in range(500)]))._repr_latex_()
    assert "500 terms in all" in long and len(long) < 500


def test_a_minimum_is_shown_with_its_bounds_rounded_outwards():
    point = {"a$": 0.5} | {f"x{k}": 1e-9 for k in range(9)}
    found = Minimum("bound", 2 / 3, 4 / 3, point, 0.0, 2, [tuple(point)])
    assert repr(found).splitlines()[:3] == [
        "status       bound",
        "lower bound  0.6666666666 (certified)",
        "upper bound  1.333333334 (feasible)",
    ]
    assert "... (10 in all)" in repr(found) and "order 2, rank one" in repr(found)
    assert r"0.6666666666 \le \min \le 1.333333334" in found._repr_latex_()
    assert r"\mathrm{a\$} = 0.5,\; x_{0} = 1 \cdot 10^{-9}" in found._repr_latex_()
    nothing = Minimum("no bound", -np.inf, np.inf, None, None, 1, [("u",)])
    assert (
        "none found" in repr(nothing) and r"-\infty \le \min \le \infty" in nothing._repr_latex_()
    )


@pytest.mark.parametrize("name", polynomial.__all__)
def test_a_public_name_has_parameters_and_examples_that_run(name):
    public, runner = getattr(polynomial, name), doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(public):
        runner.run(test)
    assert "Parameters" in public.__doc__ and runner.tries and not runner.failures
