"""Dense symmetric matrices, as lower triangles by columns: factors, solves and congruences."""

import math

from minsparse.algebra.balls import Array
from minsparse.compiled import helper, kernel
from minsparse.relaxation.sdp import Rows
from minsparse.solvers.native.lanes import LANES, add_product, load, splat, store
from minsparse.solvers.native.lapack import LOWER, PLAIN, RIGHT, TRANSPOSED, fortran
from minsparse.solvers.native.square import at

STRIP = 2 * LANES  # columns that a sparse product takes at once, so that they stay in cache


@helper
def factor_with_ridge(matrix: Array, stride: int, size: int, factor: Array) -> bool:
    """The Cholesky factor of a leading block, its diagonal raised as little as makes one exist."""
    ridge = 0.0
    while ridge < 1e-3:
        for j in range(size):
            source, target = j + stride * j, j + size * j
            for i in range(size - j):
                factor[at(target + i)] = matrix[at(source + i)]
            factor[target] += ridge * (abs(factor[target]) + 1e-30)
        if fortran("dpotrf", (LOWER, size, factor, size)) == 0:
            return not math.isnan(factor[size * size - 1])
        ridge = max(30 * ridge, 1e-15)
    return False


@kernel(allocates=False)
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


@kernel(allocates=False)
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


@helper
def congruence_scratch(count: int, n: int) -> int:
    return (-(-count // STRIP) + 1) * STRIP * n + STRIP * STRIP


@kernel(allocates=False)
def add_congruence(
    rows: Rows,
    top: int,
    count: int,
    shift: int,
    matrix: Array,
    stride: int,
    n: int,
    out: Array,
    out_stride: int,
    scratch: Array,
) -> None:
    """Add B M B^T to `out`, whose columns are `out_stride` apart, or packed if that is 0.

    B is `count` of the rows from `top` on, with `shift` taken off their column numbers.
    """
    tile, strip, product = scratch, scratch[STRIP * STRIP :], scratch[STRIP * (STRIP + n) :]
    for first in range(0, n, STRIP):  # M B^T, by strips of columns
        width = min(STRIP, n - first)
        for i in range(n):
            for k in range(STRIP):
                j = min(first + k, n - 1)
                strip[at(STRIP * i + k)] = matrix[at(max(i, j) + stride * min(i, j))]
        for a in range(0, count, STRIP):
            _rows_times_strip(rows, shift, top + a, min(STRIP, count - a), strip, tile)
            for k in range(width):
                for row in range(STRIP):
                    product[at(a * n + STRIP * (first + k) + row)] = tile[at(STRIP * row + k)]
    for b in range(0, count, STRIP):
        for a in range(b, count, STRIP):
            height = min(STRIP, count - a)
            _rows_times_strip(rows, shift, top + a, height, product[b * n :], tile)
            for k in range(min(STRIP, count - b)):
                j = b + k
                column = j * out_stride if out_stride else j * count - (j * (j + 1) >> 1)
                for row in range(k if a == b else 0, height):
                    out[at(column + a + row)] += tile[at(STRIP * row + k)]


@helper
def _rows_times_strip(
    rows: Rows, shift: int, first: int, count: int, strip: Array, tile: Array
) -> None:
    for row in range(count):
        low = high = splat(0.0)
        for k in range(rows.starts[first + row], rows.starts[first + row + 1]):
            value, source = rows.values[at(k)], STRIP * (rows.columns[at(k)] - shift)
            low = add_product(low, load(strip, source), value)
            high = add_product(high, load(strip, source + LANES), value)
        store(tile, STRIP * row, low)
        store(tile, STRIP * row + LANES, high)
