"""Many short lists of integers, stored end to end so that they can be handled in bulk."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
import scipy.sparse as sp

from minsparse.algebra.balls import Array, gather_rows


def starts_of(lengths: Array) -> Array:
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts


def owners_of(starts: Array) -> Array:
    """The list that each item belongs to."""
    return np.arange(len(starts) - 1).repeat(starts[1:] - starts[:-1])


def spans(firsts: Array, lengths: Array) -> Array:
    """The ranges that begin at `firsts`, joined."""
    starts = starts_of(lengths)
    return np.asarray((firsts - starts[:-1]).repeat(lengths) + np.arange(starts[-1]))


def is_first(values: Array) -> Array:
    """Whether each value differs from the one before."""
    first = np.ones(len(values), bool)
    first[1:] = values[1:] != values[:-1]
    return first


def ranks_of(owners: Array) -> Array:
    """Each item's place in its list, given the rising `owners`."""
    return np.asarray(np.arange(len(owners)) - owners.searchsorted(owners))


@dataclass(frozen=True, eq=False)
class Lists:
    starts: Array
    items: Array

    @staticmethod
    def of(lists: Iterable[Iterable[int]]) -> "Lists":
        listed = [list(own) for own in lists]
        items = np.fromiter(chain.from_iterable(listed), np.int64)
        return Lists(starts_of(np.fromiter(map(len, listed), np.int64)), items)

    @staticmethod
    def of_rows(matrix: Array) -> "Lists":
        return Lists(np.arange(len(matrix) + 1) * matrix.shape[1], matrix.ravel())

    @staticmethod
    def grouped(owners: Array, items: Array, count: int) -> "Lists":
        """Each item in its owner's list, in their order."""
        order = owners.argsort(kind="stable")
        return Lists(starts_of(np.bincount(owners, minlength=count)), items[order])

    @staticmethod
    def as_sets(owners: Array, items: Array, count: int) -> "Lists":
        """The same, rising and without repeats."""
        width = int(items.max(initial=0)) + 1
        keys = np.sort(owners * width + items)
        owners, items = np.divmod(keys[is_first(keys)], width)
        return Lists(starts_of(np.bincount(owners, minlength=count)), items)

    @staticmethod
    def joined(parts: Sequence["Lists"]) -> "Lists":
        lengths = np.concatenate([own.lengths for own in parts])
        return Lists(starts_of(lengths), np.concatenate([own.items for own in parts]))

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, row: int) -> Array:
        return self.items[self.starts[row] : self.starts[row + 1]]

    def __iter__(self) -> Iterator[list[int]]:
        items, starts = self.items.tolist(), self.starts.tolist()
        return (items[a:b] for a, b in zip(starts, starts[1:], strict=False))

    @cached_property
    def lengths(self) -> Array:
        return np.asarray(self.starts[1:] - self.starts[:-1])

    @cached_property
    def owners(self) -> Array:
        return np.arange(len(self)).repeat(self.lengths)

    def select(self, rows: Array) -> "Lists":
        positions, starts = gather_rows(self.starts, rows)
        return Lists(starts, self.items[positions])

    def where(self, kept: Array) -> "Lists":
        """With only some of the items."""
        return Lists(starts_of(kept)[self.starts], self.items[kept])

    def through(self, other: "Lists") -> "Lists":
        """Each item replaced by that list of `other`."""
        inner = other.select(self.items)
        return Lists(inner.starts[self.starts], inner.items)

    def followed_by(self, other: "Lists") -> "Lists":
        """Each list, and then the items of that list of `other`."""
        owners, items = np.append(self.owners, other.owners), np.append(self.items, other.items)
        return Lists.grouped(owners, items, len(self))

    def distinct(self) -> "Lists":
        return Lists.as_sets(self.owners, self.items, len(self))

    def transposed(self, count: int) -> "Lists":
        """For each number below `count`, the lists that have it."""
        return Lists.grouped(self.items, self.owners, count)

    def has(self, rows: Array, items: Array) -> Array:
        """Whether each of the `rows` has its item. The lists must be rising."""
        keys, wanted = self._keys, (rows << 32) + items
        return np.asarray(keys[keys.searchsorted(wanted)] == wanted)

    def sums(self, values: Array) -> Array:
        """Of real values that stand beside the items."""
        return np.bincount(self.owners, values, len(self)).astype(float)

    def matrix(self, width: int) -> sp.csr_array:
        """Counts how often each list has each number."""
        ones = np.ones(len(self.items), np.int32)
        return sp.csr_array((ones, self.items, self.starts), (len(self), width))

    @cached_property
    def _keys(self) -> Array:
        return np.append((self.owners << 32) + self.items, np.iinfo(np.int64).max)
