"""Gauss-Jordan elimination with complete pivoting, for small and mostly empty matrices."""

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.compiled import helper, kernel

NOISE = 1e-14


@kernel
def eliminate(matrix: Array, preference: Array, tolerance: float) -> tuple[Array, Array]:
    """Reduce `matrix` in place; return its independent rows and the pivot column of each.

    Pivots are the largest entries after weighting the columns by `preference`. A row is
    dependent once its entries fall to `tolerance` times its largest at the start.
    """
    count, width = matrix.shape
    score, best = np.zeros(count), np.zeros(count, np.int64)
    for row in range(count):
        top = 0.0
        for column in range(width):
            top = max(top, abs(matrix[row, column]))
        if top > 0:
            for column in range(width):
                matrix[row, column] /= top
        score[row], best[row] = _best_pivot(matrix[row], preference, tolerance)
    rows, pivots = np.zeros(count, np.int64), np.zeros(count, np.int64)
    support = np.zeros(width, np.int64)
    rank = 0
    while rank < count:
        row = 0
        for other in range(count):
            if score[other] > score[row]:
                row = other
        if not score[row] > 0:
            break
        pivot, filled = matrix[row, best[row]], 0
        for column in range(width):
            if matrix[row, column] != 0:
                matrix[row, column] /= pivot
                support[filled] = column
                filled += 1
        score[row] = 0
        for other in range(count):
            factor = matrix[other, best[row]]
            if other == row or factor == 0:
                continue
            for column in support[:filled]:
                change = factor * matrix[row, column]
                matrix[other, column] -= change
                if abs(matrix[other, column]) < NOISE * abs(change):
                    matrix[other, column] = 0
            if score[other] > 0:
                score[other], best[other] = _best_pivot(matrix[other], preference, tolerance)
        rows[rank], pivots[rank] = row, best[row]
        rank += 1
    return rows[:rank], pivots[:rank]


def eliminate_each(matrix: Array, starts: Array, preferences: Array, tolerance: float) -> Array:
    """The same for each run of rows, with its own preference. A pivot for each row, or -1."""
    pivots, limits = np.full(len(matrix), -1), starts.tolist()
    for k in np.flatnonzero(starts[1:] > starts[:-1]).tolist():
        rows, columns = eliminate(matrix[limits[k] : limits[k + 1]], preferences[k], tolerance)
        pivots[limits[k] + rows] = columns
    return pivots


@helper
def _best_pivot(row: Array, preference: Array, tolerance: float) -> tuple[float, int]:
    score, best = 0.0, 0
    for column in range(len(row)):
        if row[column] != 0:
            size = abs(row[column])
            if size > tolerance and size * preference[column] > score:
                score, best = size * preference[column], column
    return score, best
