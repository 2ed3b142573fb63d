"""A block's share of its part's Schur block: <F_a, W F_b W> for each pair of moments a and b.

The packed images W F W of LANES consecutive moments lie side by side in a *strip*, one a lane.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from minsparse.algebra.balls import Array
from minsparse.compiled import helper
from minsparse.solvers.native.blocks import ROOT2, Blocks
from minsparse.solvers.native.lanes import LANES, add_product, load, splat, store, times
from minsparse.solvers.native.square import at, copy_block, multiply
from minsparse.solvers.native.strips import aligned_zeros

LONGEST_KEPT = 400  # packed length of a block whose entries' images are worth keeping


class Columns(NamedTuple):
    """The blocks' coefficients F by moment: a column for each that a block uses, by rising slot."""

    first: Array  # of each block
    slot: Array
    starts: Array
    entry: Array  # in the block's packed matrix
    value: Array
    rows: Array  # of every packed entry, along the whole diagonal
    columns: Array


def by_moment(
    blocks: Blocks, positions: tuple[Array, Array], entries: sp.csr_array, slot: Array
) -> Columns:
    counts, span = np.diff(entries.indptr), slot.max() + 2
    owners = np.repeat(np.arange(len(blocks.size)), np.diff(blocks.packed))
    entry = (np.arange(len(counts)) - blocks.packed[owners]).astype(np.uint32).repeat(counts)
    slots = slot[entries.indices]
    keys = np.where(slots < 0, -1, np.repeat(owners * span, counts) + slots)
    order = np.argsort(keys, kind="stable")[np.count_nonzero(slots < 0) :]
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    owners, slots = np.divmod(keys[order[starts]], span)
    return Columns(
        np.searchsorted(owners, np.arange(len(blocks.size) + 1)),
        slots.astype(np.uint32),
        np.append(starts, len(order)).astype(np.uint32),
        entry[order],
        entries.data[order],
        *positions,
    )


def assembly_scratch(blocks: Blocks) -> tuple[Array, Array, Array, Array, Array]:
    """W, its factor, each lane's two sides, a strip, and a strip for every LANES entries."""
    n = int(blocks.size.max())
    length = int(np.diff(blocks.packed).max())
    w, factor = (aligned_zeros(2 * n * n + LANES) for _ in range(2))
    images = aligned_zeros((min(length, LONGEST_KEPT) + LANES) ** 2)
    return w, factor, aligned_zeros(4 * LANES * n), aligned_zeros(LANES * length), images


@helper
def add_block(
    blocks: Blocks,
    block: int,
    columns: Columns,
    scaling: Array,
    schur: Array,
    stride: int,
    scratch: tuple[Array, Array, Array, Array, Array],
) -> None:
    """Add to the lower triangle of `schur`. What lands above the diagonal means nothing.

    `schur` needs LANES floats of room after it.
    """
    w, factor, sides, strip, images = scratch
    n, width, first = blocks.size[block], blocks.width[block], columns.first[block]
    count, length = (
        columns.first[block + 1] - first,
        blocks.packed[block + 1] - blocks.packed[block],
    )
    starts, slots, r = columns.starts[first:], columns.slot[first:], scaling[blocks.square[block] :]
    entry, value = columns.entry, columns.value
    if n == 1:
        weight, own = r[0] * r[0] * r[0] * r[0], value[starts[0] :]
        for a in range(count):
            column, share = stride * slots[at(a)], weight * own[at(a)]
            for b in range(a, count):
                schur[at(column + slots[at(b)])] += share * own[at(b)]
        return

    copy_block(width, n, r, False, factor)
    multiply(width, n, factor, factor, True, w)
    rows, others = columns.rows[blocks.packed[block] :], columns.columns[blocks.packed[block] :]
    # With several terms for each entry, it pays to find each entry's image once, and combine those.
    combine = starts[count] > starts[0] + 2 * length and length <= LONGEST_KEPT
    for top in range(0, length if combine else 0, LANES):
        for lane in range(min(LANES, length - top)):
            _set_sides(width, n, w, rows, others, top + lane, 1.0, sides, lane)
        _add_images(width, n, sides, False, images[top * length :])

    top = 0
    while top < count:
        base, end = np.int64(slots[at(top)]), top
        while end < count and slots[at(end)] < base + LANES:
            end += 1
        if combine:
            for k in range(length):
                store(strip, LANES * k, splat(0.0))
            for a in range(top, end):
                for row in range(0, length, LANES):
                    image = _combined(
                        entry, value, starts[at(a)], starts[at(a + 1)], images, row * length
                    )
                    store(sides, 0, image)
                    place = LANES * row + slots[at(a)] - base
                    for k in range(min(LANES, length - row)):
                        strip[at(place + LANES * k)] = sides[at(k)]
        term, more = 0, not combine
        while more:
            more = False
            for k in range(4 * n):
                store(sides, LANES * k, splat(0.0))
            for a in range(top, end):
                k, lane = starts[at(a)] + term, slots[at(a)] - base
                if k < starts[at(a + 1)]:
                    _set_sides(
                        width, n, w, rows, others, np.int64(entry[at(k)]), value[at(k)], sides, lane
                    )
                more |= k + 1 < starts[at(a + 1)]
            _add_images(width, n, sides, term > 0, strip)
            term += 1
        for b in range(end):
            shares = _combined(entry, value, starts[at(b)], starts[at(b + 1)], strip, 0)
            place = stride * slots[at(b)] + base
            store(schur, place, add_product(load(schur, place), shares, 1.0))
        top = end


@helper
def _combined(
    entry: Array, value: Array, first: int, last: int, strip: Array, offset: int
) -> Array:
    total = splat(0.0)
    for k in range(first, last):
        total = add_product(total, load(strip, offset + LANES * entry[k]), value[k])
    return total


@helper
def _set_sides(
    width: int,
    n: int,
    w: Array,
    rows: Array,
    columns: Array,
    entry: int,
    weight: float,
    sides: Array,
    lane: int,
) -> None:
    """A packed entry stands for F = c e_i e_j^T + its adjoint. Its sides are c w_i and w_j."""
    i, j = rows[at(entry)] - rows[0], columns[at(entry)] - rows[0]
    c = weight * (0.5 if i == j else 1 / ROOT2)
    real, imag = (0.0, c) if 2 * entry >= n * (n + 1) else (c, 0.0)
    for p in range(n):
        left, right, place = width * (p + n * i), width * (p + n * j), 4 * LANES * p + lane
        sides[at(place)], sides[at(place + LANES)] = real * w[at(left)], w[at(right)]
        if width == 2:
            sides[at(place)] -= imag * w[at(left + 1)]
            sides[at(place + 2 * LANES)] = real * w[at(left + 1)] + imag * w[at(left)]
            sides[at(place + 3 * LANES)] = w[at(right + 1)]


@helper
def _add_images(width: int, n: int, sides: Array, kept: bool, strip: Array) -> None:
    """Add W F W = x y^H + y x^H, for sides x and y, to the strip if it is `kept`, or to zero."""
    real, imag = 0, LANES * (n * (n + 1) >> 1)
    for q in range(n):
        here = 4 * LANES * q
        for p in range(q, n):
            there, scale = 4 * LANES * p, 1.0 if p == q else ROOT2
            total = times(load(sides, there), load(sides, here + LANES))
            total = add_product(total, load(sides, there + LANES), load(sides, here))
            if width == 2:
                x, y = there + 2 * LANES, there + 3 * LANES
                total = add_product(total, load(sides, x), load(sides, here + 3 * LANES))
                total = add_product(total, load(sides, y), load(sides, here + 2 * LANES))
            before = load(strip, real) if kept else splat(0.0)
            store(strip, real, add_product(before, total, scale))
            real += LANES
            if width == 2 and p != q:
                total = times(load(sides, there), load(sides, here + 3 * LANES))
                total = add_product(
                    total, load(sides, there + LANES), load(sides, here + 2 * LANES)
                )
                total = add_product(times(total, -1.0), load(sides, x), load(sides, here + LANES))
                total = add_product(total, load(sides, y), load(sides, here))
                before = load(strip, imag) if kept else splat(0.0)
                store(strip, imag, add_product(before, total, ROOT2))
                imag += LANES
