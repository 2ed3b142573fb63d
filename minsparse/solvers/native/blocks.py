"""Kernels that work on each block of a packed block-diagonal matrix.

With the Nesterov-Todd scaling R of a block, R^H S R = inv(R) X inv(R)^H = diag(d).
"""

import math
from typing import NamedTuple

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.compiled import helper, kernel
from minsparse.relaxation.sdp import packing
from minsparse.solvers.native.lanes import LANES
from minsparse.solvers.native.spectrum import diagonalise, eigen_workspace
from minsparse.solvers.native.square import (
    at,
    cholesky,
    copy_block,
    multiply,
    solve_adjoint,
)
from minsparse.solvers.native.strips import aligned_zeros

ROOT2 = math.sqrt(2)

# Three matrices, eigenvalues, and a workspace for them. A batch's kernels take turns with them.
Scratch = tuple[Array, Array, Array, Array, Array]


class Blocks(NamedTuple):
    size: Array
    width: Array  # 2 for a Hermitian block, else 1
    packed: Array  # where each block starts among packed matrices,
    square: Array  # among full matrices,
    diagonal: Array  # and among eigenvalues
    scratch: Scratch


def describe_blocks(sizes: Array, hermitian: Array) -> Blocks:
    widths, n = 1 + hermitian.astype(np.int64), int(sizes.max())
    lengths = np.where(hermitian, sizes**2, sizes * (sizes + 1) // 2)
    packed, square, diagonal = (
        np.cumsum(np.append(0, x)) for x in (lengths, widths * sizes**2, sizes)
    )
    a, b, c = (aligned_zeros(2 * n * n + LANES) for _ in range(3))
    scratch = a, b, c, np.zeros(n), aligned_zeros(eigen_workspace(n))
    return Blocks(sizes, widths, packed, square, diagonal, scratch)


def packed_positions(blocks: Blocks) -> tuple[Array, Array]:
    """The row and column of each packed entry, counted along the whole diagonal."""
    rows, columns = np.empty((2, blocks.packed[-1]), np.int32)
    shapes = 2 * blocks.size + blocks.width - 1
    for shape in np.unique(shapes).tolist():
        (i, j, _), alike = packing(shape // 2, bool(shape % 2)), np.flatnonzero(shapes == shape)
        places, first = blocks.packed[alike, None] + np.arange(len(i)), blocks.diagonal[alike, None]
        rows[places], columns[places] = first + i, first + j
    return rows, columns


@helper
def _unpack(width: int, n: int, packed: Array, real: int, full: Array) -> None:
    imag, last = real + (n * (n + 1) >> 1), width - 1
    for j in range(n):
        full[at(width * (j + n * j) + last)] = 0.0
        full[at(width * (j + n * j))] = packed[at(real)]
        real += 1
        for i in range(j + 1, n):
            below, above = width * (i + n * j), width * (j + n * i)
            full[at(below)] = full[at(above)] = packed[at(real)] * (1 / ROOT2)
            if last:
                value = packed[at(imag)] * (1 / ROOT2)
                full[at(below + 1)], full[at(above + 1)] = value, -value
            real, imag = real + 1, imag + 1


@helper
def _pack(width: int, n: int, full: Array, packed: Array, real: int) -> None:
    """Pack the Hermitian part."""
    imag = real + (n * (n + 1) >> 1)
    for j in range(n):
        packed[at(real)] = full[at(width * (j + n * j))]
        real += 1
        for i in range(j + 1, n):
            below, above = width * (i + n * j), width * (j + n * i)
            packed[at(real)] = (full[at(below)] + full[at(above)]) * (1 / ROOT2)
            if width == 2:
                packed[at(imag)] = (full[at(below + 1)] - full[at(above + 1)]) * (1 / ROOT2)
            real, imag = real + 1, imag + 1


@kernel(allocates=False)
def nesterov_todd(blocks: Blocks, s: Array, x: Array, scaling: Array, d: Array) -> bool:
    """Fill `scaling` and `d`. False if S or X is not positive definite."""
    factor, a, b, values, work = blocks.scratch
    for block in range(len(blocks.size)):
        n, width = blocks.size[block], blocks.width[block]
        first, square = blocks.packed[block], blocks.square[block]
        if n == 1:
            if not (s[first] > 0 and x[first] > 0):
                return False
            d[blocks.diagonal[block]] = math.sqrt(s[first] * x[first])
            scaling[square] = math.sqrt(math.sqrt(x[first] / s[first]))
            continue
        _unpack(width, n, s, first, factor)
        if not cholesky(width, n, factor, 0.0):
            return False
        for j in range(n):
            for i in range(width * j):
                factor[at(width * n * j + i)] = 0.0
        _unpack(width, n, x, first, a)
        multiply(width, n, a, factor, False, b)
        copy_block(width, n, factor, True, work)
        multiply(width, n, work, b, False, a)
        if not diagonalise(width, n, a, values, work, True):
            return False
        solve_adjoint(width, n, factor, a)
        for j in range(n):
            if not values[j] > 0:
                return False
            d[blocks.diagonal[block] + j] = root = math.sqrt(values[j])
            root = math.sqrt(root)
            for i in range(width * n * j, width * n * (j + 1)):
                scaling[at(square + i)] = a[at(i)] * root
    return True


@kernel(allocates=False)
def congruence(blocks: Blocks, scaling: Array, packed: Array, inward: bool, out: Array) -> None:
    """R^H M R if `inward`, else R M R^H."""
    a, b, left, _, _ = blocks.scratch
    for block in range(len(blocks.size)):
        n, width = blocks.size[block], blocks.width[block]
        first, square = blocks.packed[block], blocks.square[block]
        if n == 1:
            out[at(first)] = packed[at(first)] * scaling[at(square)] * scaling[at(square)]
            continue
        copy_block(width, n, scaling[square:], inward, left)
        _unpack(width, n, packed, first, a)
        multiply(width, n, left, a, False, b)
        multiply(width, n, b, left, True, a)
        _pack(width, n, a, out, first)


@kernel(allocates=False)
def symmetric_product(blocks: Blocks, left: Array, right: Array, out: Array) -> None:
    """(L R + R L) / 2."""
    a, b, c, _, _ = blocks.scratch
    for block in range(len(blocks.size)):
        n, width, first = blocks.size[block], blocks.width[block], blocks.packed[block]
        if n == 1:
            out[at(first)] = left[at(first)] * right[at(first)]
            continue
        _unpack(width, n, left, first, a)
        _unpack(width, n, right, first, b)
        multiply(width, n, a, b, False, c)
        _pack(width, n, c, out, first)


@kernel(allocates=False)
def least_eigenvalue(blocks: Blocks, packed: Array, ceiling: float) -> float:
    """The least eigenvalue of any block, or `ceiling` if that is less."""
    a, _, _, values, work = blocks.scratch
    least = ceiling
    for block in range(len(blocks.size)):
        if blocks.size[block] == 1 and packed[blocks.packed[block]] < least:
            least = packed[blocks.packed[block]]
    for block in range(len(blocks.size)):
        n, width, first = blocks.size[block], blocks.width[block], blocks.packed[block]
        if n == 1:
            continue
        _unpack(width, n, packed, first, a)
        if not cholesky(width, n, a, least):  # much cheaper than eigenvalues, and settles most
            _unpack(width, n, packed, first, a)
            if not diagonalise(width, n, a, values, work, False):
                return -math.inf
            for j in range(n):
                least = min(least, values[j])
    return least


@helper
def _clipping(value: float, low: float, high: float) -> float:
    return low - value if value < low else 0.0 if value < high else max(high - value, -high)


@kernel(allocates=False)
def clip_spectrum(blocks: Blocks, packed: Array, low: float, high: float, out: Array) -> None:
    """The change that moves each eigenvalue into [low, high], down by `high` at most.

    `out` must hold zeros, which stay for a matrix with no eigenvalue below the range.
    """
    a, b, c, values, work = blocks.scratch
    for block in range(len(blocks.size)):
        n, width, first = blocks.size[block], blocks.width[block], blocks.packed[block]
        if n == 1:
            out[at(first)] = _clipping(packed[at(first)], low, high)
            continue
        _unpack(width, n, packed, first, a)
        if cholesky(width, n, a, low):
            continue
        _unpack(width, n, packed, first, a)
        if diagonalise(width, n, a, values, work, True):
            for j in range(n):
                change = _clipping(values[j], low, high)
                for i in range(width * n * j, width * n * (j + 1)):
                    b[at(i)] = a[at(i)] * change
            multiply(width, n, b, a, True, c)
            _pack(width, n, c, out, first)
