"""Operations on one block, by LAPACK unless the block is too small to repay a call.

A matrix is column-major in a flat array, with LANES floats of room after it. `width` is the
floats per entry: a complex matrix interleaves real and imaginary parts.
"""

import math

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.compiled import helper
from minsparse.solvers.native.lanes import LANES, add_product, load, splat, store, times_i
from minsparse.solvers.native.lapack import ADJOINT, LEFT, LOWER, PLAIN, fortran

# The largest orders at which our own loops are the faster.
SMALL_PRODUCT, SMALL_FACTOR = 32, 10

at = np.uint64  # spares an index the test for a negative one


@helper
def multiply(width: int, n: int, a: Array, b: Array, adjoint: bool, c: Array) -> None:
    """c = a @ b, or a @ b^H."""
    if n > SMALL_PRODUCT:
        arguments = (PLAIN, ADJOINT if adjoint else PLAIN, n, n, n, 1.0, a, n, b, n, 0.0, c, n)
        fortran("zgemm", arguments) if width == 2 else fortran("dgemm", arguments)
        return
    height = width * n
    across, down, sign = (width, height, -1.0) if adjoint else (height, width, 1.0)
    for j in range(n):
        row = 0
        while row < height:  # what spills into the next column is overwritten in its turn
            real = imag = splat(0.0)
            for k in range(n):
                column, entry = load(a, row + height * k), j * across + k * down
                real = add_product(real, column, b[at(entry)])
                if width == 2:
                    imag = add_product(imag, column, b[at(entry + 1)])
            store(c, row + height * j, add_product(real, times_i(imag), sign))
            row += LANES


@helper
def copy_block(width: int, n: int, a: Array, adjoint: bool, out: Array) -> None:
    across, down, sign = (1, n, -1.0) if adjoint else (n, 1, 1.0)
    for j in range(n):
        for i in range(n):
            source, target = width * (j * across + i * down), width * (i + n * j)
            out[at(target + width - 1)] = sign * a[at(source + width - 1)]
            out[at(target)] = a[at(source)]


@helper
def _get(width: int, a: Array, entry: int) -> complex:
    return complex(a[at(width * entry)], a[at(2 * entry + 1)] if width == 2 else 0.0)


@helper
def _set(width: int, a: Array, entry: int, value: complex) -> None:
    a[at(width * entry + width - 1)] = value.imag
    a[at(width * entry)] = value.real


@helper
def _scaled(value: complex, factor: float) -> complex:
    return complex(value.real * factor, value.imag * factor)


@helper
def cholesky(width: int, n: int, a: Array, shift: float) -> bool:
    """Factor a - shift * I in its lower triangle, if it is positive definite."""
    for j in range(n):
        a[at(width * (j + n * j))] -= shift
    if n > SMALL_FACTOR:
        arguments = (LOWER, n, a, n)
        return (fortran("zpotrf", arguments) if width == 2 else fortran("dpotrf", arguments)) == 0
    for j in range(n):
        inverse = 0.0
        for i in range(j, n):
            value = _get(width, a, i + n * j)
            for k in range(j):
                value -= _get(width, a, i + n * k) * _get(width, a, j + n * k).conjugate()
            if i == j:
                if not value.real > 0:
                    return False
                value, inverse = complex(value.real, 0.0), 1 / math.sqrt(value.real)
            _set(width, a, i + n * j, _scaled(value, inverse))
    return True


@helper
def solve_adjoint(width: int, n: int, factor: Array, b: Array) -> None:
    if n > SMALL_FACTOR:
        arguments = (LEFT, LOWER, ADJOINT, PLAIN, n, n, 1.0, factor, n, b, n)
        fortran("ztrsm", arguments) if width == 2 else fortran("dtrsm", arguments)
        return
    for i in range(n - 1, -1, -1):
        inverse = 1 / factor[at(width * (i + n * i))]
        for j in range(n):
            value = _get(width, b, i + n * j)
            for k in range(i + 1, n):
                value -= _get(width, factor, k + n * i).conjugate() * _get(width, b, k + n * j)
            _set(width, b, i + n * j, _scaled(value, inverse))
