"""The coordinates of one variable set, and polynomials written in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from minsparse.algebra.balls import (
    INFLATE,
    Array,
    Balls,
    Terms,
    gather_rows,
    invert_coordinates,
    sum_products,
    without_noise,
)
from minsparse.algebra.monomials import Monomials, Shape, monomials_of
from minsparse.algebra.problem import Problem
from minsparse.compiled import helper, kernel

WIDE = 100  # a coordinate's reach past this is worth narrowing


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates u = matrix @ (1, x[variables]).

    The variables come by kind. Past its first column the matrix is lower triangular with a
    real non-zero diagonal, and the rows of real variables give real coordinates.
    """

    variables: Array
    matrix: Array
    kind_counts: tuple[int, int, int]

    @staticmethod
    def of(problem: Problem, variables: Array, matrix: Array) -> "Frame":
        rotating, odd, even = np.bincount(problem.kinds[variables], minlength=3).tolist()
        return Frame(variables, np.ascontiguousarray(matrix, complex), (rotating, odd, even))

    def monomials(self, order: int) -> Monomials:
        return monomials_of(Shape(*self.kind_counts, order))

    @cached_property
    def forms(self) -> Terms:
        """The coordinates, as forms in the problem's variables."""
        rows, columns = np.nonzero(self.matrix)
        starts = np.searchsorted(rows, np.arange(len(self.variables) + 1))
        factors = np.concatenate([[-1], 2 * self.variables])[columns, None]
        return Terms(starts, self.matrix[rows, columns], np.zeros(len(rows)), factors)

    @cached_property
    def inverse(self) -> Balls:
        return invert_coordinates(self.matrix, self.kind_counts[0])

    def symbol_values(self, point: Array) -> Array:
        return self._as_symbols(self.matrix[:, 0] + self.matrix[:, 1:] @ point[self.variables])

    def symbol_reach(self, problem: Problem) -> Array:
        """A bound on the modulus of each symbol over the feasible set."""
        reach = np.concatenate([[1.0], problem.reach[self.variables]])
        terms = np.abs(self.matrix) * np.where(self.matrix != 0, reach, 0.0)
        symbols = self._as_symbols(terms.sum(axis=1) * INFLATE)
        return self._narrowed(problem, symbols) if symbols.max() > WIDE else symbols

    def expand(
        self, order: int, forms: Terms, terms: Terms, real: Array, tidy: bool = False
    ) -> Balls:
        """Rows of terms in `forms`, as polynomials in these coordinates."""
        table = self.monomials(order)
        products = (table.times, table.symbols, table.conjugate)
        return _expand(self.variables, self.inverse, products, forms, terms, real, tidy)

    def _narrowed(self, problem: Problem, reach: Array) -> Array:
        """A scaled difference of close variables is far smaller than their own reach shows."""
        own, rotating = set(self.variables.tolist()), self.kind_counts[0]
        near = (form for variable in own for form in problem.bounded_forms.get(variable, ()))
        forms = np.array(sorted(f for f in near if problem.form_supports[f] <= own), np.int64)
        count = len(forms)
        alone = Terms(
            np.arange(count + 1), np.ones(count, complex), np.zeros(count), 2 * forms[:, None]
        )
        images = self.expand(1, problem.forms, alone, np.zeros(count, dtype=bool))
        limits = np.array([problem.form_reach[form] for form in forms.tolist()], dtype=float)
        for _ in range(3):
            # In real symbols, the real and imaginary parts of a form are each within its reach.
            for mid in [images.mid] if rotating else [images.mid.real, images.mid.imag]:
                _narrow(reach, images.starts, images.monomials, np.abs(mid), images.radius, limits)
        reach[1 + rotating : 1 + 2 * rotating] = reach[1 : 1 + rotating]
        return reach

    def _as_symbols(self, values: Array) -> Array:
        rotating = values[: self.kind_counts[0]]
        return np.concatenate([[1], rotating, rotating.conj(), values[len(rotating) :]])


def multiply_out(table: Monomials, terms: Terms, real: Array, of: Balls) -> Balls:
    return sum_products(terms, real, of, table.times, table.symbols, table.conjugate)


@kernel
def _expand(
    variables: Array,
    inverse: Balls,
    products: tuple[Array, Array, Array],
    forms: Terms,
    terms: Terms,
    real: Array,
    tidy: bool,
) -> Balls:
    local_forms, local_terms = _localise(variables, forms, terms)
    plain = np.zeros(len(local_forms.starts), np.bool_)
    images = sum_products(local_forms, plain, inverse, *products)
    if tidy:
        return without_noise(sum_products(local_terms, real, without_noise(images), *products))
    return sum_products(local_terms, real, images, *products)


@kernel(allocates=False)
def _narrow(
    reach: Array, starts: Array, symbols: Array, size: Array, radius: Array, limits: Array
) -> None:
    """From |sum of c[k] u[k]| <= limit, bound each u[k] by the others."""
    for row, limit in enumerate(limits):
        for k in range(starts[row], starts[row + 1]):
            if symbols[k] and size[k] > 2 * radius[k] + 1e-100:
                total = limit + 1e-100
                for j in range(starts[row], starts[row + 1]):
                    if j != k:
                        total += (size[j] + radius[j]) * reach[symbols[j]]
                reach[symbols[k]] = min(reach[symbols[k]], total / (size[k] - radius[k]) * INFLATE)


@helper(allocates=True)
def _localise(variables: Array, forms: Terms, terms: Terms) -> tuple[Terms, Terms]:
    """Renumber: keep the forms that the terms use, and write them in the set's variables."""
    needed, count = np.empty(terms.factors.size, np.int64), 0
    factors = terms.factors.copy()
    for term in range(len(factors)):
        for slot in range(factors.shape[1]):
            factor = factors[term, slot]
            if factor >= 0:
                at = _position(needed, count, factor // 2)
                needed[at], count = factor // 2, max(count, at + 1)
                factors[term, slot] = 2 * at + factor % 2
    entries, starts = gather_rows(forms.starts, needed[:count])
    local = np.full((len(entries), 1), -1, np.int64)
    for k, entry in enumerate(entries):
        if forms.factors[entry, 0] >= 0:
            local[k, 0] = 2 * _position(variables, len(variables), forms.factors[entry, 0] // 2)
            if local[k, 0] == 2 * len(variables):
                raise ValueError("a polynomial has a variable outside its set")
    return (
        Terms(starts, forms.coefficients[entries], forms.errors[entries], local),
        Terms(terms.starts, terms.coefficients, terms.errors, factors),
    )


@helper
def _position(items: Array, count: int, item: int) -> int:
    for at in range(count):
        if items[at] == item:
            return at
    return count
