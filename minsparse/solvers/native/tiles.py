"""The innermost steps of strips.py, on a *tile*: TILE vectors, one after the other in memory.

They are written in LLVM's language, unrolled, since a tile must stay in registers throughout.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from minsparse.solvers.native.lanes import (
    INDEX,
    LANES,
    LANES_TYPE,
    VECTOR,
    address,
    broadcast,
    fused,
    shuffled,
    typed,
)

TILE = LANES // 2


def _add_tile(
    _: Any, out: Any, target: Any, a: Any, own: Any, b: Any, other: Any, count: Any, sign: Any
) -> Any:
    """Add to TILE vectors of `out`: to the t-th, `sign` times `count` vectors of `a`, weighted.

    The k-th weight is b[other + LANES * k + t]. As many sums run at once as fit the registers.
    """
    together = TILE if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 2

    def emit(builder: Any, *operands: Any) -> None:
        out, a, b = (builder.gep(operands[k], [operands[k + 1]]) for k in (0, 2, 4))
        count, sign = operands[6:]
        number = count.type
        with cgutils.for_range_slice(builder, number(0), number(TILE), number(together)) as loop:
            places = [builder.add(loop[0], number(t)) for t in range(together)]
            sums = [cgutils.alloca_once_value(builder, VECTOR(None)) for _ in places]
            with cgutils.for_range(builder, count) as inner:
                at = builder.mul(inner.index, number(LANES))
                column = builder.load(address(builder, a, at), align=8)
                for place, own in zip(places, sums, strict=True):
                    weight = builder.load(builder.gep(b, [builder.add(at, place)]))
                    added = fused(builder, builder.load(own), column, broadcast(builder, weight))
                    builder.store(added, own)
            for place, own in zip(places, sums, strict=True):
                target = address(builder, out, builder.mul(place, number(LANES)))
                added = fused(builder, builder.load(target, align=8), builder.load(own), sign)
                builder.store(added, target, align=8)

    whole = types.intp
    return typed(types.none, (out, whole, a, whole, b, whole, whole, types.float64), emit)


def _finish_tile(
    _: Any, own: Any, start: Any, factor: Any, pivots: Any, lane: Any, count: Any
) -> Any:
    """Cholesky's elimination among the columns of a tile, which earlier ones have updated.

    The factor's small triangle for these columns starts at `pivots`. With a `lane` of 0 or TILE,
    it lies in the tile itself from that lane on, and has `count` columns: it is found here, with
    its diagonal inverted, and the result says whether its pivots were positive.
    """

    def emit(builder: Any, *operands: Any) -> Any:
        own, factor = (builder.gep(operands[k], [operands[k + 1]]) for k in (0, 2))
        lane, count = operands[4:]
        places = [address(builder, own, count.type(LANES * j)) for j in range(TILE)]
        given = [builder.load(place, align=8) for place in places]
        positive = cgutils.alloca_once_value(builder, cgutils.true_bit)
        with builder.if_else(builder.icmp_signed("<", lane, lane.type(0))) as (below, diagonal):
            with below:
                columns = list(given)
                for j, place in enumerate(places):
                    weights = [builder.gep(factor, [INDEX(LANES * j + t)]) for t in range(TILE)]
                    weights = [broadcast(builder, builder.load(own)) for own in weights]
                    builder.store(_eliminated(builder, columns, j, weights[j], weights), place, 8)
            with diagonal:
                builder.store(_factored(builder, given, places, lane, count), positive)
        return builder.load(positive)

    whole = types.intp
    return typed(types.boolean, (own, whole, factor, whole, whole, whole), emit)


def _eliminated(builder: Any, columns: list[Any], j: int, inverse: Any, weights: list[Any]) -> Any:
    """Scale column j, and take its weighted multiples off the later ones."""
    scaled = builder.fmul(columns[j], inverse)
    for t in range(j + 1, TILE):
        columns[t] = fused(builder, columns[t], builder.fneg(scaled), weights[t])
    return scaled


def _factored(builder: Any, columns: list[Any], places: list[Any], lane: Any, count: Any) -> Any:
    real, numbers = ir.DoubleType(), ir.VectorType(INDEX, LANES)(list(range(LANES)))
    root = builder.module.declare_intrinsic("llvm.sqrt", [real])
    upper, positive = builder.icmp_signed(">", lane, lane.type(0)), cgutils.true_bit
    for j, place in enumerate(places):
        halves = (shuffled(builder, columns[j], list(range(k, k + TILE))) for k in (TILE, 0))
        half, used = builder.select(upper, *halves), builder.icmp_signed(">", count, count.type(j))
        pivot = builder.select(used, builder.extract_element(half, INDEX(j)), real(1))
        positive = builder.and_(positive, builder.fcmp_ordered(">", pivot, real(0)))
        inverse = broadcast(builder, builder.fdiv(real(1), builder.call(root, [pivot])))
        weights = [builder.fmul(shuffled(builder, half, [t] * LANES), inverse) for t in range(TILE)]
        scaled = _eliminated(builder, columns, j, inverse, weights)
        own = broadcast(builder, builder.add(builder.trunc(lane, INDEX), INDEX(j)))
        scaled = builder.select(builder.icmp_signed(">", numbers, own), scaled, VECTOR(None))
        scaled = builder.select(builder.icmp_signed("==", numbers, own), inverse, scaled)
        builder.store(builder.select(used, scaled, VECTOR(None)), place, 8)
    return positive


def _solve_tile(_: Any, vector: Any, square: Any, start: Any, tile: Any, forward: Any) -> Any:
    """The steps of a triangular solve for one tile of a square, which both constants name.

    The square's diagonal holds its inverse, and the transpose lies above it.
    """
    if not (isinstance(tile, types.Literal) and isinstance(forward, types.Literal)):
        return None

    def emit(builder: Any, vector: Any, data: Any, start: Any, *_: Any) -> Any:
        def where(chosen: range, inside: Any, outside: Any) -> Any:
            mask = ir.VectorType(ir.IntType(1), LANES)([int(k in chosen) for k in range(LANES)])
            return builder.select(mask, inside, outside)

        columns = range(TILE * tile.literal_value, TILE * (tile.literal_value + 1))
        for j in columns if forward.literal_value else reversed(columns):
            place, own = builder.add(start, start.type(LANES * j)), range(j, j + 1)
            column = builder.load(address(builder, data, place), align=8)
            inverse = builder.load(builder.gep(data, [builder.add(place, start.type(j))]))
            scaled = builder.fmul(column, broadcast(builder, builder.fneg(inverse)))
            later = range(j + 1, LANES) if forward.literal_value else range(j)
            weights = where(own, column, where(later, scaled, VECTOR(None)))
            solved = shuffled(builder, vector, [j] * LANES)
            vector = fused(builder, where(own, VECTOR(None), vector), weights, solved)
        return vector

    return typed(LANES_TYPE, (LANES_TYPE, square, types.intp, tile, forward), emit)


add_tile: Any = intrinsic(_add_tile)
solve_tile: Any = intrinsic(prefer_literal=True)(_solve_tile)
finish_tile: Any = intrinsic(_finish_tile)
