"""Dense symmetric matrices, as lower triangles by columns: factors, solves and congruences."""

import math

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.compiled import kernel
from minsparse.relaxation.sdp import Rows
from minsparse.solvers.native.lapack import LOWER, PLAIN, RIGHT, TRANSPOSED, cholesky, fortran

STRIP = 32  # columns that a sparse product takes at once, so that they stay in cache


@kernel
def factor_with_ridge(matrix: Array, stride: int, size: int, factor: Array) -> bool:
    """The Cholesky factor of a leading block, its diagonal raised as little as makes one exist."""
    ridge = 0.0
    while ridge < 1e-3:
        for j in range(size):
            source, target = matrix[j + stride * j :], factor[j + size * j :]
            for i in range(size - j):
                target[i] = source[i]
            target[0] += ridge * (abs(target[0]) + 1e-30)
        if cholesky(1, size, factor):
            return not math.isnan(factor[size * size - 1])
        ridge = max(30 * ridge, 1e-15)
    return False


@kernel(nogil=True)
def factor_front(
    panel: Array, height: int, pivots: int, update: Array, stride: int, corner: Array
) -> bool:
    """Factor a matrix's first columns in `panel`, and take their share off the rest in `update`.

    `corner` is scratch for a square of the pivots.
    """
    if pivots == 0:
        return True
    rest = height - pivots
    if not factor_with_ridge(panel, height, pivots, corner):
        return False
    fortran("dlacpy", (LOWER, pivots, pivots, corner, pivots, panel, height))
    if rest:
        side = panel[pivots:]
        fortran(
            "dtrsm",
            (RIGHT, LOWER, TRANSPOSED, PLAIN, rest, pivots, 1.0, panel, height, side, height),
        )
        fortran("dsyrk", (LOWER, PLAIN, rest, pivots, -1.0, side, height, 1.0, update, stride))
    return True


@kernel(nogil=True)
def substitute_front(
    panel: Array, height: int, pivots: int, own: Array, later: Array, forward: bool
) -> None:
    """One front's step of a triangular solve, on its pivots' entries and the later ones."""
    side, rest = panel[pivots:], height - pivots
    if pivots and forward:
        fortran("dtrsv", (LOWER, PLAIN, PLAIN, pivots, panel, height, own, 1))
        fortran("dgemv", (PLAIN, rest, pivots, -1.0, side, height, own, 1, 1.0, later, 1))
    elif pivots:
        fortran("dgemv", (TRANSPOSED, rest, pivots, -1.0, side, height, later, 1, 1.0, own, 1))
        fortran("dtrsv", (LOWER, TRANSPOSED, PLAIN, pivots, panel, height, own, 1))


@kernel
def congruence_scratch(count: int, n: int) -> int:
    return -(-count // STRIP) * STRIP * n


@kernel(nogil=True)
def add_congruence(
    rows: Rows,
    top: int,
    shift: int,
    matrix: Array,
    stride: int,
    n: int,
    out: Array,
    diagonal: Array,
    scratch: Array,
) -> None:
    """Add B M B^T to `out`, whose columns have their diagonal entries at the places `diagonal`.

    B is `rows` from row `top` on, with `shift` taken off its column numbers.
    """
    count = len(diagonal)
    strip, tile = np.zeros((n, STRIP)), np.zeros((STRIP, STRIP))
    # M B^T, by strips of columns.
    product = scratch[: congruence_scratch(count, n)].reshape((-(-count // STRIP), n, STRIP))
    for first in range(0, n, STRIP):
        width = min(STRIP, n - first)
        for i in range(n):
            for k in range(width):
                strip[i, k] = matrix[np.uint64(max(i, first + k) + stride * min(i, first + k))]
        for a in range(0, count, STRIP):
            _rows_times_strip(rows, shift, top + a, min(STRIP, count - a), strip, tile)
            target = product[a // STRIP, first:]
            for k in range(width):
                for row in range(STRIP):
                    target[k, row] = tile[row, k]
    for b in range(0, count, STRIP):
        for a in range(b, count, STRIP):
            height = min(STRIP, count - a)
            _rows_times_strip(rows, shift, top + a, height, product[b // STRIP], tile)
            for k in range(min(STRIP, count - b)):
                at = diagonal[b + k] + a - b - k
                for row in range(k if a == b else 0, height):
                    out[np.uint64(at + row)] += tile[np.uint64(row), k]


@kernel(fastmath=True)
def _rows_times_strip(
    rows: Rows, shift: int, first: int, count: int, strip: Array, tile: Array
) -> None:
    width = strip.shape[1]  # a constant would be unrolled, and then not vectorised
    for row in range(count):
        for k in range(width):
            tile[row, k] = 0.0
        for at in range(rows.starts[first + row], rows.starts[first + row + 1]):
            value, source = rows.values[at], np.uint64(rows.columns[at] - shift)
            for k in range(width):
                tile[row, k] += value * strip[source, k]
