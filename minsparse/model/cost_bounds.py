"""Least values of generators' costs, in exact fractions."""

import math
from collections.abc import Iterable
from fractions import Fraction
from itertools import combinations

from minsparse.grid.network import Cost

PIECES = 16  # of a range, for a polynomial above degree 2


def least_cost(cost: Cost, low: float, high: float, price: Fraction = Fraction(0)) -> Fraction:
    """A number that the cost, less the power's worth at `price`, is not below on a finite range.

    It is the minimum, unless the degree is above 2.
    """
    ends = Fraction(low), Fraction(high)
    polynomial = [Fraction(c) for c in cost.coefficients]
    polynomial += [Fraction(0)] * (3 - len(polynomial))
    lines = [(Fraction(slope) - price, Fraction(intercept)) for slope, intercept in cost.lines]
    polynomial[1] -= 0 if lines else price
    return _least_polynomial(polynomial, *ends) + _least_maximum(lines, *ends)


def rounded_down(value: Fraction) -> float:
    try:
        near = float(value)
    except OverflowError:
        return -math.inf
    return near if near <= value else math.nextafter(near, -math.inf)


def affordable_range(cost: Cost, low: float, high: float, most: Fraction) -> tuple[float, float]:
    """The range less the ends on which the cost is above `most`, cut off by halves."""
    for _ in range(200):
        middle = (low + high) / 2
        if not low < middle < high:
            break
        if least_cost(cost, middle, high) > most:
            high = middle
        elif least_cost(cost, low, middle) > most:
            low = middle
        else:  # the cheap part straddles the middle, however narrow it is
            inner = (low + middle) / 2, (middle + high) / 2
            raised = inner[0] if least_cost(cost, low, inner[0]) > most else low
            lowered = inner[1] if least_cost(cost, inner[1], high) > most else high
            if (raised, lowered) == (low, high):
                break
            low, high = raised, lowered
    return low, high


def _least_polynomial(polynomial: list[Fraction], low: Fraction, high: Fraction) -> Fraction:
    if len(polynomial) > 3:
        step = (high - low) / PIECES
        return min(min(_bernstein(polynomial, low + k * step, step)) for k in range(PIECES))
    c0, c1, c2 = polynomial
    places = [min(max(-c1 / (2 * c2), low), high)] if c2 > 0 else [low, high]
    return min(c0 + x * (c1 + x * c2) for x in places)


def _bernstein(polynomial: list[Fraction], start: Fraction, width: Fraction) -> Iterable[Fraction]:
    """Coefficients that the polynomial is a weighted mean of, on [start, start + width]."""
    count = len(polynomial)
    shifted = [
        width**k * sum(math.comb(n, k) * polynomial[n] * start ** (n - k) for n in range(k, count))
        for k in range(count)
    ]
    for j in range(count):
        yield Fraction(
            sum(shifted[k] * math.comb(j, k) / math.comb(count - 1, k) for k in range(j + 1))
        )


def _least_maximum(
    lines: list[tuple[Fraction, Fraction]], low: Fraction, high: Fraction
) -> Fraction:
    """By duality, one line or the crossing of a falling and a rising one decides."""
    floors = [min(a * low, a * high) + b for a, b in lines]
    for (a, b), (c, d) in combinations(lines, 2):
        if a * c < 0:
            floors.append((a * d - b * c) / (a - c))
    return max(floors, default=Fraction(0))
