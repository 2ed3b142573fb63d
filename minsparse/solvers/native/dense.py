"""Dense symmetric matrices, by columns: BLAS's factors and solves, and sparse products."""

import math

from minsparse.algebra.balls import Array
from minsparse.compiled import helper, kernel
from minsparse.relaxation.sdp import Rows
from minsparse.solvers.native.lanes import LANES, add_product, load, splat, store
from minsparse.solvers.native.lapack import LOWER, PLAIN, RIGHT, TRANSPOSED, fortran
from minsparse.solvers.native.square import at
from minsparse.solvers.native.strips import next_ridge

STRIP = 2 * LANES  # columns that a sparse product takes at once, so that they stay in cache


@kernel(allocates=False)
def factor_front(front: Array, height: int, pivots: int, corner: Array) -> bool:
    """Factor a matrix's first columns, and take their share off the rest.

    The diagonal is raised as little as makes a factor exist. `corner` is scratch for the pivots.
    """
    ridge = 0.0
    while pivots:
        fortran("dlacpy", (LOWER, pivots, pivots, front, height, corner, pivots))
        for j in range(0, pivots * pivots, pivots + 1):
            corner[j] += ridge * (abs(corner[j]) + 1e-30)
        if fortran("dpotrf", (LOWER, pivots, corner, pivots)) == 0:
            break
        ridge = next_ridge(ridge)
        if ridge == 0:
            return False
    if pivots:
        fortran("dlacpy", (LOWER, pivots, pivots, corner, pivots, front, height))
        side, update, rest, ld = (
            front[pivots:],
            front[pivots * (height + 1) :],
            height - pivots,
            height,
        )
        fortran("dtrsm", (RIGHT, LOWER, TRANSPOSED, PLAIN, rest, pivots, 1.0, front, ld, side, ld))
        fortran("dsyrk", (LOWER, PLAIN, rest, pivots, -1.0, side, ld, 1.0, update, ld))
    return not (pivots and math.isnan(corner[pivots * pivots - 1]))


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


@kernel(allocates=False)
def add_product_with(rows: Rows, x: Array, transposed: bool, out: Array) -> None:
    """Add A x or A^T x to `out`. On a small grid, scipy's checks would take longer than this."""
    for row in range(len(rows.starts) - 1):
        first, last = at(rows.starts[at(row)]), at(rows.starts[at(row + 1)])
        if transposed:
            weight = x[at(row)]
            for k in range(first, last):
                out[at(rows.columns[k])] += weight * rows.values[k]
        else:
            total = 0.0
            for k in range(first, last):
                total += rows.values[k] * x[at(rows.columns[k])]
            out[at(row)] += total


@helper
def congruence_scratch(count: int, n: int) -> int:
    return (-(-count // STRIP) + 1) * STRIP * n + STRIP * STRIP


@kernel(allocates=False)
def add_congruence(
    rows: Rows,
    count: int,
    matrix: Array,
    stride: int,
    n: int,
    out: Array,
    out_stride: int,
    scratch: Array,
) -> None:
    """Add B M B^T to `out`, whose columns are `out_stride` apart. B is the `count` rows."""
    tile, strip, product = scratch, scratch[STRIP * STRIP :], scratch[STRIP * (STRIP + n) :]
    for first in range(0, n, STRIP):  # M B^T, by strips of columns
        width = min(STRIP, n - first)
        symmetric_strip(matrix, stride, n, first, strip)
        for a in range(0, count, STRIP):
            rows_times_strip(rows, 0, a, min(STRIP, count - a), strip, tile)
            for k in range(width):
                for row in range(STRIP):
                    product[at(a * n + STRIP * (first + k) + row)] = tile[at(STRIP * row + k)]
    for b in range(0, count, STRIP):
        for a in range(b, count, STRIP):
            height = min(STRIP, count - a)
            rows_times_strip(rows, 0, a, height, product[b * n :], tile)
            for k in range(min(STRIP, count - b)):
                column = (b + k) * out_stride
                for row in range(k if a == b else 0, height):
                    out[at(column + a + row)] += tile[at(STRIP * row + k)]


@helper
def symmetric_strip(matrix: Array, stride: int, n: int, first: int, strip: Array) -> None:
    """STRIP whole columns from `first` on, side by side."""
    for i in range(n):
        for k in range(STRIP):
            j = min(first + k, n - 1)
            strip[at(STRIP * i + k)] = matrix[at(max(i, j) + stride * min(i, j))]


@helper
def rows_times_strip(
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
