"""A part's Schur block in its free moments alone, given its pivots as C times those.

H = H_ff + C^T U + U^T C, with U = H_pf + H_pp C / 2. No pivot depends on the first `plain`.
"""

from minsparse.algebra.balls import Array
from minsparse.compiled import helper
from minsparse.relaxation.sdp import Rows
from minsparse.solvers.native.dense import STRIP, rows_times_strip, symmetric_strip
from minsparse.solvers.native.lapack import LEFT, LOWER, PLAIN, TRANSPOSED, fortran
from minsparse.solvers.native.square import at


@helper
def substitution_scratch(free: int, pivots: int) -> int:
    return (free + STRIP) * pivots + STRIP * STRIP


@helper
def substitution_is_sparse(mixed: int, pivots: int, nonzeros: int) -> bool:
    """Against BLAS, a nonzero costs two entries, and the copies for a column cost twelve."""
    return 2 * nonzeros + 12 * mixed < mixed * pivots


@helper
def substitute_pivots(
    columns: Rows,
    top: int,
    shift: int,
    plain: int,
    free: int,
    pivots: int,
    schur: Array,
    stride: int,
    scratch: Array,
) -> None:
    """C^T is `free` rows of `columns` from `top` on, with `shift` taken off their numbers."""
    mixed, u, corner = free - plain, schur[free:], schur[stride * free + free :]
    if not substitution_is_sparse(mixed, pivots, columns.starts[top + free] - columns.starts[top]):
        for k in range(mixed * pivots):
            scratch[at(k)] = 0.0
        for j in range(mixed):
            for k in range(columns.starts[top + plain + j], columns.starts[top + plain + j + 1]):
                scratch[at(columns.columns[at(k)] - shift + pivots * j)] = columns.values[at(k)]
        tail, below, inner = u[stride * plain :], schur[plain:], schur[plain + stride * plain :]
        c, n, k, ld = scratch, mixed, pivots, stride
        fortran("dsymm", (LEFT, LOWER, k, n, 0.5, corner, ld, c, k, 1.0, tail, ld))
        fortran("dsyr2k", (LOWER, TRANSPOSED, n, k, 1.0, c, k, tail, ld, 1.0, inner, ld))
        fortran("dgemm", (TRANSPOSED, PLAIN, n, plain, k, 1.0, c, k, u, ld, 1.0, below, ld))
        return

    tile, strip = scratch, scratch[STRIP * STRIP :]
    for first in range(0, pivots, STRIP):
        symmetric_strip(corner, stride, pivots, first, strip)
        for left in range(plain, free, STRIP):
            width = min(STRIP, free - left)
            rows_times_strip(columns, shift, top + left, width, strip, tile)
            for j in range(width):
                for i in range(min(STRIP, pivots - first)):
                    u[at(first + i + stride * (left + j))] += tile[at(STRIP * j + i)] / 2
    for first in range(0, free, STRIP):
        height = min(STRIP, free - first)
        for i in range(height):
            for k in range(pivots):
                strip[at(STRIP * k + i)] = u[at(k + stride * (first + i))]
        for left in range(plain, free, STRIP):
            width = min(STRIP, free - left)
            rows_times_strip(columns, shift, top + left, width, strip, tile)
            for j in range(width):  # a tile of U^T C, and then its transpose
                for i in range(max(left + j - first, 0), height):
                    schur[at(first + i + stride * (left + j))] += tile[at(STRIP * j + i)]
            for i in range(height):
                for j in range(max(first + i - left, 0), width):
                    schur[at(left + j + stride * (first + i))] += tile[at(STRIP * j + i)]
