"""Each part's dense Schur block: its assembly, its Cholesky factor, and its share of the links'."""

from typing import NamedTuple

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.compiled import kernel
from minsparse.relaxation.sdp import Rows
from minsparse.solvers.native.blocks import ROOT2, Blocks
from minsparse.solvers.native.dense import add_congruence, congruence_scratch, factor_with_ridge
from minsparse.solvers.native.lapack import (
    ADJOINT,
    LEFT,
    LOWER,
    PLAIN,
    TRANSPOSED,
    fortran,
    multiply,
)

SPARSE_SLOWDOWN = 12  # of a loop over a sparse row against BLAS, per entry


class Columns(NamedTuple):
    """The blocks' coefficients by moment: a column for each that a block uses, by falling slot."""

    first: Array  # of each block
    moment: Array
    starts: Array
    entry: Array  # among the packed matrices
    value: Array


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
    slot: Array  # each moment's place in its part's Schur block, or -1 if it is constant


@kernel(nogil=True)
def by_moment(blocks: Blocks, entries: Rows, slot: Array) -> Columns:
    first = np.zeros(len(blocks.size) + 1, np.int64)
    room = len(entries.values)
    moment, starts = np.empty(room, np.int32), np.zeros(room + 1, np.int32)
    entry, value = np.empty(room, np.int32), np.empty(room)
    cursor = np.zeros(len(slot), np.int64)
    for block in range(len(blocks.size)):
        rows = range(blocks.packed[block], blocks.packed[block + 1])
        count = first[block]
        for at in range(entries.starts[rows.start], entries.starts[rows.stop]):
            column = entries.columns[at]
            if slot[column] >= 0:
                if cursor[column] == 0:
                    moment[count] = column
                    count += 1
                cursor[column] += 1
        first[block + 1] = count
        used = moment[first[block] : count].copy()
        for k, at in enumerate(np.argsort(slot[used])):
            moment[count - 1 - k] = used[at]
        for k in range(first[block], count):
            starts[k + 1] = starts[k] + cursor[moment[k]]
            cursor[moment[k]] = starts[k]
        for row in rows:
            for at in range(entries.starts[row], entries.starts[row + 1]):
                column = entries.columns[at]
                if slot[column] >= 0:
                    entry[cursor[column]], value[cursor[column]] = row, entries.values[at]
                    cursor[column] += 1
        for k in range(first[block], count):
            cursor[moment[k]] = 0
    count = first[-1]
    filled = starts[count]
    return Columns(
        first, moment[:count].copy(), starts[: count + 1].copy(), entry[:filled], value[:filled]
    )


@kernel(fastmath=True)
def _add_block(
    blocks: Blocks,
    block: int,
    columns: Columns,
    positions: tuple[Array, Array],
    slot: Array,
    scaling: Array,
    schur: Array,
    stride: int,
) -> None:
    """Add <F_a, W F_b W> for each pair of the block's moments, to the lower triangle."""
    n, width = blocks.size[block], blocks.width[block]
    first, count = columns.first[block], columns.first[block + 1] - columns.first[block]
    base = columns.starts[first]
    total = columns.starts[first + count] - base
    if n == 1:
        weight = scaling[blocks.square[block]] ** 4
        for a in range(count):
            column, value = stride * slot[columns.moment[first + a]], columns.value[base + a]
            for b in range(a + 1):
                share = weight * value * columns.value[base + b]
                schur[column + slot[columns.moment[first + b]]] += share
        return

    # F = sum of c e_i e_j^T + its adjoint, so W F W = P + P^H with P = sum of c w_i w_j^H.
    r, height = scaling[blocks.square[block] :], width * n
    w, product = np.empty(height * n), np.empty(height * n)
    multiply(width, PLAIN, ADJOINT, n, n, r, r, w)
    here, mirror = np.empty(total, np.uint32), np.empty(total, np.uint32)
    value, mirrored = np.empty(total), np.empty(total)
    ends, slots = np.empty(count + 1, np.uint32), np.empty(count, np.uint32)
    ends[0], longest = 0, 0
    for a in range(count):
        ends[a + 1] = columns.starts[first + a + 1] - base
        slots[a] = slot[columns.moment[first + a]]
        longest = max(longest, columns.starts[first + a + 1] - columns.starts[first + a])
    for k in range(total):
        entry = columns.entry[base + k]
        i = positions[0][entry] - blocks.diagonal[block]
        j = positions[1][entry] - blocks.diagonal[block]
        side = int(entry - blocks.packed[block] >= n * (n + 1) // 2)
        here[k], mirror[k] = width * (i + n * j) + side, width * (j + n * i) + side
        value[k] = columns.value[base + k] * (1.0 if i == j else ROOT2)
        mirrored[k] = -value[k] if side else value[k]
    left, right = np.empty(height * longest), np.empty(height * longest)
    for a in range(count):
        terms = 0
        for k in range(ends[a], ends[a + 1]):
            i, j, c = height * (mirror[k] // height), height * (here[k] // height), value[k] / 2
            at = height * terms
            terms += 1
            for row in range(height):
                right[np.uint64(at + row)] = w[np.uint64(j + row)]
            if here[k] % width:
                for row in range(0, height, 2):
                    left[at + row], left[at + row + 1] = -c * w[i + row + 1], c * w[i + row]
            else:
                for row in range(height):
                    left[np.uint64(at + row)] = c * w[np.uint64(i + row)]
        multiply(width, PLAIN, ADJOINT, n, terms, left, right, product)
        column = np.uint64(stride * slots[a])
        for b in range(np.uint64(a + 1)):
            share = 0.0
            for k in range(ends[b], ends[b + np.uint64(1)]):
                share += value[k] * product[here[k]] + mirrored[k] * product[mirror[k]]
            schur[column + slots[b]] += share


@kernel
def _dense(rows: Rows, first: int, count: int, shift: int, width: int, transposed: bool) -> Array:
    dense = np.zeros(width * count)
    row_step, column_step = (width, 1) if transposed else (1, count)
    for row in range(count):
        for at in range(rows.starts[first + row], rows.starts[first + row + 1]):
            dense[row * row_step + (rows.columns[at] - shift) * column_step] = rows.values[at]
    return dense


@kernel
def _substitute_pivots(schur: Array, size: int, plain: int, n: int, k: int, c: Array) -> None:
    """H = H_ff + C^T U + U^T C, with U = H_pf + H_pp C / 2. C skips the plain moments."""
    free = plain + n
    u, corner = schur[free:], schur[size * free + free :]
    tail, below, inner = u[size * plain :], schur[plain:], schur[plain + size * plain :]
    fortran("dsymm", (LEFT, LOWER, k, n, 0.5, corner, size, c, k, 1.0, tail, size))
    fortran("dsyr2k", (LOWER, TRANSPOSED, n, k, 1.0, c, k, tail, size, 1.0, inner, size))
    fortran("dgemm", (TRANSPOSED, PLAIN, n, plain, k, 1.0, c, k, u, size, 1.0, below, size))


@kernel
def inverting_pays(n: int, count: int, nonzeros: int) -> bool:
    return 2 * (n**3 + SPARSE_SLOWDOWN * nonzeros * (n + count)) < n * count * (n + count)


@kernel
def _element_by_solving(
    links: Rows, first: int, count: int, shift: int, tail: Array, stride: int, n: int, out: Array
) -> None:
    g, element = _dense(links, first, count, shift, n, True), np.empty(count * count)
    fortran("dtrsm", (LEFT, LOWER, PLAIN, PLAIN, n, count, 1.0, tail, stride, g, n))
    fortran("dsyrk", (LOWER, TRANSPOSED, count, n, 1.0, g, n, 0.0, element, count))
    fortran("dtrttp", (LOWER, count, element, count, out))


@kernel
def _element_by_inverse(
    links: Rows, first: int, count: int, shift: int, tail: Array, stride: int, n: int, out: Array
) -> None:
    """Much less work for a large clique, whose link rows are many and nearly empty."""
    fortran("dpotri", (LOWER, n, tail, stride))
    k = np.arange(count)
    scratch = np.empty(congruence_scratch(count, n))
    out[: count * (count + 1) // 2] = 0.0
    add_congruence(links, first, shift, tail, stride, n, out, k * count - k * (k - 1) // 2, scratch)


@kernel(nogil=True)
def assemble_part(
    blocks: Blocks,
    columns: Columns,
    positions: tuple[Array, Array],
    parts: Parts,
    substitution: Rows,
    scaling: Array,
    part: int,
    schur: Array,
    size: int,
) -> None:
    """Put H at the start of a square of zeros, which has room for the part's pivots too."""
    free = parts.free[part + 1] - parts.free[part]
    pivots = parts.pivot[part + 1] - parts.pivot[part]
    for block in range(parts.block[part], parts.block[part + 1]):
        _add_block(blocks, block, columns, positions, parts.slot, scaling, schur, size)
    if pivots:
        plain = parts.plain[part]
        shift = parts.free[part] + plain
        c = _dense(substitution, parts.pivot[part], pivots, shift, free - plain, False)
        _substitute_pivots(schur, size, plain, free - plain, pivots, c)


@kernel(nogil=True)
def factor_parts(
    blocks: Blocks,
    columns: Columns,
    positions: tuple[Array, Array],
    parts: Parts,
    substitution: Rows,
    scaling: Array,
    links: Rows,
    factors: Array,
    elements: Array,
    chosen: Array,
) -> bool:
    """Fill the packed Cholesky factor of each chosen H, and the packed B inv(H) B^T."""
    most_free = most = 0
    for part in chosen:
        free = parts.free[part + 1] - parts.free[part]
        most_free = max(most_free, free)
        most = max(most, free + parts.pivot[part + 1] - parts.pivot[part])
    schur, factor = np.empty(most * most), np.empty(most_free * most_free)
    for part in chosen:
        free, private = parts.free[part + 1] - parts.free[part], parts.private[part]
        size = free + parts.pivot[part + 1] - parts.pivot[part]
        if free == 0:
            continue
        for j in range(size):
            schur[j + size * j : size * (j + 1)] = 0.0
        assemble_part(blocks, columns, positions, parts, substitution, scaling, part, schur, size)
        if not factor_with_ridge(schur, size, free, factor):
            return False
        fortran("dtrttp", (LOWER, free, factor, free, factors[parts.factor[part] :]))

        first, count = parts.link[part], parts.link[part + 1] - parts.link[part]
        linked, shift = free - private, parts.free[part] + private
        if count and linked:
            tail, element = factor[private + free * private :], elements[parts.element[part] :]
            nonzeros = links.starts[first + count] - links.starts[first]
            if inverting_pays(linked, count, nonzeros):
                _element_by_inverse(links, first, count, shift, tail, free, linked, element)
            else:
                _element_by_solving(links, first, count, shift, tail, free, linked, element)
    return True


@kernel(nogil=True)
def solve_parts(parts: Parts, factors: Array, rhs: Array) -> Array:
    out = rhs.copy()
    for part in range(len(parts.private)):
        free = parts.free[part + 1] - parts.free[part]
        factor, vector = factors[parts.factor[part] :], out[parts.free[part] :]
        if free:
            fortran("dtpsv", (LOWER, PLAIN, PLAIN, free, factor, vector, 1))
            fortran("dtpsv", (LOWER, TRANSPOSED, PLAIN, free, factor, vector, 1))
    return out
