"""A polynomial problem: a cost and a catalogue of constraints that hold at some minimiser.

Polynomials are written in *forms*, affine functions of the variables, and their terms are
never merged. Each coefficient is thus a short product of data, with a small relative error,
and a difference of two close voltages is taken before it meets a large admittance.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property

import numpy as np

from minsparse.algebra.balls import ROUNDOFF, Array, Terms

Term = tuple[complex, tuple[int, ...]]
Expression = list[Term]
Variables = frozenset[int]

COST = 0  # the cost is polynomial number 0
# Covers the roundings behind one coefficient, relative to its modulus.
COEFFICIENT_ERROR = 64 * ROUNDOFF


class Kind(IntEnum):
    """How a variable moves under the problem's symmetry."""

    COMPLEX = 0  # turns with a common phase
    ODD = 1  # real, changes sign
    EVEN = 2  # real, stays


class Sense(IntEnum):
    COST = 0  # minimise Re p
    NONNEGATIVE = 1  # Re p >= 0
    ZERO = 2  # Re p = 0
    COMPLEX_ZERO = 3  # p = 0
    DISC = 4  # |p| <= 1


def constant(value: complex) -> Expression:
    return [(value, ())] if value else []


def scaled(factor: complex, expression: Expression) -> Expression:
    return [(factor * c, factors) for c, factors in expression] if factor else []


def conjugated(expression: Expression) -> Expression:
    return [(c.conjugate(), tuple([f ^ 1 for f in factors])) for c, factors in expression]


def product(left: Expression, right: Expression) -> Expression:
    return [(a * b, first + second) for a, first in left for b, second in right]


@dataclass(frozen=True)
class Problem:
    kinds: Array
    reach: Array  # a bound on the modulus of each variable
    forms: Terms  # in the variables
    polynomials: Terms  # in the forms
    senses: Array
    form_reach: dict[int, float] = field(default_factory=dict)  # known bounds on forms' moduli

    @cached_property
    def is_real(self) -> Array:
        return np.asarray(self.senses < Sense.COMPLEX_ZERO)

    @cached_property
    def term_degrees(self) -> list[int]:
        return list(np.count_nonzero(self.polynomials.factors >= 0, axis=1).tolist())

    @cached_property
    def degrees(self) -> list[int]:
        of_terms, starts = self.term_degrees, self.polynomials.starts.tolist()
        return [max(of_terms[a:b], default=0) for a, b in zip(starts, starts[1:], strict=False)]

    @cached_property
    def form_supports(self) -> list[frozenset[int]]:
        variables, starts = (self.forms.factors[:, 0] // 2).tolist(), self.forms.starts.tolist()
        return [frozenset(variables[a:b]) - {-1} for a, b in zip(starts, starts[1:], strict=False)]

    @cached_property
    def bounded_forms(self) -> dict[int, list[int]]:
        """The forms with a known reach, by their first variable."""
        found: dict[int, list[int]] = {}
        for form in self.form_reach:
            found.setdefault(min(self.form_supports[form]), []).append(form)
        return found

    @cached_property
    def term_supports(self) -> list[frozenset[int]]:
        of_forms = self.form_supports
        rows = list(zip(*np.sort(self.polynomials.factors // 2).T.tolist(), strict=True))
        empty: frozenset[int] = frozenset()
        distinct = {row: empty.union(*(of_forms[f] for f in row if f >= 0)) for row in set(rows)}
        return [distinct[row] for row in rows]

    @cached_property
    def supports(self) -> list[frozenset[int]]:
        of_terms, starts = self.term_supports, self.polynomials.starts.tolist()
        empty: frozenset[int] = frozenset()
        return [empty.union(*of_terms[a:b]) for a, b in zip(starts, starts[1:], strict=False)]


class ProblemBuilder:
    def __init__(self) -> None:
        self._kinds: list[Kind] = []
        self._reach: list[float] = []
        self._forms: list[Expression] = []
        self._form_errors: list[float] = []
        self._form_reach: dict[int, float] = {}
        self._polynomials: list[Expression] = [[]]
        self._senses = [Sense.COST]

    def variable(self, kind: Kind, reach: float) -> int:
        self._kinds.append(kind)
        self._reach.append(reach)
        return len(self._kinds) - 1

    def form(
        self, exact: Iterable[tuple[complex, int]], rounded: Iterable[tuple[complex, int]] = ()
    ) -> Expression:
        """A new form from (coefficient, variable) pairs, as an expression of one factor."""
        row: Expression = []
        for pairs, error in ((exact, 0.0), (rounded, COEFFICIENT_ERROR)):
            for coefficient, variable in pairs:
                row.append((coefficient, (2 * variable,)))
                self._form_errors.append(error * abs(coefficient))
        self._forms.append(row)
        return [(1.0, (2 * len(self._forms) - 2,))]

    def bound_form(self, form: Expression, reach: float) -> None:
        self._form_reach[form[0][1][0] // 2] = reach

    def add_cost(self, expression: Expression) -> None:
        self._polynomials[COST] += expression

    def require(self, sense: Sense, expression: Expression) -> int:
        self._polynomials.append(expression)
        self._senses.append(sense)
        return len(self._senses) - 1

    def build(self) -> Problem:
        return Problem(
            kinds=np.array(self._kinds, dtype=np.int64),
            reach=np.array(self._reach, dtype=float),
            forms=_tabulate(self._forms)._replace(errors=np.array(self._form_errors)),
            polynomials=_tabulate(self._polynomials),
            senses=np.array(self._senses, dtype=np.int64),
            form_reach=self._form_reach,
        )


def _tabulate(rows: Sequence[Expression]) -> Terms:
    terms = [term for row in rows for term in row]
    width = max([1] + [len(factors) for _, factors in terms])
    padding = (-1,) * width
    table = np.array([(factors + padding)[:width] for _, factors in terms], dtype=np.int64)
    coefficients = np.array([c for c, _ in terms], dtype=complex)
    starts = np.cumsum([0] + [len(row) for row in rows], dtype=np.int64)
    errors = COEFFICIENT_ERROR * np.abs(coefficients)
    return Terms(starts, coefficients, errors, table.reshape(-1, width))
