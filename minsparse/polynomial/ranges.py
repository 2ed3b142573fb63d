"""The ranges that constraints give the variables. Floats only suggest: fractions prove."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from scipy import optimize

from minsparse.polynomial.expression import (
    LARGEST_BOUND,
    Monomial,
    Polynomial,
    Variable,
    terms_of,
    variables_in,
)

Number = Fraction | float  # a float is infinite
Range = tuple[Number, Number]
Ranges = dict[Variable, Range]

NARROWINGS = 12  # of one variable, after which its constraints are not revisited
LARGEST_SYSTEM = 40  # variables in an exact elimination


def implied_ranges(
    variables: list[Variable], nonnegative: list[Polynomial]
) -> list[tuple[float, float]] | None:
    """Ranges that hold every feasible point, or None if there is no such point."""
    ranges: Ranges = {v: (_number(v.lower), _number(v.upper)) for v in variables}
    constraints = nonnegative + [axis for g in nonnegative for axis in _ellipsoid_axes(g)]
    if not _propagate(ranges, constraints):
        return None
    sides = list(_polytope_sides(ranges, [g for g in constraints if g.degree == 1]))
    if sides and not _propagate(ranges, sides + constraints):
        return None
    return [(float(low), float(high)) for low, high in ranges.values()]


def _propagate(ranges: Ranges, constraints: list[Polynomial]) -> bool:
    """Narrow each variable by each constraint, given the others' ranges. False if one empties."""
    using, narrowed = defaultdict(list), Counter[Variable]()
    for k, constraint in enumerate(constraints):
        for variable in variables_in(constraint):
            using[variable].append(k)
    waiting = deque(range(len(constraints)))
    listed = set(waiting)
    while waiting:
        listed.remove(k := waiting.popleft())
        for variable, (low, high) in list(_limits(constraints[k], ranges)):
            before = ranges[variable]
            ranges[variable] = after = max(before[0], low), min(before[1], high)
            if after[0] > after[1]:
                return False
            narrowed[variable] += after != before
            newly_finite = list(map(math.isinf, after)) != list(map(math.isinf, before))
            if newly_finite or (after != before and narrowed[variable] <= NARROWINGS):
                waiting += [other for other in using[variable] if other not in listed]
                listed.update(using[variable])
    return True


def _limits(constraint: Polynomial, ranges: Ranges) -> Iterator[tuple[Variable, Range]]:
    """Read the constraint as a polynomial in each variable, whose coefficients have ranges."""
    terms = terms_of(constraint)
    # The terms in one variable are bounded together, as a ball off the origin needs.
    pieces: dict[frozenset[Variable], dict[Monomial, Fraction]] = defaultdict(dict)
    for monomial, c in terms.items():
        pieces[frozenset(monomial)][monomial] = c
    tops = {support: _top(support, own, ranges) for support, own in pieces.items()}
    finite = sum(top for top in tops.values() if top < math.inf)
    endless = sum(top == math.inf for top in tops.values())
    holding = defaultdict(list)
    for support in pieces:
        for variable in support:
            holding[variable].append(support)
    for variable, supports in holding.items():
        if endless > sum(tops[support] == math.inf for support in supports):
            continue
        rest = finite - sum(tops[support] for support in supports if tops[support] < math.inf)
        ends = []
        for sign in (-1, 1):
            coefficients: list[Number] = [rest] + [Fraction(0)] * constraint.degree
            for monomial, c in (term for support in supports for term in pieces[support].items()):
                power, others = monomial.count(variable), [v for v in monomial if v != variable]
                top = _term_top(c * sign**power, tuple(others), ranges)
                coefficients[power] = _sum(coefficients[power], top)
            end = _last_root(coefficients)
            # The coefficients' tops only give the polynomial's where its powers are positive.
            exact = supports == [frozenset([variable])] or ranges[variable][sign < 0] * sign >= 0
            ends.append(sign * _rounded_up(end if exact else max(end, 0)))
        yield variable, (ends[0], ends[1])


def _top(support: frozenset[Variable], terms: dict[Monomial, Fraction], ranges: Ranges) -> Number:
    """An upper bound on some terms in the same variables."""
    if len(support) == 1 and len(terms) > 1:
        (x,) = support
        (low, high), degree = ranges[x], max(map(len, terms))
        own = [terms.get((x,) * power, Fraction(0)) for power in range(degree + 1)]
        if degree == 2 and own[2] < 0:
            peak = min(max(-own[1] / (2 * own[2]), low), high)
            return own[1] * peak + own[2] * peak**2
        # Past their outermost roots the terms are negative, and so below their value at 0.
        left = -_last_root([c * (-1) ** power for power, c in enumerate(own)])
        ranges = {x: (min(max(low, left), 0), max(min(high, _last_root([*own])), 0))}
    return _sum(*(_term_top(c, monomial, ranges) for monomial, c in terms.items()))


def _term_top(coefficient: Fraction, monomial: Monomial, ranges: Ranges) -> Number:
    values: list[Number] = [coefficient]
    for variable, power in Counter(monomial).items():
        low, high = ranges[variable]
        powers = [low**power, high**power] + [Fraction(0)] * (low < 0 < high)
        values = [_times(a, b) for a in (min(values), max(values)) for b in powers]
    return max(values)


def _last_root(coefficients: list[Number]) -> Number:
    """A number past which the polynomial is negative, or inf. Its constant comes first."""
    own = list(np.trim_zeros(np.array(coefficients, dtype=object), "b"))
    if len(own) < 2 or own[-1] > 0 or math.inf in own:
        return math.inf
    if len(own) == 2:
        return Fraction(own[0] / -own[1])
    monic = [c / own[-1] for c in reversed(own)]
    if max(map(abs, monic)) > 1e150:
        return math.inf
    guess = np.roots(np.array(monic, dtype=float)).real.max()
    for slack in (0, 1e-12, 1e-6, 1e-2, 1):
        end, shifted = Fraction(guess + slack * (1 + abs(guess))), monic[:]
        for last in range(len(shifted), 1, -1):  # Taylor's coefficients at `end`
            for k in range(1, last):
                shifted[k] += end * shifted[k - 1]
        if min(shifted) >= 0:
            return end
    return math.inf


def _ellipsoid_axes(constraint: Polynomial) -> Iterator[Polynomial]:
    """If c + 2 b.x - x.Q x >= 0 with Q definite and not diagonal, a constraint on each variable."""
    terms, own = terms_of(constraint), sorted(variables_in(constraint))
    if constraint.degree != 2 or len(own) > LARGEST_SYSTEM or max(len(set(m)) for m in terms) < 2:
        return
    count, zero = len(own), Fraction(0)
    b = [terms.get((v,), zero) / 2 for v in own]
    rows = [
        [-terms.get((min(u, v), max(u, v)), zero) / (1 if u == v else 2) for v in own]
        + [Fraction(u == v) for v in own]
        + [b[k]]
        for k, u in enumerate(own)
    ]
    for k in range(count):
        if rows[k][k] <= 0:
            return
        _pivot(rows, k, k)
    height = terms.get((), zero) + sum(row[-1] * slope for row, slope in zip(rows, b, strict=True))
    for k, row in enumerate(rows):
        yield height * row[count + k] - (_alone(own[k]) - row[-1]) ** 2


def _polytope_sides(ranges: Ranges, linear: list[Polynomial]) -> Iterator[Polynomial]:
    """Sums of linear constraints that bound one variable, where none of them does so alone."""
    own = sorted(set().union(*map(variables_in, linear)))
    ends = [(v, sign, end) for v in own for sign, end in zip((1, -1), ranges[v], strict=True)]
    linear = linear + [sign * (_alone(v) - end) for v, sign, end in ends if math.isfinite(end)]
    slopes = [[terms_of(g).get((v,), Fraction(0)) for g in linear] for v in own]
    constants = [float(terms_of(g).get((), 0)) for g in linear]
    for variable, sign, end in ends if len(own) <= LARGEST_SYSTEM else ():
        if math.isfinite(end):
            continue
        wanted = [Fraction(sign * (v == variable)) for v in own]
        found = optimize.linprog(
            constants, A_eq=np.array(slopes, float), b_eq=np.array(wanted, float)
        )
        if not found.success:
            continue
        # Solve exactly for weights on the constraints that the linear programme chose.
        chosen = np.flatnonzero(found.x).tolist()
        rows = [[row[k] for k in chosen] + [side] for row, side in zip(slopes, wanted, strict=True)]
        used: dict[int, int] = {}
        for column, k in enumerate(chosen):
            for row in (r for r in range(len(rows)) if rows[r][column] and r not in used):
                _pivot(rows, row, column)
                used[row] = k
                break
        yield sum(
            (linear[k] * max(rows[row][-1], Fraction(0)) for row, k in used.items()), Polynomial({})
        )


def _pivot(rows: list[list[Fraction]], row: int, column: int) -> None:
    rows[row] = pivot = [entry / rows[row][column] for entry in rows[row]]
    for k, other in enumerate(rows):
        if k != row and other[column]:
            rows[k] = [a - other[column] * b for a, b in zip(other, pivot, strict=True)]


def _alone(variable: Variable) -> Polynomial:
    return Polynomial({(variable,): Fraction(1)})


def _number(value: float) -> Number:
    return value if math.isinf(value) else Fraction(value)


def _sum(*tops: Number) -> Number:
    return math.inf if math.inf in tops else sum(tops, Fraction(0))


def _times(a: Number, b: Number) -> Number:
    if a and b and (isinstance(a, float) or isinstance(b, float)):
        return math.inf if (a > 0) == (b > 0) else -math.inf
    return a * b if a and b else Fraction(0)


def _rounded_up(value: Number) -> Number:
    """To a float that is neither huge nor tiny."""
    if -1 / LARGEST_BOUND < value < 1 / LARGEST_BOUND:
        return Fraction(1 / LARGEST_BOUND if value > 0 else 0)
    if not -LARGEST_BOUND <= value <= LARGEST_BOUND:
        return math.inf if value > 0 else Fraction(-LARGEST_BOUND)
    near = float(value)
    return Fraction(near if near >= value else math.nextafter(near, math.inf))
