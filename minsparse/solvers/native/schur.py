"""Each part's dense Schur block: its assembly, its Cholesky factor, and its share of the links'."""

from typing import NamedTuple

from minsparse.algebra.balls import Array
from minsparse.compiled import helper, kernel
from minsparse.relaxation.sdp import Rows
from minsparse.solvers.native.assembly import Columns, add_block
from minsparse.solvers.native.blocks import Blocks, Scratch
from minsparse.solvers.native.lanes import LANES, splat, store
from minsparse.solvers.native.square import at
from minsparse.solvers.native.strips import (
    add_square,
    clear,
    eliminate,
    fill_triangle,
    next_ridge,
    raise_diagonal,
    rounded_up,
    side_size,
    solve_backward,
    solve_forward,
    triangle_size,
)
from minsparse.solvers.native.substitution import substitute_pivots
from minsparse.solvers.native.tiles import TILE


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
    link_firsts: Array  # the first free moment that a link row or a later one of its part touches


@helper
def padded(height: int) -> int:
    """The distance between a Schur block's columns: whole vectors, and never a power of two."""
    return rounded_up(height, LANES) + LANES // 2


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
    spare: Array,
    scratch: Scratch,
) -> bool:
    """Fill triangles with the Cholesky factor of some parts' H, and with their B inv(H) B^T.

    `schur` and `spare` are scratch too.
    """
    for part in range(first_part, last_part):
        free = parts.free[part + 1] - parts.free[part]
        size = free + parts.pivot[part + 1] - parts.pivot[part]
        first, count = parts.link[part], parts.link[part + 1] - parts.link[part]
        factor, element = factors[parts.factor[part] :], elements[parts.element[part] :]
        firsts, stride, ridge = parts.link_firsts[first:], padded(size), 0.0
        if free == 0:
            continue
        for j in range(size):
            for row in range(j & -LANES, size, LANES):
                store(schur, row + stride * j, splat(0.0))
        _assemble(
            blocks, columns, parts, substitution, scaling, part, schur, stride, spare, scratch
        )
        while True:
            fill_triangle(schur, stride, free, factor)
            raise_diagonal(factor, free, ridge)
            if eliminate(factor, free, schur, firsts, 0, free, 0, free):
                break
            ridge = next_ridge(ridge)
            if ridge == 0:
                return False

        side, below = schur, rounded_up(free, LANES)  # B, and then B inv(L)^T
        clear(side, side_size(count, free))
        for row in range(count):
            start = (row & -LANES) * rounded_up(free, TILE) + row % LANES - LANES * parts.free[part]
            for k in range(links.starts[first + row], links.starts[first + row + 1]):
                side[at(start + LANES * links.columns[at(k)])] = links.values[at(k)]
        eliminate(factor, free, side, firsts, below, below + count, 0, free)
        clear(element, triangle_size(count))
        add_square(side, free, firsts, count, 0, count, 1.0, element)
    return True


@kernel(allocates=False)
def solve_parts(
    parts: Parts, factors: Array, vector: Array, halfway: Array, first: bool, own: Array
) -> None:
    """Solve with each H = L L^T in two calls, between which the links' prices are found.

    The `first` keeps inv(L) @ vector as `halfway`, and solves for the linked moments only. The
    second takes a vector on those alone, and solves for the sum of both. `own` is scratch.
    """
    for part in range(len(parts.private)):
        start, n = parts.free[part], parts.free[part + 1] - parts.free[part]
        factor, linked = factors[parts.factor[part] :], parts.private[part]
        store(own, n, splat(0.0))
        for k in range(n):
            own[at(k)] = vector[at(start + k)]
        solve_forward(factor, n, 0 if first else linked, own)
        for k in range(n):
            own[at(k)] += 0.0 if first else halfway[at(start + k)]
            halfway[at(start + k)] = own[at(k)]
        solve_backward(factor, n, linked if first else 0, own)
        for k in range(n):
            vector[at(start + k)] = own[at(k)]
