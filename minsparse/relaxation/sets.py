"""Sets of variables, each with the order of its moment matrix."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.lists import Lists, is_first


@dataclass(frozen=True, eq=False)
class Sets:
    variables: Lists  # rising
    orders: Array

    @staticmethod
    def at_order(variables: Lists, order: int) -> "Sets":
        return Sets(variables, np.full(len(variables), order))

    @staticmethod
    def of(variables: Iterable[Iterable[int]], order: int) -> "Sets":
        return Sets.at_order(Lists.of(variables).distinct(), order)

    def __len__(self) -> int:
        return len(self.orders)

    def __add__(self, other: "Sets") -> "Sets":
        variables = Lists.joined([self.variables, other.variables])
        return Sets(variables, np.concatenate([self.orders, other.orders]))

    def select(self, rows: Array) -> "Sets":
        return Sets(self.variables.select(rows), self.orders[rows])

    def holding(self, supports: Lists, degrees: Array) -> Lists:
        """For each support, the sets that hold it and reach its degree, rising.

        No set holds an empty one.
        """
        width = len(self._holders) - 1
        needs = Lists(supports.starts, np.minimum(supports.items, width))
        common = needs.matrix(width + 1) @ self._holders.matrix(len(self))
        found = Lists(common.indptr.astype(np.int64), common.indices.astype(np.int64))
        whole = common.data == supports.lengths[found.owners]
        whole &= 2 * self.orders[found.items] >= degrees[found.owners]
        return found.where(whole).distinct()

    def without_subsets(self) -> "Sets":
        """Drop each set that lies inside another of at least its order. The rest keep theirs."""
        found, sizes = self.holding(self.variables, 2 * self.orders), self.variables.lengths
        inner, outer = found.owners, found.items
        larger = (sizes[outer] > sizes[inner]) | (self.orders[outer] > self.orders[inner])
        return self.select(
            np.flatnonzero((found.sums(larger | (outer < inner)) == 0) & (sizes > 0))
        )

    @cached_property
    def _holders(self) -> Lists:
        """By variable, and then none for any that is in no set."""
        return self.variables.transposed(int(self.variables.items.max(initial=0)) + 2)


def best_of(options: Lists, merits: Array) -> Array:
    """From each list, the first item of the greatest merit, or -1 if it is empty."""
    filled, best = np.flatnonzero(options.lengths), np.full(len(options), -1)
    if len(filled):
        tops = np.maximum.reduceat(merits, options.starts[filled]).repeat(options.lengths[filled])
        found = np.flatnonzero(merits == tops)
        best[filled] = options.items[found[is_first(options.owners[found])]]
    return best
