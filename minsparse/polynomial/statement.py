"""A user's problem, checked and put in the form that the relaxation and the checker read."""

import math
from collections import Counter
from collections.abc import Iterable
from fractions import Fraction
from numbers import Real
from typing import TypeVar

import numpy as np

from minsparse.algebra.lists import Lists
from minsparse.algebra.problem import COST, Expression, Kind, ProblemBuilder, Sense
from minsparse.errors import InputError
from minsparse.polynomial.expression import (
    Constraint,
    Operand,
    Polynomial,
    Variable,
    terms_of,
    variables_in,
)
from minsparse.polynomial.ranges import implied_ranges
from minsparse.relaxation.chordal import chordal_cliques
from minsparse.relaxation.sets import Sets

T = TypeVar("T")
Constraints = Iterable[Operand | Constraint]

LARGEST_COEFFICIENT = 1e100  # and its inverse the smallest


class Statement:
    """Variable k is form k of the problem, and `polynomials[k]` its polynomial k."""

    def __init__(
        self, objective: Operand, inequalities: Constraints, equalities: Constraints
    ) -> None:
        rows = [("the objective", Sense.COST, _polynomial("the objective", objective))]
        rows += _constraints("inequalities", Sense.NONNEGATIVE, inequalities)
        rows += _constraints("equalities", Sense.ZERO, equalities)
        self.variables = sorted(set().union(*(variables_in(row[2]) for row in rows)))
        if not self.variables:
            raise InputError("the problem has no variable")
        self.names = [variable.name for variable in self.variables]
        name, count = Counter(self.names).most_common(1)[0]
        if count > 1:
            raise InputError(f"two variables with different bounds are both named {name}")
        for label, _, polynomial in rows:
            _require_moderate(label, polynomial)
        nonnegative = [g for _, _, g in rows[1:]] + [
            -h for _, sense, h in rows if sense == Sense.ZERO
        ]
        implied = implied_ranges(self.variables, nonnegative)
        self.infeasible = implied is None
        declared = [variable[1:] for variable in self.variables]
        ranges = list(map(_narrower, declared, implied or declared))
        self.lower, self.upper = np.array(ranges).T
        self._numbers = {variable: k for k, variable in enumerate(self.variables)}
        self.given = len(rows)  # the rest state the variables' bounds
        rows += [
            row for v, own in zip(self.variables, ranges, strict=True) for row in _bounds(v, *own)
        ]
        self._labels = [label for label, _, _ in rows]
        self.polynomials = [polynomial for _, _, polynomial in rows]

        builder = ProblemBuilder()
        for lower, upper in ranges:
            builder.form([(1, builder.variable(Kind.EVEN, max(abs(lower), abs(upper))))])
        builder.add_cost(self._expression(COST))
        for k, (_, sense, _) in enumerate(rows[1:], start=1):
            builder.require(sense, self._expression(k))
        self.problem = builder.build()

    @property
    def least_order(self) -> int:
        return (int(self.problem.degrees.max()) + 1) // 2

    def variable_sets(self, sets: Iterable[Iterable[Polynomial]] | None, order: int) -> Sets:
        """The user's sets, or cliques, once it is clear that they hold the whole problem."""
        problem = self.problem
        if order < self.least_order:
            k = int(np.argmax(problem.degrees))
            raise InputError(
                f"order {order} is too low: {self._labels[k]} has degree {problem.degrees[k]}, "
                f"which needs order {self.least_order}"
            )
        terms = np.arange(problem.first_pieces[COST + 1])
        constraints = problem.supports.select(np.arange(COST + 1, len(problem.senses)))
        needs = Lists.joined([problem.piece_supports.select(terms), constraints])
        if sets is None:
            chosen = Sets.at_order(chordal_cliques(needs), order)
        else:
            listed = enumerate(_listed("sets", sets))
            chosen = Sets.of([self._members(f"sets[{k}]", own) for k, own in listed], order)
        kept = chosen.without_subsets()
        held = kept.holding(needs, np.zeros(len(needs))).lengths
        for k in np.flatnonzero((held == 0) & (needs.lengths > 0))[:1].tolist():
            label = (
                "a term of the objective" if k < len(terms) else self._labels[k - len(terms) + 1]
            )
            raise InputError(
                f"no set holds {label}: add a set with {', '.join(self.names_of(needs[k]))}"
            )
        return kept

    def names_of(self, members: Iterable[int]) -> tuple[str, ...]:
        return tuple(self.names[k] for k in sorted(members))

    def _members(self, label: str, members: Iterable[Polynomial]) -> set[int]:
        numbers = set()
        for member in _listed(label, members):
            terms = terms_of(member) if isinstance(member, Polynomial) else {}
            if [(len(monomial), c) for monomial, c in terms.items()] != [(1, 1)]:
                raise InputError(f"{label} has {member!r}, which is not a variable")
            (variable,) = variables_in(member)
            if variable not in self._numbers:
                raise InputError(f"{label} has {member!r}, which is not in the problem")
            numbers.add(self._numbers[variable])
        return numbers

    def _expression(self, k: int) -> Expression:
        _require_moderate(self._labels[k], self.polynomials[k])
        terms = terms_of(self.polynomials[k])
        return [(float(c), tuple(2 * self._numbers[v] for v in m)) for m, c in terms.items()]


Row = tuple[str, Sense, Polynomial]


def _constraints(name: str, usual: Sense, given: Constraints) -> list[Row]:
    rows = []
    for k, item in enumerate(_listed(name, given)):
        sense = usual
        if isinstance(item, Constraint):
            sense, item = Sense.ZERO if item.sense == "==" else Sense.NONNEGATIVE, item.slack
        polynomial = _polynomial(f"{name}[{k}]", item)
        if polynomial.degree:
            rows.append((f"{name}[{k}]", sense, polynomial))
        elif (value := terms_of(polynomial).get((), 0)) < 0 or (value and sense == Sense.ZERO):
            raise InputError(f"{name}[{k}] is the constant {polynomial!r}, so it never holds")
    return rows


def _require_moderate(label: str, polynomial: Polynomial) -> None:
    if not all(
        1 / LARGEST_COEFFICIENT < abs(c) < LARGEST_COEFFICIENT
        for c in terms_of(polynomial).values()
    ):
        raise InputError(f"{label} has a coefficient out of range; rescale it")


def _narrower(declared: tuple[float, float], implied: tuple[float, float]) -> tuple[float, float]:
    """The constraints' range, where it is finite and much narrower than the declared one."""
    return implied if 2 * (implied[1] - implied[0]) < declared[1] - declared[0] else declared


def _bounds(variable: Variable, lower: float, upper: float) -> list[Row]:
    x, label = Polynomial({(variable,): Fraction(1)}), f"the bounds of {variable.name}"
    if lower == upper:
        return [(label, Sense.ZERO, x - lower)]
    # The product implies both of its factors at every order, and also bounds the top moments.
    ends = [(1, lower), (-1, upper)]
    sides = [sign * (x - end) for sign, end in ends if math.isfinite(end)]
    return [(label, Sense.NONNEGATIVE, math.prod(sides[1:], start=sides[0]))] if sides else []


def _polynomial(label: str, item: Operand) -> Polynomial:
    if isinstance(item, bool | np.bool_) or not isinstance(item, Polynomial | Real):
        raise InputError(f"{label} is {item!r}, not a polynomial")
    return Polynomial({}) + item


def _listed(label: str, items: Iterable[T]) -> list[T]:
    if isinstance(items, str) or not isinstance(items, Iterable):
        raise InputError(f"{label} must be a list, not {items!r}")
    return list(items)
