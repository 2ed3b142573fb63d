"""A sparse matrix as a list of entries. On a small grid, scipy's checks cost more than its work."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from minsparse.grid.arrays import Floats, Ints, sum_by

_MANY = 15_000  # entries, from which scipy's product repays its checks


@dataclass
class Entries:
    """Entries in the same place add up."""

    row: Ints
    col: Ints
    data: Floats
    shape: tuple[int, int]

    @staticmethod
    def joined(shape: tuple[int, int], *blocks: tuple[Any, Any, Floats | float]) -> "Entries":
        """From blocks of rows, columns, and values or one value for all."""
        rows, columns, _ = zip(*blocks, strict=True)
        data = np.concatenate([np.full(len(own), values, float) for own, _, values in blocks])
        row, col = (np.concatenate(places).astype(int) for places in (rows, columns))
        return Entries(row, col, data, shape)

    @cached_property
    def T(self) -> "Entries":
        return Entries(self.col, self.row, self.data, self.shape[::-1])

    def __matmul__(self, vector: Floats) -> Floats:
        if len(self.data) > _MANY:
            return np.asarray(self._matrix @ vector)
        return sum_by(self.row, self.data * vector[self.col], self.shape[0])

    @cached_property
    def _matrix(self) -> sparse.coo_array:
        return sparse.coo_array((self.data, (self.row, self.col)), self.shape)


def spread(starts: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """For some ranges laid end to end: the range that each member is from, and the member."""
    owner = np.repeat(np.arange(len(starts)), lengths)
    return owner, np.arange(len(owner)) + (starts + lengths - lengths.cumsum())[owner]
