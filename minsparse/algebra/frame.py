"""The coordinates of variable sets, and polynomials written in them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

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
from minsparse.algebra.lists import Lists, is_first, ranks_of, starts_of
from minsparse.algebra.monomials import Monomials, Shape, monomials_of
from minsparse.algebra.problem import Problem
from minsparse.compiled import kernel

WIDE = 100  # a coordinate's reach past this is worth narrowing
BATCH_ROOM = 2**25  # a batch's sets times their monomials squared, which bounds its scratch


def triangle_length(rows: Array) -> Array:
    """Of a lower triangle with a full column before it: row i has i + 2 entries."""
    return np.asarray(rows * (rows + 3) // 2)


@cache
def triangle(rows: int, extra: int) -> Array:
    """The lower triangle of a matrix that has `extra` full columns before it."""
    return np.tri(rows, rows + extra, extra, dtype=bool)


def shapes_of(kinds: Array, variables: Lists, orders: Array) -> tuple[list[Shape], Lists]:
    """The shapes that some sets have, lower orders first, and the sets of each."""
    keys = 3 * variables.owners + kinds[variables.items]
    rows = np.column_stack([np.bincount(keys, minlength=3 * len(orders)).reshape(-1, 3), orders])
    order = np.lexsort(rows.T)
    firsts = np.flatnonzero(np.any([is_first(own) for own in rows[order].T], axis=0))
    shapes = [Shape(*own) for own in rows[order[firsts]].tolist()]
    return shapes, Lists(np.append(firsts, len(order)), order)


@dataclass(frozen=True, eq=False)
class Frames:
    """For each set, an order and coordinates u = matrix @ (1, x[variables]).

    The variables come by kind. Past its first column the matrix is lower triangular with a
    real non-zero diagonal, and the rows of real variables give real coordinates.
    """

    orders: Array
    variables: Lists
    entries: Array  # the triangles, by rows

    def __len__(self) -> int:
        return len(self.orders)

    @cached_property
    def starts(self) -> Array:
        return starts_of(triangle_length(self.variables.lengths))

    @cached_property
    def row_lengths(self) -> Array:
        return ranks_of(self.variables.owners) + 2

    def select(self, sets: Array) -> "Frames":
        entries = self.entries[gather_rows(self.starts, sets)[0]]
        return Frames(self.orders[sets], self.variables.select(sets), entries)

    @cached_property
    def forms(self) -> Terms:
        """All the coordinates, as forms in the problem's variables."""
        variables, row_starts = self.variables, starts_of(self.row_lengths)
        kept = np.flatnonzero(self.entries)
        rows = row_starts.searchsorted(kept, side="right") - 1
        columns = kept - row_starts[rows] - 1
        own = variables.items[variables.starts[variables.owners[rows]] + columns]
        factors = np.where(columns < 0, -1, 2 * own)[:, None]
        return Terms(
            kept.searchsorted(row_starts), self.entries[kept], np.zeros(len(kept)), factors
        )

    def terms(self, kinds: Array, monomials: Lists, coefficients: Array) -> Terms:
        """A polynomial in each set's coordinates, given by its `monomials`, in `forms`."""
        factors = np.full((len(coefficients), 2 * self.orders.max(initial=1)), -1)
        for table, sets in self.by_shape(kinds):
            terms, starts = gather_rows(monomials.starts, sets)
            if monomials.items[terms].max(initial=0) >= len(table):
                raise ValueError("a set has no such monomial")
            own = table.factors[monomials.items[terms]]
            first = 2 * self.variables.starts[sets].repeat(starts[1:] - starts[:-1])
            factors[terms, : own.shape[1]] = np.where(own < 0, -1, own + first[:, None])
        return Terms(monomials.starts, coefficients, np.zeros(len(coefficients)), factors)

    def by_shape(self, kinds: Array) -> Iterator[tuple[Monomials, Array]]:
        """The sets of each shape, lower orders first."""
        shapes, sets = shapes_of(kinds, self.variables, self.orders)
        return ((monomials_of(shape), sets[k]) for k, shape in enumerate(shapes))

    def batches(self, kinds: Array) -> Iterator["Batch"]:
        for table, alike in self.by_shape(kinds):
            size, step = sum(table.shape[:3]), max(BATCH_ROOM // len(table) ** 2, 1)
            for first in range(0, len(alike), step):
                sets = alike[first : first + step]
                matrices = np.zeros((len(sets), size, size + 1), complex)
                entries = self.entries[gather_rows(self.starts, sets)[0]]
                matrices[:, triangle(size, 1)] = entries.reshape(len(sets), -1)
                variables = self.variables.select(sets).items.reshape(len(sets), size)
                yield Batch(table, sets, variables, matrices)


@dataclass(frozen=True, eq=False)
class Batch:
    """Some sets of one shape. Its methods number them from 0."""

    table: Monomials
    sets: Array
    variables: Array
    matrices: Array

    def __len__(self) -> int:
        return len(self.sets)

    def symbol_values(self, point: Array) -> Array:
        linear = (self.matrices[:, :, 1:] * point[self.variables][:, None, :]).sum(axis=2)
        return self._as_symbols(self.matrices[:, :, 0] + linear)

    def symbol_reach(self, problem: Problem) -> Array:
        """For each set, a bound on the modulus of each symbol over the feasible set."""
        sizes = np.abs(self.matrices)
        reach = np.where(sizes[:, :, 1:] != 0, problem.reach[self.variables][:, None, :], 0.0)
        total = sizes[:, :, 0] + (sizes[:, :, 1:] * reach).sum(axis=2)
        symbols = self._as_symbols(total * INFLATE)
        return self._narrowed(problem, symbols) if symbols.max() > WIDE else symbols

    def expand(
        self, starts: Array, forms: Terms, terms: Terms, real: Array, tidy: bool = False
    ) -> Balls:
        """Rows of terms in `forms`, as polynomials in the coordinates of their sets.

        Each set's rows begin at its entry of `starts`. Of a row marked `real`, that part is taken.
        """
        local_forms, factors = _localise(self.variables, terms.starts[starts], forms, terms.factors)
        plain = np.zeros(len(local_forms.starts), bool)
        images = self.multiply_out(local_forms, plain, self._inverse)
        terms = terms._replace(factors=factors)
        if tidy:
            return without_noise(self.multiply_out(terms, real, without_noise(images)))
        return self.multiply_out(terms, real, images)

    def multiply_out(self, terms: Terms, real: Array, of: Balls) -> Balls:
        table = self.table
        return sum_products(terms, real, of, table.times, table.symbols, table.conjugate)

    @property
    def _inverse(self) -> Balls:
        return invert_coordinates(self.matrices, self.table.shape.complex_count)

    def _narrowed(self, problem: Problem, reach: Array) -> Array:
        """A scaled difference of close variables is far smaller than their own reach shows."""
        near = Lists.of_rows(self.variables).through(problem.bounded_forms)
        needs = problem.form_supports.select(near.items)
        outside = (self.variables[near.owners[needs.owners]] != needs.items[:, None]).all(axis=1)
        forms = near.where(needs.sums(outside) == 0)
        count, rotating = len(forms.items), self.table.shape.complex_count
        alone = np.arange(count + 1), np.ones(count, complex), np.zeros(count)
        terms = Terms(*alone, 2 * forms.items[:, None])
        images = self.expand(forms.starts, problem.forms, terms, np.zeros(count, bool))
        # In real symbols, the real and imaginary parts of a form are each within its reach.
        sizes = np.abs([images.mid] if rotating else [images.mid.real, images.mid.imag])
        _narrow(reach, forms.owners, images, sizes, problem.form_reach[forms.items])
        reach[:, 1 + rotating : 1 + 2 * rotating] = reach[:, 1 : 1 + rotating]
        return reach

    def _as_symbols(self, values: Array) -> Array:
        rotating = self.table.shape.complex_count
        plain, real = values[:, :rotating], values[:, rotating:]
        return np.concatenate([np.ones((len(self), 1)), plain, plain.conj(), real], axis=1)


@kernel(allocates=False)
def _narrow(reach: Array, owners: Array, images: Balls, sizes: Array, limits: Array) -> None:
    """From |sum of c[k] u[k]| <= limit, bound each u[k] by the others, three times over."""
    starts, symbols, _, radius = images
    for turn in range(3 * len(sizes)):
        size = sizes[turn % len(sizes)]
        for row in range(len(limits)):
            own = reach[owners[row]]
            for k in range(starts[row], starts[row + 1]):
                if symbols[k] and size[k] > 2 * radius[k] + 1e-100:
                    total = limits[row] + 1e-100
                    for j in range(starts[row], starts[row + 1]):
                        if j != k:
                            total += (size[j] + radius[j]) * own[symbols[j]]
                    own[symbols[k]] = min(own[symbols[k]], total / (size[k] - radius[k]) * INFLATE)


def _localise(variables: Array, starts: Array, forms: Terms, factors: Array) -> tuple[Terms, Array]:
    """A copy of each form for each set that uses it, in the rows of the sets' inverses."""
    renumbered, (needed, owners) = factors.copy(), np.empty((2, factors.size), np.int64)
    count = _number_forms(starts, renumbered, needed, owners)
    local = forms.select(needed[:count])
    if not _number_variables(variables, owners, local.starts, local.factors):
        raise ValueError("a polynomial has a variable outside its set")
    return local, renumbered


@kernel(allocates=False)
def _number_forms(starts: Array, factors: Array, needed: Array, owners: Array) -> int:
    count = 0
    for owner in range(len(starts) - 1):
        first = count
        for term in range(starts[owner], starts[owner + 1]):
            for slot in range(factors.shape[1]):
                factor = factors[term, slot]
                if factor >= 0:
                    at = count - 1
                    while at >= first and needed[at] != factor // 2:
                        at -= 1
                    if at < first:
                        at, needed[count], owners[count] = count, factor // 2, owner
                        count += 1
                    factors[term, slot] = 2 * at + factor % 2
    return count


@kernel(allocates=False)
def _number_variables(variables: Array, owners: Array, starts: Array, factors: Array) -> bool:
    size = variables.shape[1]
    for form in range(len(starts) - 1):
        for entry in range(starts[form], starts[form + 1]):
            if factors[entry, 0] >= 0:
                at = 0
                while at < size and 2 * variables[owners[form], at] != factors[entry, 0]:
                    at += 1
                if at == size:
                    return False
                factors[entry, 0] = 2 * (owners[form] * size + at)
    return True
