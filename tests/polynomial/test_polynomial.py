"""The public polynomial API, on textbook problems with known optima."""

import math
import re
from fractions import Fraction
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pytest

from minsparse import InputError
from minsparse.polynomial import minimize, variables

x, y = variables("x y", -5, 5)
u, v = variables("u v")
a, b, c, d = variables("a b c d", 1, 5)
p, q = variables("p q", -2, 2)

GOLDSTEIN_PRICE = (
    1 + (p + q + 1) ** 2 * (19 - 14 * p + 3 * p**2 - 14 * q + 6 * p * q + 3 * q**2)
) * (30 + (2 * p - 3 * q) ** 2 * (18 - 32 * p + 12 * p**2 + 48 * q - 36 * p * q + 27 * q**2))
CAMEL = 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4
CONCAVE = [-((u - 1) ** 2), -((u - v) ** 2), -((v - 3) ** 2)]

# The arguments, the order, the minimum, and the minimiser if there is only one.
TEXTBOOK = {
    "circle": ((u + v, [], [u**2 + v**2 - 1]), 1, -math.sqrt(2), [-math.sqrt(0.5)] * 2),
    "line": ((u**2 + v**2, [], [u + v - 1]), 1, 0.5, [0.5, 0.5]),
    "Rosenbrock": ((100 * (q - p**2) ** 2 + (1 - p) ** 2,), 2, 0, [1, 1]),
    "Goldstein-Price": ((GOLDSTEIN_PRICE,), 4, 3, [0, -1]),
    "Hock-Schittkowski 71": (
        (a * d * (a + b + c) + c, [a * b * c * d - 25], [a**2 + b**2 + c**2 + d**2 - 40]),
        3,
        17.0140173,
        [1, 4.743, 3.82115, 1.37941],
    ),
    "six-hump camel": ((CAMEL,), 3, -1.03162845, None),
    "Himmelblau": (((x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2,), 2, 0, None),
    "Motzkin": ((p**4 * q**2 + p**2 * q**4 - 3 * p**2 * q**2 + 1,), 4, 0, None),
    "Lasserre": ((sum(CONCAVE), [1 + term for term in CONCAVE]), 2, -2, None),
}


@pytest.mark.parametrize("name", TEXTBOOK)
def test_textbook_optima(name):
    problem, order, minimum, minimiser = TEXTBOOK[name]
    found = minimize(*problem, order=order)
    assert found.status == "optimal"
    assert minimum - 1e-4 < found.lower_bound <= minimum
    assert found.upper_bound == problem[0](found.point) == pytest.approx(minimum, abs=1e-6)
    assert found.rank_one == (minimiser is not None)
    if minimiser:
        assert list(found.point.values()) == pytest.approx(minimiser, abs=1e-3)


def test_a_higher_order_closes_the_gap_of_max_cut_on_a_pentagon():
    sides = variables("s0 s1 s2 s3 s4")
    cut = sum((1 - sides[k] * sides[k - 1]) / 2 for k in range(5))
    first, second = (minimize(-cut, [], [s**2 - 1 for s in sides], order=r) for r in (1, 2))
    assert first.status == "bound"
    assert first.lower_bound == pytest.approx(-2.5 * (1 + math.cos(math.pi / 5)), abs=1e-5)
    assert second.status == "optimal" and -4.00001 < second.lower_bound <= -4


def test_default_sets_follow_a_chain():
    chain = variables([f"x{k}" for k in range(30)], -2, 2)
    found = minimize(sum(100 * (t - s**2) ** 2 + (1 - s) ** 2 for s, t in pairwise(chain)))
    assert (found.status, found.order, list(map(len, found.sets))) == ("optimal", 2, [2] * 29)


def test_own_sets_decide_the_strength():
    r, s, t = variables("r s t")
    triangle = (r * s + s * t + t * r, [], [r**2 - 1, s**2 - 1, t**2 - 1])
    pairs = minimize(*triangle, sets=[[r, s], [s, t], [t, r]], order=2)
    whole = minimize(*triangle, sets=[[r, s, t]], order=2)
    assert pairs.sets == [("r", "s"), ("s", "t"), ("r", "t")]
    assert (pairs.lower_bound, whole.lower_bound) == pytest.approx((-3, -1), abs=1e-5)


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_other_solvers_give_a_checked_bound(solver):
    found = minimize(p + q, [1 - p**2 - q**2], solver=solver)
    assert -math.sqrt(2) - 1e-3 < found.lower_bound <= -math.sqrt(2)


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("time_limit", [None, 0])
def test_the_bound_is_below_every_feasible_point(seed, time_limit):
    rng = np.random.default_rng(seed)
    cost = sum(rng.normal() * p**i * q**j for i in range(5) for j in range(5 - i))
    limit = 1 + rng.normal() * p * q - abs(rng.normal()) * p**2 + rng.normal() * q
    found = minimize(cost, [limit], time_limit=time_limit)
    grid = [{"p": s / 2, "q": t / 2} for s, t in product(range(-4, 5), repeat=2)]
    assert -math.inf < found.lower_bound <= min(cost(at) for at in grid if limit(at) >= 0)
    assert limit(found.point) > -1e-8 and max(map(abs, found.point.values())) <= 2


def test_infeasible_unbounded_and_fixed_problems():
    infeasible, unbounded = minimize(p, [p * q - 5]), minimize(u + v)
    assert (infeasible.status, infeasible.lower_bound) == ("infeasible", math.inf)
    assert infeasible.point is None and not infeasible.rank_one
    assert (unbounded.status, unbounded.lower_bound) == ("no bound", -math.inf)
    assert minimize(p * variables("one", 1, 1)[0]).point == pytest.approx({"one": 1, "p": -2})
    assert minimize(p, [], [p + q - 1, p + q - 2]).point is None


def test_arithmetic_is_exact():
    assert repr((u + 1e16) + 1 - 1e16 - u) == "1"
    assert (
        repr(3 * (u / 3) - Fraction(1, 2) * v**2 + np.float64(2) * u * v) == "2*u*v - 0.5*v**2 + u"
    )
    assert (repr(u - u), repr(1 - u), ((u + v) ** 3).degree) == ("0", "-u + 1", 3)
    assert ((u - 1) ** 2)({"u": 1 + 2**-40}) == 2**-80


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: minimize(x, [x * y], sets=[[x], [y]]), r"no set holds inequalities\[0\].* x, y"),
        (lambda: minimize(x, [], [x + y], sets=[[x], [y]]), r"no set holds equalities\[0\]"),
        (lambda: minimize(x * y, sets=[]), "no set holds a term of the objective"),
        (lambda: minimize(x, [1, x**3], order=1), r"inequalities\[1\] has degree 3.* order 2"),
        (lambda: minimize(x, sets=[[2 * x]]), "not a variable"),
        (lambda: minimize(x, sets=[[x, y]]), "not in the problem"),
        (lambda: minimize(x, sets=[x]), "must be a list"),
        (lambda: minimize(x, x), "must be a list"),
        (lambda: minimize(x, [], [1 == 1]), "not a polynomial"),
        (lambda: minimize(x, [x - x - 1]), "never holds"),
        (lambda: minimize(3), "no variable"),
        (lambda: minimize(x + variables("x")[0]), "both named x"),
        (lambda: minimize(1e200 * x), "out of range"),
        (lambda: minimize(x, order=1.5), "order must be"),
        (lambda: minimize(x, time_limit=-1), "time_limit must be"),
        (lambda: minimize(x, solver="other"), "solver must be"),
        (lambda: minimize(a * b * c * d * x * y, order=20), "too large"),
        (lambda: x**-1, "exponent"),
        (lambda: x * math.nan, "finite"),
        (lambda: x({"y": 1}), "no value for x"),
        (lambda: variables("x", 2, 1), "above its upper"),
        (lambda: variables("x x"), "twice"),
        (lambda: variables(3), "need names"),
    ],
)
def test_bad_input_is_named(call, reason):
    with pytest.raises(InputError, match=reason):
        call()


def test_the_manual_s_examples_run_and_their_asserts_hold():
    page = (Path(__file__).parents[2] / "docs" / "polynomials.md").read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert examples
    exec("\n".join(examples), {})
