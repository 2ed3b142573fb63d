"""BLAS and LAPACK for compiled kernels, on column-major matrices in flat arrays of floats.

A complex matrix interleaves real and imaginary parts. Wrappers that serve both fields take
`width`, the floats per entry.
"""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from minsparse.algebra.balls import Array
from minsparse.compiled import kernel

_ROUTINES = {
    "blas": "dgemm zgemm dtrsm ztrsm dsyrk dsyr2k dsymm dtpsv dtrsv dgemv",
    "lapack": "dpotrf zpotrf dsyevd zheevd dtrttp dpotri dlacpy",
}
for _library, _names in _ROUTINES.items():
    for _name in _names.split():
        # A named symbol, unlike an address, lets numba cache the kernels.
        _address = get_cython_function_address(f"scipy.linalg.cython_{_library}", _name)
        llvmlite.binding.add_symbol(f"minsparse_{_name}", _address)

PLAIN, TRANSPOSED, ADJOINT, LOWER, LEFT, RIGHT, VECTORS = b"NTCLLRV"


def _fortran(typing_context: Any, name: Any, arguments: Any) -> Any:
    """Call a routine with everything by reference, and return the `info` that LAPACK sets."""
    if not isinstance(name, types.StringLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True):
            if isinstance(kind, types.Array):
                pointers.append(context.make_array(kind)(context, builder, value).data)
            else:  # a float doubles as a complex number, and an integer as a character
                target = types.complex128 if isinstance(kind, types.Float) else types.int32
                cast = context.cast(builder, value, kind, target)
                pointers.append(cgutils.alloca_once_value(builder, cast))
        info = cgutils.alloca_once_value(builder, ir.IntType(32)(0))
        if name.literal_value in _ROUTINES["lapack"].split():
            pointers.append(info)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        symbol = f"minsparse_{name.literal_value}"
        routine = cgutils.get_or_insert_function(builder.module, shape, symbol)
        builder.call(routine, [builder.bitcast(p, cgutils.voidptr_t) for p in pointers])
        return builder.load(info)

    return types.int32(name, arguments), generate


fortran: Any = intrinsic(prefer_literal=True)(_fortran)


@kernel
def multiply(
    width: int, left: int, right: int, n: int, k: int, a: Array, b: Array, c: Array
) -> None:
    """c = left(a) @ right(b), an n x n product over k terms. a and b have n rows."""
    if n * n * k > 64:
        if width == 2:
            fortran("zgemm", (left, right, n, n, k, 1.0, a, n, b, n, 0.0, c, n))
        else:
            fortran("dgemm", (left, right, n, n, k, 1.0, a, n, b, n, 0.0, c, n))
        return
    # Too small to repay a call, which takes a lock.
    a_row, a_term, a_sign = (1, n, 1.0) if left == PLAIN else (n, 1, -1.0)
    b_column, b_term, b_sign = (n, 1, 1.0) if right == PLAIN else (1, n, -1.0)
    for j in range(n):
        for i in range(n):
            real = imag = 0.0
            for term in range(k):
                p, q = width * (i * a_row + term * a_term), width * (j * b_column + term * b_term)
                real += a[p] * b[q]
                if width == 2:
                    real -= a_sign * b_sign * a[p + 1] * b[q + 1]
                    imag += a_sign * a[p + 1] * b[q] + b_sign * a[p] * b[q + 1]
            c[width * (i + n * j) + width - 1] = imag
            c[width * (i + n * j)] = real


@kernel
def cholesky(width: int, n: int, a: Array) -> bool:
    if width == 2:
        return bool(fortran("zpotrf", (LOWER, n, a, n)) == 0)
    return bool(fortran("dpotrf", (LOWER, n, a, n)) == 0)


@kernel
def solve_adjoint(width: int, n: int, factor: Array, b: Array) -> None:
    if width == 2:
        fortran("ztrsm", (LEFT, LOWER, ADJOINT, PLAIN, n, n, 1.0, factor, n, b, n))
    else:
        fortran("dtrsm", (LEFT, LOWER, ADJOINT, PLAIN, n, n, 1.0, factor, n, b, n))


@kernel
def eigen(width: int, job: int, n: int, a: Array, values: Array, work: Array) -> bool:
    """Eigenvalues in rising order; with job VECTORS, `a` becomes the eigenvectors."""
    third = len(work) // 3
    reals, integers = work[third:], work[2 * third :]
    if width == 2:
        arguments = (job, LOWER, n, a, n, values, work, third // 2, reals, third, integers, third)
        return bool(fortran("zheevd", arguments) == 0)
    return bool(fortran("dsyevd", (job, LOWER, n, a, n, values, work, third, integers, third)) == 0)


@kernel
def eigen_workspace(n: int) -> int:
    return 3 * (2 * n * n + 72 * n + 16)
