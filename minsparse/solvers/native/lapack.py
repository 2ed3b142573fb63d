"""BLAS and LAPACK for compiled kernels, on column-major matrices in flat arrays of floats."""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

_ROUTINES = {
    "blas": "dgemm zgemm dtrsm ztrsm dsyrk dsyr2k dsymm dtrsv dgemv",
    "lapack": "dpotrf zpotrf dlacpy",
}
for _library, _names in _ROUTINES.items():
    for _name in _names.split():
        # A named symbol, unlike an address, lets numba cache the kernels.
        _address = get_cython_function_address(f"scipy.linalg.cython_{_library}", _name)
        llvmlite.binding.add_symbol(f"minsparse_{_name}", _address)

PLAIN, TRANSPOSED, ADJOINT, LOWER, LEFT, RIGHT = b"NTCLLR"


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
