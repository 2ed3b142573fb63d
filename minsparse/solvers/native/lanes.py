"""Vectors of a few floats that kernels hold in registers.

Nothing checks bounds: an array must have room for a whole vector past any place that is used.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 16
VECTOR = ir.VectorType(ir.DoubleType(), LANES)
INDEX = ir.IntType(32)


class _Lanes(types.Type):
    pass


LANES_TYPE = _Lanes("lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR)


def typed(result: Any, kinds: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """A signature and its code. `emit` gets an array as its data, and a float in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = []
        for kind, value in zip(kinds, values, strict=True):
            if isinstance(kind, types.Array):
                value = context.make_array(kind)(context, builder, value).data
            elif kind == types.float64:
                value = broadcast(builder, value)
            operands.append(value)
        emitted = emit(builder, *operands)
        return context.get_dummy_value() if result == types.none else emitted

    return result(*kinds), generate


def shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(INDEX, len(order))(order))


def broadcast(builder: Any, number: Any) -> Any:
    vector = builder.insert_element(ir.VectorType(number.type, LANES)(None), number, INDEX(0))
    return shuffled(builder, vector, [0] * LANES)


def address(builder: Any, data: Any, at: Any) -> Any:
    return builder.bitcast(builder.gep(data, [at]), VECTOR.as_pointer())


def _splat(_: Any, number: Any) -> Any:
    return typed(LANES_TYPE, (types.float64,), lambda builder, vector: vector)


def _load(_: Any, array: Any, at: Any) -> Any:
    def emit(builder: Any, data: Any, at: Any) -> Any:
        return builder.load(address(builder, data, at), align=8)

    return typed(LANES_TYPE, (array, types.intp), emit)


def _store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def emit(builder: Any, data: Any, at: Any, vector: Any) -> None:
        builder.store(vector, address(builder, data, at), align=8)

    return typed(types.none, (array, types.intp, LANES_TYPE), emit)


def _times(_: Any, a: Any, b: Any) -> Any:
    return typed(LANES_TYPE, (a, b), lambda builder, a, b: builder.fmul(a, b))


def fused(builder: Any, total: Any, a: Any, b: Any) -> Any:
    shape, name = ir.FunctionType(VECTOR, [VECTOR] * 3), f"llvm.fmuladd.v{LANES}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), [a, b, total])


def _add_product(_: Any, total: Any, a: Any, b: Any) -> Any:
    return typed(LANES_TYPE, (total, a, b), fused)


def _between(_: Any, vector: Any, low: Any, high: Any) -> Any:
    """Zero in the lanes before `low` and from `high` on, whatever they held."""

    def emit(builder: Any, vector: Any, low: Any, high: Any) -> Any:
        numbers = ir.VectorType(INDEX, LANES)(list(range(LANES)))
        low, high = (broadcast(builder, builder.trunc(own, INDEX)) for own in (low, high))
        inside = builder.icmp_signed(">=", numbers, low), builder.icmp_signed("<", numbers, high)
        return builder.select(builder.and_(*inside), vector, VECTOR(None))

    return typed(LANES_TYPE, (LANES_TYPE, types.intp, types.intp), emit)


def _total(_: Any, vector: Any) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        while (half := vector.type.count // 2) > 0:
            halves = (shuffled(builder, vector, list(range(k, k + half))) for k in (0, half))
            vector = builder.fadd(*halves)
        return builder.extract_element(vector, INDEX(0))

    return typed(types.float64, (LANES_TYPE,), emit)


def _prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start to fetch a vector from memory. It may lie past the array."""

    def emit(builder: Any, data: Any, at: Any) -> None:
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, INDEX, INDEX, INDEX])
        fetch = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        for line in range(0, LANES, 8):
            place = builder.gep(data, [builder.add(at, at.type(line))])
            builder.call(fetch, [builder.bitcast(place, cgutils.voidptr_t), *map(INDEX, (0, 3, 1))])

    return typed(types.none, (array, types.intp), emit)


def _times_i(_: Any, vector: Any) -> Any:
    """Of complex numbers that each fill two lanes."""

    def emit(builder: Any, vector: Any) -> Any:
        swapped = shuffled(builder, vector, [lane ^ 1 for lane in range(LANES)])
        return builder.fmul(swapped, VECTOR([-1.0, 1.0] * (LANES // 2)))

    return typed(LANES_TYPE, (LANES_TYPE,), emit)


splat: Any = intrinsic(_splat)
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
times: Any = intrinsic(_times)
add_product: Any = intrinsic(_add_product)
times_i: Any = intrinsic(_times_i)
between: Any = intrinsic(_between)
total: Any = intrinsic(_total)
prefetch: Any = intrinsic(_prefetch)
