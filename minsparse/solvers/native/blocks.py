"""Kernels that work on each block of a packed block-diagonal matrix.

With the Nesterov-Todd scaling R of a block, R^H S R = inv(R) X inv(R)^H = diag(d).
"""

import math
from typing import NamedTuple

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.compiled import kernel
from minsparse.solvers.native.lapack import (
    ADJOINT,
    PLAIN,
    VECTORS,
    cholesky,
    eigen,
    eigen_workspace,
    multiply,
    solve_adjoint,
)

ROOT2 = math.sqrt(2)


class Blocks(NamedTuple):
    size: Array
    width: Array  # 2 for a Hermitian block, else 1
    packed: Array  # where each block starts among packed matrices,
    square: Array  # among full matrices,
    diagonal: Array  # and among eigenvalues


def describe_blocks(sizes: Array, hermitian: Array, lengths: Array) -> Blocks:
    widths = 1 + hermitian.astype(np.int64)
    starts = (np.concatenate([[0], np.cumsum(x)]) for x in (lengths, widths * sizes**2, sizes))
    return Blocks(sizes, widths, *starts)


@kernel
def packed_positions(blocks: Blocks) -> tuple[Array, Array]:
    """The row and column of each packed entry, counted along the whole diagonal."""
    rows, columns = np.empty(blocks.packed[-1], np.int32), np.empty(blocks.packed[-1], np.int32)
    at = 0
    for block, n in enumerate(blocks.size):
        for side in range(blocks.width[block]):
            for j in range(n):
                for i in range(j + side, n):
                    rows[at], columns[at] = blocks.diagonal[block] + i, blocks.diagonal[block] + j
                    at += 1
    return rows, columns


@kernel
def _unpack(width: int, n: int, packed: Array, at: int, full: Array) -> None:
    for side in range(width):
        for j in range(n):
            full[width * (j + n * j) + side] = 0.0 if side else packed[at]
            at += 1 - side
            for i in range(j + 1, n):
                value = packed[at] * (1 / ROOT2)
                full[width * (i + n * j) + side] = value
                full[width * (j + n * i) + side] = -value if side else value
                at += 1


@kernel
def _pack(width: int, n: int, full: Array, packed: Array, at: int) -> None:
    """Pack the Hermitian part."""
    for side in range(width):
        for j in range(n):
            if not side:
                packed[at] = full[width * (j + n * j)]
                at += 1
            for i in range(j + 1, n):
                mirror = full[width * (j + n * i) + side]
                total = full[width * (i + n * j) + side] + (-mirror if side else mirror)
                packed[at] = total * (1 / ROOT2)
                at += 1


@kernel
def _scratch(blocks: Blocks) -> tuple[Array, Array, Array, Array, Array]:
    n = blocks.size.max()
    room = 2 * n * n
    return np.empty(room), np.empty(room), np.empty(room), np.empty(n), np.empty(eigen_workspace(n))


@kernel(nogil=True)
def nesterov_todd(blocks: Blocks, s: Array, x: Array, scaling: Array, d: Array) -> bool:
    """Fill `scaling` and `d`. False if S or X is not positive definite."""
    factor, a, b, values, work = _scratch(blocks)
    for block, n in enumerate(blocks.size):
        width, at, square = blocks.width[block], blocks.packed[block], blocks.square[block]
        if n == 1:
            if not (s[at] > 0 and x[at] > 0):
                return False
            d[blocks.diagonal[block]] = math.sqrt(s[at] * x[at])
            scaling[square] = (x[at] / s[at]) ** 0.25
            continue
        _unpack(width, n, s, at, factor)
        if not cholesky(width, n, factor):
            return False
        for j in range(n):
            for i in range(width * j):
                factor[width * n * j + i] = 0.0
        _unpack(width, n, x, at, a)
        multiply(width, PLAIN, PLAIN, n, n, a, factor, b)
        multiply(width, ADJOINT, PLAIN, n, n, factor, b, a)
        if not (eigen(width, VECTORS, n, a, values, work) and values[0] > 0):
            return False
        solve_adjoint(width, n, factor, a)
        for j in range(n):
            d[blocks.diagonal[block] + j] = root = math.sqrt(values[j])
            root = math.sqrt(root)
            for i in range(width * n * j, width * n * (j + 1)):
                scaling[square + i] = a[i] * root
    return True


@kernel(nogil=True)
def congruence(blocks: Blocks, scaling: Array, packed: Array, inward: bool) -> Array:
    """R^H M R if `inward`, else R M R^H."""
    a, b, _, _, _ = _scratch(blocks)
    out = np.empty(len(packed))
    left, right = (ADJOINT, PLAIN) if inward else (PLAIN, ADJOINT)
    for block, n in enumerate(blocks.size):
        width, at = blocks.width[block], blocks.packed[block]
        if n == 1:
            out[at] = packed[at] * scaling[blocks.square[block]] ** 2
            continue
        r = scaling[blocks.square[block] :]
        _unpack(width, n, packed, at, a)
        multiply(width, PLAIN, right, n, n, a, r, b)
        multiply(width, left, PLAIN, n, n, r, b, a)
        _pack(width, n, a, out, at)
    return out


@kernel(nogil=True)
def symmetric_product(blocks: Blocks, left: Array, right: Array) -> Array:
    """(L R + R L) / 2."""
    a, b, c, _, _ = _scratch(blocks)
    out = np.empty(len(left))
    for block, n in enumerate(blocks.size):
        width, at = blocks.width[block], blocks.packed[block]
        if n == 1:
            out[at] = left[at] * right[at]
            continue
        _unpack(width, n, left, at, a)
        _unpack(width, n, right, at, b)
        multiply(width, PLAIN, PLAIN, n, n, a, b, c)
        _pack(width, n, c, out, at)
    return out


@kernel(nogil=True)
def least_eigenvalue(blocks: Blocks, packed: Array, ceiling: float) -> float:
    """The least eigenvalue of any block, or `ceiling` if that is less."""
    a, _, _, values, work = _scratch(blocks)
    least = ceiling
    for block, n in enumerate(blocks.size):
        if n == 1:
            least = min(least, packed[blocks.packed[block]])
    for block, n in enumerate(blocks.size):
        if n == 1:
            continue
        width, at = blocks.width[block], blocks.packed[block]
        _unpack(width, n, packed, at, a)
        for j in range(n):
            a[width * (j + n * j)] -= least
        if not cholesky(width, n, a):  # much cheaper than eigenvalues, and settles most blocks
            _unpack(width, n, packed, at, a)
            if not eigen(width, PLAIN, n, a, values, work):
                return -math.inf
            least = min(least, values[0])
    return least


@kernel(nogil=True)
def clip_spectrum(blocks: Blocks, packed: Array, low: float, high: float) -> Array:
    """The change that moves each eigenvalue into [low, high], down by `high` at most."""
    a, b, c, values, work = _scratch(blocks)
    out = np.zeros(len(packed))
    for block, n in enumerate(blocks.size):
        width, at = blocks.width[block], blocks.packed[block]
        if n == 1:
            out[at] = max(min(max(packed[at], low), high) - packed[at], -high)
            continue
        _unpack(width, n, packed, at, a)
        for j in range(n):
            a[width * (j + n * j)] -= low
        if cholesky(width, n, a):
            continue
        _unpack(width, n, packed, at, a)
        if eigen(width, VECTORS, n, a, values, work):
            for j in range(n):
                change = max(min(max(values[j], low), high) - values[j], -high)
                for i in range(width * n * j, width * n * (j + 1)):
                    b[i] = a[i] * change
            multiply(width, PLAIN, ADJOINT, n, n, b, a, c)
            _pack(width, n, c, out, at)
    return out
