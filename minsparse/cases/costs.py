"""Rows of gencost and dclinecost as costs of per-unit power."""

import math
from itertools import groupby, pairwise

import numpy as np

from minsparse.cases.columns import CostModel, GenCost
from minsparse.cases.fields import LARGEST_NUMBER, Mask, Table
from minsparse.grid.network import Cost, Floats

MAX_DEGREE = 8
# Breakpoints of a straight stretch, printed to a few digits, are convex only up to rounding.
CONVEXITY_TOLERANCE = 1e-6


class _BadCost(Exception):
    pass


def read_costs(table: Table, megawatts_per_unit: float, fixed: Mask) -> tuple[Cost, ...]:
    """One cost per row, `fixed` where the power has no range.

    A negative scale gives the cost of power drawn instead of injected.
    """
    costs = []
    for position, row in enumerate(table.values.tolist()):
        try:
            costs.append(_cost(row, megawatts_per_unit, fixed[position]))
        except _BadCost as error:
            raise table.refusal(position, str(error)) from None
    return tuple(costs)


def zero_costs(count: int) -> Floats:
    """Rows of gencost that charge nothing."""
    return np.tile([float(CostModel.POLYNOMIAL), 0, 0, 1, 0], (count, 1))


def _cost(row: list[float], scale: float, fixed: bool) -> Cost:
    model, count, room = row[GenCost.MODEL], row[GenCost.NCOST], row[GenCost.COST :]
    if model not in (CostModel.PW_LINEAR, CostModel.POLYNOMIAL):
        raise _BadCost(f"MODEL is {model:g}, not 1 (piecewise linear) or 2 (polynomial)")
    if count < 0 or not count.is_integer():
        raise _BadCost(f"NCOST is {count:g}, not a count")
    needed = count if model == CostModel.POLYNOMIAL else 2 * count
    if needed > len(room):
        raise _BadCost(f"NCOST {count:g} calls for {needed:g} numbers, but {len(room)} follow")
    numbers = room[: int(needed)]
    for number in numbers:
        if not abs(number) <= LARGEST_NUMBER:
            raise _BadCost("the cost holds " + ("NaN" if math.isnan(number) else f"{number:g}"))
    if model == CostModel.POLYNOMIAL:
        return _polynomial(numbers[::-1], scale)
    points = [point for point, _ in groupby(zip(numbers[::2], numbers[1::2], strict=True))]
    if len(points) == 1 and (fixed or not points[0][1]):
        return _polynomial([points[0][1]], scale)
    return _piecewise_linear(points, scale)


def _polynomial(constant_first: list[float], scale: float) -> Cost:
    degree = max((k for k, c in enumerate(constant_first) if c), default=-1)
    if degree > MAX_DEGREE:
        raise _BadCost(f"the cost has degree {degree}, above the limit of {MAX_DEGREE}")
    return Cost(tuple(c * scale**k for k, c in enumerate(constant_first[: degree + 1])))


def _piecewise_linear(points: list[tuple[float, float]], scale: float) -> Cost:
    if len(points) < 2:
        raise _BadCost("a piecewise linear cost needs at least 2 different points")
    lines = []
    for (x0, y0), (x1, y1) in pairwise(points):
        if x1 <= x0 or abs(y1 - y0) > LARGEST_NUMBER * (x1 - x0):
            raise _BadCost(f"the cost's breakpoints must increase, but {x1:g} follows {x0:g}")
        slope = (y1 - y0) / (x1 - x0)
        lines.append((slope, y0 - slope * x0))
    _require_convex(points, [slope for slope, _ in lines])
    if len(lines) == 1:
        return _polynomial([lines[0][1], lines[0][0]], scale)
    return Cost(lines=tuple((slope * scale, intercept) for slope, intercept in lines))


def _require_convex(points: list[tuple[float, float]], slopes: list[float]) -> None:
    span = points[-1][0] - points[0][0]
    allowed = CONVEXITY_TOLERANCE * max(abs(y) for _, y in points)
    steepest = slopes[0]
    for (x, _), slope in zip(points, slopes, strict=False):
        if (steepest - slope) * span > allowed:
            raise _BadCost(
                "non-convex piecewise linear costs are not supported: "
                f"the slope falls from {steepest:.9g} to {slope:.9g} at {x:g}"
            )
        steepest = max(steepest, slope)
