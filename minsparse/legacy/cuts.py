"""Angle limits, and consequences of the grid's limits, as inequalities Re(p) >= 0."""

import cmath
import math

from minsparse.algebra.problem import Expression, constant, scaled

Range = tuple[float, float]
Level = tuple[Expression, Range]  # a squared voltage magnitude, and the magnitude's limits

MARGIN = 1e-12  # relative; covers the rounding of coefficients that involve a cancellation
TURN = 2 * math.pi


def angle_limits(cross: Expression, arc: Range | None, ends: list[Level]) -> list[Expression]:
    """Keep the angle of `cross` on an arc or, if that is not convex, beyond its chord."""
    if arc is None:
        return []
    low, high = arc
    if high - low > math.pi:
        depth = ends[0][1][1] * ends[1][1][1] * (MARGIN - math.cos((high - low) / 2))
        return [scaled(cmath.rect(1, -(low + high) / 2), cross) + constant(depth)]
    return [scaled(-1j * cmath.rect(1, -low), cross), scaled(1j * cmath.rect(1, -high), cross)]


def arc_hull(cross: Expression, arc: Range | None, ends: list[Level]) -> list[Expression]:
    """Along the arc's middle, `cross` is at least cos(half width) * |v_i| * |v_j|."""
    (_, first), (_, second) = ends
    if arc is None or not (sum(first) and sum(second)):
        return []
    if (cosine := math.cos((arc[1] - arc[0]) / 2) - MARGIN) <= 0:
        return []
    under = [scaled(1 / (low + high), w + constant(low * high)) for w, (low, high) in ends]
    return [
        scaled(cmath.rect(1, -(arc[0] + arc[1]) / 2), cross)
        + scaled(-cosine * b, under[0])
        + scaled(-cosine * a, under[1])
        + constant(cosine * a * b + MARGIN * first[1] * second[1])
        for a, b in zip(first, second, strict=True)
    ]


def current_limit(current: Expression, level: Level, rate: float) -> list[Expression]:
    """The squared current is at most rate^2 / |v|^2, which is under its secant."""
    square, low, high = level[0], level[1][0] ** 2, level[1][1] ** 2
    if low == 0:
        return []
    slope = rate**2 / (low * high)
    return [constant(slope * (low + high)) + scaled(-slope, square) + scaled(-1, current)]


def injection_limit(
    current: Expression, level: Level, power: Expression, box: list[Range]
) -> list[Expression]:
    """|I|^2 |v|^2 = |power|^2 is under its secants over the box, and above McCormick's planes."""
    (p_low, p_high), (q_low, q_high) = box
    largest = (max(p_low**2, p_high**2) + max(q_low**2, q_high**2)) * (1 + MARGIN)
    square, low, high = level[0], level[1][0] ** 2, level[1][1] ** 2
    if low == 0 or (p_high - p_low) + (q_high - q_low) <= 1e-6 * math.sqrt(largest):
        return current_limit(current, level, math.sqrt(largest))
    secants = scaled(complex(p_low + p_high, -(q_low + q_high)), power)
    secants += constant(MARGIN * largest - p_low * p_high - q_low * q_high)
    plane = constant(high * largest / low) + scaled(-largest / low, square)
    return [secants + scaled(-low, current), secants + scaled(-high, current) + plane]


def loses_no_point(clipped: Range, true: Range | None, shift: float, swing: float) -> bool:
    """Whether each angle on the true arc within `swing` of the shift is on the clipped one."""
    shift = math.remainder(shift, TURN)
    low, high = true or (shift - swing, shift + swing)
    turns = range(math.floor(low / TURN) - 1, math.ceil(high / TURN) + 2)
    pieces = [
        (max(low, shift + k * TURN - swing), min(high, shift + k * TURN + swing)) for k in turns
    ]
    return all(a > b or clipped[0] <= a <= b <= clipped[1] for a, b in pieces)
