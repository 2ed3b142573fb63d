"""Each part's dense Schur block: its assembly, its Cholesky factor, and its share of the links'."""

from typing import NamedTuple

from minsparse.algebra.balls import Array
from minsparse.compiled import helper, kernel
from minsparse.relaxation.sdp import Rows
from minsparse.solvers.native.assembly import Columns, add_block
from minsparse.solvers.native.blocks import Blocks, Scratch
from minsparse.solvers.native.dense import (
    SMALL_FRONT,
    add_congruence,
    clear_lower,
    copy_lower,
    factor_small,
    factor_with_ridge,
    padded,
)
from minsparse.solvers.native.lapack import LOWER, PLAIN, RIGHT, TRANSPOSED, fortran
from minsparse.solvers.native.square import at
from minsparse.solvers.native.substitution import substitute_pivots

SPARSE_SLOWDOWN = 12  # of a loop over a sparse row against BLAS, per entry


class Parts(NamedTuple):
    """Where each part starts in a batch's arrays. Its Schur block has free moments, then pivots."""

    block: Array
    free: Array
    pivot: Array
    link: Array
    factor: Array
    element: Array
    private: Array  # how many leading free moments no link touches,
    plain: Array  # and how many of those no pivot depends on


@helper
def _clear(array: Array, first: int, last: int) -> None:
    for k in range(first, last):
        array[at(k)] = 0.0


@helper
def _dense(
    rows: Rows, first: int, count: int, shift: int, width: int, out: Array, stride: int
) -> None:
    for j in range(width):
        _clear(out, stride * j, stride * j + count)
    for row in range(count):
        for k in range(rows.starts[first + row], rows.starts[first + row + 1]):
            out[row + (rows.columns[at(k)] - shift) * stride] = rows.values[at(k)]


@helper
def inverting_pays(n: int, count: int, nonzeros: int) -> bool:
    return 2 * (n * n * n + SPARSE_SLOWDOWN * nonzeros * (n + count)) < n * count * (n + count)


@helper
def _assemble(
    blocks: Blocks,
    columns: Columns,
    parts: Parts,
    substitution: Rows,
    scaling: Array,
    part: int,
    schur: Array,
    size: int,
    spare: Array,
    scratch: Scratch,
) -> None:
    free = parts.free[part + 1] - parts.free[part]
    pivots = parts.pivot[part + 1] - parts.pivot[part]
    for block in range(parts.block[part], parts.block[part + 1]):
        add_block(blocks, block, columns, scaling, schur, size, scratch)
    if pivots:
        top, shift, plain = parts.free[part], parts.pivot[part], parts.plain[part]
        substitute_pivots(substitution, top, shift, plain, free, pivots, schur, size, spare)


# Put H at the start of a square of zeros, which has room for the part's pivots too.
assemble_part = kernel(_assemble.py_func, allocates=False)


@kernel(allocates=False)
def factor_parts(
    blocks: Blocks,
    columns: Columns,
    parts: Parts,
    substitution: Rows,
    scaling: Array,
    links: Rows,
    factors: Array,
    elements: Array,
    first_part: int,
    last_part: int,
    schur: Array,
    factor: Array,
    scratch: Scratch,
) -> bool:
    """Fill the packed Cholesky factor of some parts' H, and their packed B inv(H) B^T.

    `schur` and `factor` are scratch too.
    """
    for part in range(first_part, last_part):
        free, private = parts.free[part + 1] - parts.free[part], parts.private[part]
        size = free + parts.pivot[part + 1] - parts.pivot[part]
        first, count = parts.link[part], parts.link[part + 1] - parts.link[part]
        n, shift = free - private, parts.free[part] + private
        packed, element = factors[parts.factor[part] :], elements[parts.element[part] :]
        if free == 0:
            continue
        # A small part is one front, [H B^T; B 0], unless it turns out to need a ridge.
        height, small = max(free + count, size), max(free + count, size) <= SMALL_FRONT
        stride = padded(height)
        while True:
            clear_lower(schur, stride, size)
            _assemble(
                blocks, columns, parts, substitution, scaling, part, schur, stride, factor, scratch
            )
            if not small:
                break
            _dense(links, first, count, parts.free[part], free, schur[free:], stride)
            corner = schur[free + stride * free :]
            for j in range(count):
                _clear(corner, j + stride * j, count + stride * j)
            if factor_small(schur, stride, free + count, free, private):
                copy_lower(schur, stride, free, free, 1.0, packed, True)
                copy_lower(corner, stride, count, count, -1.0, element, True)
                break
            small = False
        if small:
            continue
        if not factor_with_ridge(schur, stride, free, factor):
            return False
        fortran("dtrttp", (LOWER, free, factor, free, packed))
        if count == 0 or n == 0:
            continue
        tail = factor[private + free * private :]
        if inverting_pays(n, count, links.starts[first + count] - links.starts[first]):
            # Much less work for a large clique, whose link rows are many and nearly empty.
            fortran("dpotri", (LOWER, n, tail, free))
            _clear(element, 0, count * (count + 1) >> 1)
            add_congruence(links, first, count, shift, tail, free, n, element, 0, schur)
        else:
            g, full = schur, schur[n * count :]
            _dense(links, first, count, shift, n, g, count)
            fortran("dtrsm", (RIGHT, LOWER, TRANSPOSED, PLAIN, count, n, 1.0, tail, free, g, count))
            fortran("dsyrk", (LOWER, PLAIN, count, n, 1.0, g, count, 0.0, full, count))
            fortran("dtrttp", (LOWER, count, full, count, element))
    return True


@kernel(allocates=False)
def solve_parts(parts: Parts, factors: Array, vector: Array, halfway: Array, first: bool) -> None:
    """Solve with each H = L L^T in two calls, between which the links' prices are found.

    The `first` keeps inv(L) @ vector as `halfway`, and solves for the linked moments only. The
    second takes a vector on those alone, and solves for the sum of both.
    """
    for part in range(len(parts.private)):
        start, end = parts.free[part], parts.free[part + 1]
        linked, factor_end = start + parts.private[part], parts.factor[part + 1]
        _forward(factors, factor_end, vector, start if first else linked, end)
        for k in range(start, end):
            vector[at(k)] += 0.0 if first else halfway[at(k)]
            halfway[at(k)] = vector[at(k)]
        _backward(factors, factor_end, vector, linked if first else start, end)


@helper(reorders=True)
def _forward(factors: Array, factor_end: int, vector: Array, start: int, end: int) -> None:
    column = factor_end - ((end - start) * (end - start + 1) >> 1)
    for j in range(start, end):
        vector[at(j)] = value = vector[at(j)] / factors[at(column)]
        for k in range(1, end - j):
            vector[at(j + k)] -= value * factors[at(column + k)]
        column += end - j


@helper(reorders=True)
def _backward(factors: Array, column: int, vector: Array, start: int, end: int) -> None:
    for j in range(end - 1, start - 1, -1):
        column, total = column - (end - j), 0.0
        for k in range(2, end - j):
            total += factors[at(column + k)] * vector[at(j + k)]
        if j + 1 < end:  # apart, so that the sum need not wait for the entry just found
            total += factors[at(column + 1)] * vector[at(j + 1)]
        vector[at(j)] = (vector[at(j)] - total) / factors[at(column)]
