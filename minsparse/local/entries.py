"""A sparse matrix as a list of entries. On a small grid, scipy's checks cost more than its work."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from minsparse.grid.arrays import Floats, Ints, sum_by


@dataclass(slots=True)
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

    @property
    def T(self) -> "Entries":
        return Entries(self.col, self.row, self.data, self.shape[::-1])

    def __matmul__(self, vector: Floats) -> Floats:
        return sum_by(self.row, self.data * vector[self.col], self.shape[0])


def spread(starts: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """For some ranges laid end to end: the range that each member is from, and the member."""
    owner = np.repeat(np.arange(len(starts)), lengths)
    return owner, np.arange(len(owner)) + (starts + lengths - lengths.cumsum())[owner]
