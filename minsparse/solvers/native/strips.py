"""Dense Cholesky factors of any size, stored so that every operation runs on whole vectors.

A *strip* holds LANES consecutive rows, column after column. A *triangle* is the strips of a lower
triangle, each as far as the diagonal. A *side* is the strips of a rectangle. Both are padded with
zeros to whole strips and to whole tiles of columns.

In a factor the diagonal holds its own inverse, and the rest of each square on the diagonal is
mirrored above it, so that solving with the transpose reads columns too.
"""

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.compiled import helper
from minsparse.solvers.native.lanes import (
    LANES,
    add_product,
    between,
    load,
    prefetch,
    splat,
    store,
    times,
    total,
)
from minsparse.solvers.native.square import at
from minsparse.solvers.native.tiles import TILE, add_tile, finish_tile, solve_tile

GROUP = 4 * LANES  # rows that use a strip of the factor while it is in cache
AHEAD = 32 * LANES  # floats by which reading a factor from memory runs ahead
DEPTH = 96  # columns of one product, so that its operands stay in the nearest cache


def aligned_zeros(size: int) -> Array:
    """They start on a cache line, so that no vector of a strip straddles two."""
    whole = np.zeros(size + LANES)
    skipped = -whole.ctypes.data // 8 % LANES
    return whole[skipped : skipped + size]


@helper
def rounded_up(count: int, unit: int) -> int:
    """The unit is a power of two."""
    return (count + unit - 1) & -unit


@helper
def strip_start(row: int) -> int:
    """Of the strip of a triangle that starts with this row."""
    return row * (row + LANES) >> 1


@helper
def triangle_size(n: int) -> int:
    return strip_start((n - 1) & -LANES) + LANES * rounded_up(n, TILE)


@helper
def side_size(rows: int, n: int) -> int:
    return rounded_up(rows, LANES) * rounded_up(n, TILE)


@helper
def clear(array: Array, size: int) -> None:
    for k in range(size // LANES):
        store(array, LANES * k, splat(0.0))


@helper
def fill_triangle(matrix: Array, stride: int, n: int, triangle: Array) -> None:
    """From the lower triangle of a matrix stored by columns."""
    for row in range(0, n, LANES):
        start = strip_start(row)
        for j in range(min(row + LANES, rounded_up(n, TILE))):
            column = load(matrix, row + stride * min(j, n - 1))
            store(triangle, start + LANES * j, between(column, j - row, n - row))


@helper
def raise_diagonal(triangle: Array, n: int, share: float) -> None:
    for j in range(n if share else 0):
        place = at(strip_start(j & -LANES) + LANES * j + j % LANES)
        triangle[place] += share * (abs(triangle[place]) + 1e-30)


@helper
def next_ridge(share: float) -> float:
    """What to raise a diagonal by after a failure. 0 once that would change the matrix too much."""
    return max(30 * share, 1e-15) if 30 * share < 1e-3 else 0.0


@helper
def eliminate(
    factor: Array, n: int, side: Array, firsts: Array, top: int, bottom: int, left: int, right: int
) -> bool:
    """Cholesky's elimination on some rows and columns of a triangle, and of a side below it.

    The side's rows count on from the triangle's last strip, and `firsts` says in which column each
    may start. What lies left of and above the range must be done. False at a pivot not above zero.
    """
    below, width = rounded_up(n, LANES), rounded_up(n, TILE)
    for group in range(top, bottom, GROUP):
        for column in range(left, min(right, group + GROUP), LANES):
            for row in range(max(group, column), min(group + GROUP, bottom), LANES):
                own, start, first = factor, strip_start(row), 0
                if row >= below:
                    own, start, first = side, (row - below) * width, firsts[at(row - below)]
                if not _eliminate_square(own, start, first, factor, n, column, row == column):
                    return False
    return True


@helper
def _eliminate_square(
    own: Array, start: int, first: int, factor: Array, n: int, column: int, diagonal: bool
) -> bool:
    pivots, end = strip_start(column) - column, min(column + LANES, n)
    for tile in range(max(column, first & -TILE), end, TILE):
        _add_products(
            own, start + LANES * tile, own, start, factor, pivots + tile, first, tile, -1.0
        )
        lane = tile - column if diagonal else -1
        corner = pivots + LANES * tile + tile
        if not finish_tile(own, start + LANES * tile, factor, corner, lane, n - tile):
            return False
    for j in range(column, end if diagonal else 0):
        for k in range(column, j):
            factor[at(pivots + LANES * j + k)] = factor[at(pivots + LANES * k + j)]
    return True


@helper
def add_square(
    side: Array, n: int, firsts: Array, rows: int, top: int, bottom: int, sign: float, out: Array
) -> None:
    """Add `sign` times side @ side.T, from row `top` to `bottom`, to a triangle of order `rows`."""
    width = rounded_up(n, TILE)
    for group in range(top, bottom, GROUP):
        for tile in range(0, min(group + GROUP, bottom, rows), TILE):
            column = tile & -LANES
            other = column * width + tile - column
            for row in range(max(group, column), min(group + GROUP, bottom), LANES):
                target = strip_start(row) + LANES * tile
                _add_products(out, target, side, row * width, side, other, firsts[at(row)], n, sign)


@helper
def _add_products(
    out: Array,
    target: int,
    a: Array,
    own: int,
    b: Array,
    other: int,
    first: int,
    last: int,
    sign: float,
) -> None:
    while first < last:
        count = min(last - first, DEPTH)
        add_tile(out, target, a, own + LANES * first, b, other + LANES * first, count, sign)
        first += count


@helper
def solve_forward(factor: Array, n: int, first: int, x: Array) -> None:
    """x = inv(L) @ x, for an x that is zero before `first`. It needs LANES floats of room."""
    for row in range(first & -LANES, n, LANES):
        subtract_columns(factor, strip_start(row), first, row, x, x, row)
        square = strip_start(row) + LANES * row
        for k in range(LANES):
            prefetch(factor, square + LANES * k + AHEAD)
        v = solve_tile(load(x, row), factor, square, 0, True)
        store(x, row, solve_tile(v, factor, square, 1, True) if n > row + TILE else v)


@helper
def solve_backward(factor: Array, n: int, first: int, x: Array) -> None:
    """x = inv(L.T) @ x, of which only the entries from `first` on are wanted."""
    for row in range((n - 1) & -LANES, (first & -LANES) - 1, -LANES):
        square, v = strip_start(row) + LANES * row, load(x, row)
        if n > row + TILE:
            v = solve_tile(v, factor, square, 1, False)
        store(x, row, solve_tile(v, factor, square, 0, False))
        subtract_rows(factor, strip_start(row), first, row, x, x, row)


@helper
def subtract_columns(
    strips: Array, start: int, first: int, last: int, x: Array, y: Array, row: int
) -> None:
    """Take a strip's product with x off y's entries from `row` on."""
    v = load(y, row)
    for k in range(first, last):
        prefetch(strips, start + LANES * k + AHEAD)
        v = add_product(v, load(strips, start + LANES * k), -x[at(k)])
    store(y, row, v)


@helper
def subtract_rows(
    strips: Array, start: int, first: int, last: int, x: Array, y: Array, row: int
) -> None:
    """Take the transposed strip's product with those entries of y off x."""
    v = load(y, row)
    for k in range(first, last):
        x[at(k)] -= total(times(load(strips, start + LANES * k), v))
