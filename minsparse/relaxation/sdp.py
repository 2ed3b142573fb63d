"""The block SDP as plain data.

Each part owns moments y with y[0] = 1. The problem is to minimise the sum of cost @ y, with
every block of entries @ y positive semidefinite, y[pivots] = substitution @ y, and each link
row summing to zero over the parts that share it.

A block is packed as its lower triangle by columns, off-diagonal entries times sqrt(2). A
Hermitian block appends the imaginary parts below the diagonal, in the same way.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from minsparse.algebra.balls import Array
from minsparse.algebra.lists import owners_of


class Rows(NamedTuple):
    """Compressed sparse rows, without scipy's cost per object."""

    starts: Array
    columns: Array
    values: Array

    @property
    def owners(self) -> Array:
        return owners_of(self.starts)

    def between(self, first: int, last: int) -> "Rows":
        a, b = self.starts[first], self.starts[last]
        return Rows(self.starts[first : last + 1] - a, self.columns[a:b], self.values[a:b])

    def combined(self, weights: Array, width: int) -> Array:
        """The weighted sum of the rows."""
        return np.bincount(self.columns, self.values * weights[self.owners], width).astype(float)

    def dense(self, width: int) -> Array:
        matrix = np.zeros((len(self.starts) - 1, width), self.values.dtype)
        matrix[self.owners, self.columns] = self.values
        return matrix

    @staticmethod
    def of(matrix: sp.csr_array) -> "Rows":
        starts, columns = (x.astype(np.int32, copy=False) for x in (matrix.indptr, matrix.indices))
        return Rows(starts, columns, matrix.data)

    @staticmethod
    def from_dense(matrix: Array) -> "Rows":
        rows, columns = np.nonzero(matrix)
        starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
        return Rows(starts, columns.astype(np.int32), matrix[rows, columns])


@dataclass(frozen=True)
class Part:
    cost: Array
    sizes: Array  # of the blocks
    hermitian: Array
    entries: Rows
    pivots: Array
    substitution: Rows  # involves no pivot
    links: Rows
    link_rows: Array  # the number, in the whole problem, of each row of `links`
    start: Array  # the moments of a point, feasible or nearly so

    @property
    def block_lengths(self) -> Array:
        return np.where(self.hermitian, self.sizes**2, self.sizes * (self.sizes + 1) // 2)


@dataclass(frozen=True)
class BlockSdp:
    parts: list[Part]
    link_count: int


@dataclass(frozen=True)
class Solution:
    """An iterate. `value` is the SOS objective that the solver claims, which is not a bound."""

    moments: list[Array]
    grams: list[Array]  # packed like the blocks; cost - entries' grams - links' prices = value
    prices: Array  # of the link rows
    value: float


def block_diagonal(blocks: list[Rows], widths: list[int]) -> sp.csr_array:
    offsets = np.cumsum([0, *widths])
    starts, columns, values = map(np.concatenate, zip(*blocks, strict=True))
    ends = np.cumsum([len(rows.starts) for rows in blocks])
    counts = np.delete(np.diff(starts), ends[:-1] - 1)
    whole = np.int32 if max(len(values), offsets[-1]) < 2**31 else np.int64
    shifts = offsets[:-1].astype(whole).repeat([len(rows.values) for rows in blocks])
    matrix = (
        values,
        (columns + shifts).astype(whole, copy=False),
        np.append(0, counts).cumsum(dtype=whole),
    )
    return sp.csr_array(matrix, (len(counts), offsets[-1]))


def free_moments(parts: list[Part]) -> tuple[Array, sp.csr_array, Array]:
    """All the parts' moments as offset + basis @ z, and the moment that each z stands for."""
    widths = [len(part.cost) for part in parts]
    firsts = np.cumsum([0, *widths])
    pivots = np.concatenate([part.pivots + at for part, at in zip(parts, firsts, strict=False)])
    is_free = np.ones(firsts[-1], dtype=bool)
    is_free[pivots] = False
    solved = block_diagonal([part.substitution for part in parts], widths).tocoo()
    kept = np.flatnonzero(is_free)
    rows, columns = np.concatenate([kept, pivots[solved.row]]), np.concatenate([kept, solved.col])
    values = np.concatenate([np.ones(len(kept)), solved.data])
    whole = sp.csc_array((values, (rows, columns)), (firsts[-1], firsts[-1]))
    is_free[firsts[:-1]] = False
    free = np.flatnonzero(is_free)
    return whole[:, firsts[:-1]].sum(axis=1), whole[:, free].tocsr(), free


@cache
def packing(size: int, hermitian: bool) -> tuple[Array, Array, Array]:
    """Row, column and weight w of each packed entry, which is Re(w * matrix[row, column])."""
    columns, rows = np.triu_indices(size)
    weights = np.where(rows == columns, 1, np.sqrt(2)).astype(complex)
    if not hermitian:
        return rows, columns, weights
    below = rows > columns
    rows, columns = np.concatenate([rows, rows[below]]), np.concatenate([columns, columns[below]])
    return rows, columns, np.concatenate([weights, -1j * weights[below]])


def pack(matrix: Array, hermitian: bool) -> Array:
    rows, columns, weights = packing(len(matrix), hermitian)
    return np.asarray((weights * matrix[rows, columns]).real)


def unpack(packed: Array, size: int, hermitian: bool) -> Array:
    """One matrix for each row of `packed`, if it has several."""
    rows, columns, weights = packing(size, hermitian)
    values, real = packed * weights.conj() / 2, size * (size + 1) // 2
    half = np.zeros((*packed.shape[:-1], size, size), dtype=complex)
    half[..., rows[:real], columns[:real]] = values[..., :real]
    half[..., rows[real:], columns[real:]] += values[..., real:]
    matrix = half + half.conj().swapaxes(-1, -2)
    return matrix if hermitian else matrix.real
