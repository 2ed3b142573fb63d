"""Inequalities Re(p) >= 0 that follow from the grid's limits. docs/method.md derives them."""

import cmath
import math

from minsparse.algebra.problem import Expression, constant, scaled

Range = tuple[float, float]
BranchEnd = tuple[Expression, Range]  # the squared voltage magnitude, and the magnitude's limits

MARGIN = 1e-12  # relative; covers the rounding of coefficients that involve a cancellation


def angle_limits(cross: Expression, arc: Range, ends: list[BranchEnd]) -> list[Expression]:
    """Keep the angle of `cross` on an arc."""
    low, high = arc
    if high - low > math.pi:
        # Not convex: keep only the chord that closes the arc at the largest magnitudes.
        largest = ends[0][1][1] * ends[1][1][1]
        depth = largest * (MARGIN - math.cos((high - low) / 2))
        return [scaled(cmath.rect(1, -(low + high) / 2), cross) + constant(depth)]
    return [scaled(-1j * cmath.rect(1, -low), cross), scaled(1j * cmath.rect(1, -high), cross)]


def current_limit(
    current: Expression, square: Expression, rate: float, limits: Range
) -> list[Expression]:
    """The squared current is at most rate^2 / square, which is under its secant."""
    low, high = limits[0] ** 2, limits[1] ** 2
    if low == 0:
        return []
    slope = rate**2 / (low * high)
    return [constant(slope * (low + high)) + scaled(-slope, square) + scaled(-1, current)]


def injection_limit(
    current: Expression, square: Expression, power: Expression, box: list[Range], limits: Range
) -> list[Expression]:
    """For a bus whose injected power lies in a box: |current|^2 * square = |power|^2.

    The right side is under its secants over the box, and the left above its McCormick planes.
    """
    (p_low, p_high), (q_low, q_high) = box
    largest = (max(p_low**2, p_high**2) + max(q_low**2, q_high**2)) * (1 + MARGIN)
    low, high = limits[0] ** 2, limits[1] ** 2
    if low == 0:
        return []
    if (p_high - p_low) + (q_high - q_low) <= 1e-6 * math.sqrt(largest):
        return current_limit(current, square, math.sqrt(largest), limits)
    secants = scaled(complex(p_low + p_high, -(q_low + q_high)), power)
    secants += constant(MARGIN * largest - p_low * p_high - q_low * q_high)
    plane = constant(high * largest / low) + scaled(-largest / low, square)
    return [secants + scaled(-low, current), secants + scaled(-high, current) + plane]


def arc_hull(cross: Expression, arc: Range, ends: list[BranchEnd]) -> list[Expression]:
    """Two cuts, known in the literature as lifted nonlinear cuts.

    Along the arc's middle, `cross` is at least cos(half width) * |v_i| * |v_j|. That product is
    above its two McCormick planes, and each magnitude is above the secant in its square.
    """
    cosine = math.cos((arc[1] - arc[0]) / 2) - MARGIN
    (first, first_limits), (second, second_limits) = ends
    if cosine <= 0 or not (sum(first_limits) and sum(second_limits)):
        return []
    along = scaled(cmath.rect(1, -(arc[0] + arc[1]) / 2), cross)
    return [
        along
        + scaled(-cosine * b, _under_magnitude(first, first_limits))
        + scaled(-cosine * a, _under_magnitude(second, second_limits))
        + constant(cosine * a * b + MARGIN * first_limits[1] * second_limits[1])
        for a, b in zip(first_limits, second_limits, strict=True)
    ]


def _under_magnitude(square: Expression, limits: Range) -> Expression:
    return scaled(1 / sum(limits), square + constant(limits[0] * limits[1]))
