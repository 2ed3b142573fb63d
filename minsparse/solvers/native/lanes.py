"""Vectors of a few floats that kernels hold in registers, for matrices too small for BLAS.

Nothing checks bounds: an array must have room for a whole vector past any place that is used.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    pass


_lanes = _Lanes("lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _typed(result: Any, kinds: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """A signature and its code. `emit` gets an array as its data, and a float in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = []
        for kind, value in zip(kinds, values, strict=True):
            if isinstance(kind, types.Array):
                value = context.make_array(kind)(context, builder, value).data
            elif kind == types.float64:
                value = builder.insert_element(_VECTOR(None), value, _INDEX(0))
                value = _shuffled(builder, value, [0] * LANES)
            operands.append(value)
        emitted = emit(builder, *operands)
        return context.get_dummy_value() if result == types.none else emitted

    return result(*kinds), generate


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, LANES)(order))


def _address(builder: Any, data: Any, at: Any) -> Any:
    return builder.bitcast(builder.gep(data, [at]), _VECTOR.as_pointer())


def _splat(_: Any, number: Any) -> Any:
    return _typed(_lanes, (types.float64,), lambda builder, vector: vector)


def _load(_: Any, array: Any, at: Any) -> Any:
    def emit(builder: Any, data: Any, at: Any) -> Any:
        return builder.load(_address(builder, data, at), align=8)

    return _typed(_lanes, (array, types.intp), emit)


def _store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def emit(builder: Any, data: Any, at: Any, vector: Any) -> None:
        builder.store(vector, _address(builder, data, at), align=8)

    return _typed(types.none, (array, types.intp, _lanes), emit)


def _times(_: Any, a: Any, b: Any) -> Any:
    return _typed(_lanes, (a, b), lambda builder, a, b: builder.fmul(a, b))


def _add_product(_: Any, total: Any, a: Any, b: Any) -> Any:
    def emit(builder: Any, total: Any, a: Any, b: Any) -> Any:
        shape, name = ir.FunctionType(_VECTOR, [_VECTOR] * 3), f"llvm.fmuladd.v{LANES}f64"
        fused = cgutils.get_or_insert_function(builder.module, shape, name)
        return builder.call(fused, [a, b, total])

    return _typed(_lanes, (total, a, b), emit)


def _times_i(_: Any, vector: Any) -> Any:
    """Of complex numbers that each fill two lanes."""

    def emit(builder: Any, vector: Any) -> Any:
        swapped = _shuffled(builder, vector, [lane ^ 1 for lane in range(LANES)])
        return builder.fmul(swapped, _VECTOR([-1.0, 1.0] * (LANES // 2)))

    return _typed(_lanes, (_lanes,), emit)


splat: Any = intrinsic(_splat)
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
times: Any = intrinsic(_times)
add_product: Any = intrinsic(_add_product)
times_i: Any = intrinsic(_times_i)
