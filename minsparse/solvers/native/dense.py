"""Dense symmetric matrices, as lower triangles by columns: factors, solves and congruences."""

import math

from minsparse.algebra.balls import Array
from minsparse.compiled import helper, kernel
from minsparse.relaxation.sdp import Rows
from minsparse.solvers.native.lanes import LANES, add_product, load, splat, store, times
from minsparse.solvers.native.lapack import LOWER, PLAIN, RIGHT, TRANSPOSED, fortran
from minsparse.solvers.native.square import at

STRIP = 2 * LANES  # columns that a sparse product takes at once, so that they stay in cache
SMALL_FRONT = 400  # rows up to which `factor_small` beats LAPACK


@helper
def padded(height: int) -> int:
    """The distance between columns for `factor_small`: whole vectors, and never a power of two."""
    return (height + LANES - 1) // LANES * LANES + LANES // 2


@helper
def clear_lower(matrix: Array, stride: int, size: int) -> None:
    """Of a padded matrix."""
    for j in range(size):
        row = j - j % LANES
        while row < size:
            store(matrix, row + stride * j, splat(0.0))
            row += LANES


@helper
def factor_small(matrix: Array, stride: int, height: int, pivots: int, unused: int) -> bool:
    """Factor a padded matrix's first columns, and take their share off the rest.

    The rows past the pivots are zero in the first `unused` columns. LAPACK's three calls for this
    spend more time on copies than on sums. It uses two columns past the matrix.
    """
    inverse = matrix[stride * (height + 1) :]
    for row in range(0, height, LANES):
        first = unused if row >= pivots else 0
        for j in range(first - first % 2, min(row + LANES, height), 2):
            here, there = row + stride * j, row + stride * (j + 1)
            x, y = load(matrix, here), load(matrix, there)
            for k in range(first, min(j, pivots)):
                column = load(matrix, row + stride * k)
                x = add_product(x, times(column, -1.0), matrix[at(j + stride * k)])
                y = add_product(y, times(column, -1.0), matrix[at(j + 1 + stride * k)])
            for k in range(j, j + 2):
                store(matrix, row + stride * k, x)
                if k < pivots:
                    if k >= row:
                        if not matrix[at(k + stride * k)] > 0:
                            return False
                        inverse[at(k)] = 1 / math.sqrt(matrix[at(k + stride * k)])
                    x = times(x, inverse[at(k)])
                    store(matrix, row + stride * k, x)
                    y = add_product(y, x, -matrix[at(k + 1 + stride * k)])
                x = y
    return True


@helper
def copy_lower(
    matrix: Array, stride: int, height: int, width: int, sign: float, out: Array, packed: bool
) -> None:
    for j in range(width):
        column = j * height - (j * (j + 1) >> 1 if packed else 0)
        for i in range(j, height):
            out[at(column + i)] = sign * matrix[at(i + stride * j)]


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


@helper
def factor_panel(panel: Array, height: int, pivots: int, corner: Array) -> bool:
    """Factor a matrix's first columns. `corner` is scratch for a square of the pivots."""
    if not factor_with_ridge(panel, height, pivots, corner):
        return False
    fortran("dlacpy", (LOWER, pivots, pivots, corner, pivots, panel, height))
    side, rest = panel[pivots:], height - pivots
    fortran(
        "dtrsm", (RIGHT, LOWER, TRANSPOSED, PLAIN, rest, pivots, 1.0, panel, height, side, height)
    )
    return True


@kernel(allocates=False)
def factor_front(front: Array, height: int, pivots: int, corner: Array) -> bool:
    """As `factor_panel`, and take those columns' share off the rest of the matrix."""
    if pivots == 0:
        return True
    if not factor_panel(front, height, pivots, corner):
        return False
    side, update, rest = front[pivots:], front[pivots * (height + 1) :], height - pivots
    fortran("dsyrk", (LOWER, PLAIN, rest, pivots, -1.0, side, height, 1.0, update, height))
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
        symmetric_strip(matrix, stride, n, first, strip)
        for a in range(0, count, STRIP):
            rows_times_strip(rows, shift, top + a, min(STRIP, count - a), strip, tile)
            for k in range(width):
                for row in range(STRIP):
                    product[at(a * n + STRIP * (first + k) + row)] = tile[at(STRIP * row + k)]
    for b in range(0, count, STRIP):
        for a in range(b, count, STRIP):
            height = min(STRIP, count - a)
            rows_times_strip(rows, shift, top + a, height, product[b * n :], tile)
            for k in range(min(STRIP, count - b)):
                j = b + k
                column = j * out_stride if out_stride else j * count - (j * (j + 1) >> 1)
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
