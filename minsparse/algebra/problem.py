"""A polynomial problem: a cost and a catalogue of constraints that hold at some minimiser.

Polynomials are written in *forms*, affine functions of the variables, and their terms are
never merged. Each coefficient is thus a short product of data, with a small relative error,
and a difference of two close voltages is taken before it meets a large admittance.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from minsparse.algebra.balls import ROUNDOFF, Array, Terms
from minsparse.algebra.lists import Lists

Term = tuple[complex, tuple[int, ...]]
Expression = list[Term]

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
    """A polynomial is a run of *pieces*: runs of terms that a certificate gives to one set."""

    kinds: Array
    reach: Array  # a bound on the modulus of each variable
    forms: Terms  # in the variables
    form_reach: Array  # a bound on the modulus of each form, or inf
    pieces: Terms  # in the forms
    first_pieces: Array  # of each polynomial, and one past the last
    senses: Array

    @cached_property
    def polynomials(self) -> Terms:
        return self.pieces._replace(starts=self.pieces.starts[self.first_pieces])

    @cached_property
    def is_real(self) -> Array:
        return np.asarray(self.senses < Sense.COMPLEX_ZERO)

    @cached_property
    def piece_degrees(self) -> Array:
        of_terms = sum(column >= 0 for column in self.pieces.factors.T)
        return _largest(np.asarray(of_terms), self.pieces.starts)

    @cached_property
    def degrees(self) -> Array:
        return _largest(self.piece_degrees, self.first_pieces)

    @cached_property
    def form_supports(self) -> Lists:
        variables = self.forms.factors[:, 0]
        return Lists(self.forms.starts, variables >> 1).where(variables >= 0)

    @cached_property
    def bounded_forms(self) -> Lists:
        """The forms with a known reach, by their first variable."""
        supports = self.form_supports
        forms = np.flatnonzero(np.isfinite(self.form_reach) & (supports.lengths > 0))
        return Lists.grouped(supports.items[supports.starts[forms]], forms, len(self.kinds))

    @cached_property
    def piece_supports(self) -> Lists:
        """The variables of each piece, rising."""
        factors = self.pieces.factors
        forms = Lists(self.pieces.starts * factors.shape[1], factors.ravel() >> 1)
        forms = forms.where(forms.items >= 0).matrix(len(self.form_reach))
        found = forms @ self.form_supports.matrix(len(self.kinds))
        found.sort_indices()
        return Lists(found.indptr.astype(np.int64), found.indices.astype(np.int64))

    @cached_property
    def supports(self) -> Lists:
        pieces = self.piece_supports
        return Lists(pieces.starts[self.first_pieces], pieces.items).distinct()


def _largest(values: Array, starts: Array) -> Array:
    """Of each run, or 0 if it is empty."""
    largest = np.maximum.reduceat(np.append(values, 0), starts[:-1])
    return np.asarray(largest * (starts[1:] > starts[:-1]))


class ProblemBuilder:
    """Writes a problem one polynomial at a time. Each term is a piece of its own."""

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
        polynomials, form_reach = _tabulate(self._polynomials), np.full(len(self._forms), np.inf)
        form_reach[list(self._form_reach)] = list(self._form_reach.values())
        return Problem(
            kinds=np.array(self._kinds, dtype=np.int64),
            reach=np.array(self._reach, dtype=float),
            forms=_tabulate(self._forms)._replace(errors=np.array(self._form_errors)),
            form_reach=form_reach,
            pieces=polynomials._replace(starts=np.arange(polynomials.starts[-1] + 1)),
            first_pieces=polynomials.starts,
            senses=np.array(self._senses, dtype=np.int64),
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
