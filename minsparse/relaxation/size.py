"""How large a relaxation would be, worked out before anything is built."""

from functools import cache
from math import comb
from typing import Any, NamedTuple

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.frame import shapes_of
from minsparse.algebra.lists import Lists
from minsparse.algebra.monomials import Shape
from minsparse.algebra.problem import Problem
from minsparse.errors import InputError
from minsparse.hardware import usable_memory
from minsparse.relaxation.layout import Layout
from minsparse.relaxation.memory import remembered
from minsparse.relaxation.ordering import factor_cost
from minsparse.relaxation.overlaps import Overlaps
from minsparse.relaxation.sets import Sets

HOPELESS = 10**6  # moments in one set


class Size(NamedTuple):
    moments: int
    largest: int  # moments in one set
    memory_mb: float
    work: float  # the time of one iteration, as flops at the rate of a large factorisation


def moment_counts(kinds: Array, variables: Lists, orders: Array) -> Array:
    """As floats, since a hopeless set may have more than an integer holds."""
    shapes, sets = shapes_of(kinds, variables, orders)
    counts = np.zeros(len(orders))
    counts[sets.items] = np.array([min(_count(own), 10**40) for own in shapes], float)[sets.owners]
    return counts


@cache
def _count(shape: Shape) -> int:
    rotating, odd, even, order = shape

    def exactly(count: int, degree: int) -> int:
        return comb(count + degree - 1, degree) if degree else 1

    return sum(
        (exactly(odd, 2 * k) if odd else exactly(rotating, k) ** 2)
        * comb(even + 2 * (order - k), even)
        for k in range(order + 1)
    )


def set_work(moments: Any, links: Any = 0) -> Any:
    """The time of a set's share of an iteration, in the unit of `Size.work`."""
    return (
        moments**3 / 2
        + links * moments * (moments + links) / 2
        + 400 * moments**2
        + 1e5 * moments
        + 1e6
    )


def estimate_sets(problem: Problem, sets: Sets) -> Size:
    """A floor on the size, as it leaves the links out."""
    counts = moment_counts(problem.kinds, sets.variables, sets.orders)
    return _estimate(counts, 0 * counts, 0.0, 0.0)


def estimate(problem: Problem, layout: Layout) -> Size:
    counts = moment_counts(problem.kinds, layout.sets.variables, layout.sets.orders)
    if counts.max() > HOPELESS:
        return _estimate(counts, 0 * counts, 0.0, 0.0)
    # A group is some link rows that the same sets share.
    overlaps, spread = layout.overlaps, layout.homes.select(np.arange(1, len(layout.homes)))
    pairs = Lists.of_rows(np.column_stack([overlaps.later, overlaps.earlier]))
    weights = np.append(_link_rows(problem.kinds, overlaps), np.ones(len(spread))).astype(np.int64)
    filled = np.flatnonzero(weights)
    groups = Lists.joined([pairs, spread.distinct()]).select(filled).transposed(len(counts))
    weights = weights[filled]
    factor = _factor_cost(groups.starts, groups.items, weights) if len(weights) else (0.0, 0.0)
    return _estimate(counts, groups.sums(weights[groups.items]), *factor)


@remembered
def _factor_cost(starts: Array, groups: Array, weights: Array) -> tuple[float, float]:
    return factor_cost(np.split(groups, starts[1:-1]), weights)


def _link_rows(kinds: Array, overlaps: Overlaps) -> Array:
    """At most; of the moments that are tied already, only those of one subset are left out."""
    which, levels = np.nonzero(overlaps.levels)
    variables = Lists.joined([overlaps.shared.select(which), overlaps.tied])
    orders = np.concatenate([levels, overlaps.tied_levels])
    counts = moment_counts(kinds, variables, orders) - moment_counts(kinds, variables, orders - 1)
    rows, tied = np.zeros((2, *overlaps.levels.shape))
    rows[which, levels] = counts[: len(which)]
    np.maximum.at(tied, (overlaps.tied_overlaps, overlaps.tied_levels), counts[len(which) :])
    return np.asarray((rows - tied).sum(axis=1))


def memory_available_mb() -> float:
    return usable_memory() / 2**20


def require_fit(size: Size, what: str) -> None:
    if size.memory_mb > memory_available_mb():
        raise InputError(
            f"{what} is too large for this machine: {size.largest:,} moments in its largest set, "
            f"{size.moments:,} in all, and about {size.memory_mb / 1024:,.0f} GB of memory against "
            f"{memory_available_mb() / 1024:.0f} GB. Use a lower order or smaller sets"
        )


def _estimate(moments: Array, rows: Array, flops: float, entries: float) -> Size:
    """From each set's moments and link rows, and the flops and entries of the links' factor."""
    total, largest = int(moments.sum()), int(moments.max())
    if largest > 1e30:
        return Size(total, largest, 1e60, 1e90)
    # Packed factors and link elements, the data, the links' factor, and two threads' scratch.
    stored = (3 * moments**2 + 4 * rows**2 + 500 * moments).sum() + 12 * entries
    scratch = 16 * np.sort(moments**2 + rows**2)[-2:].sum()
    work = set_work(moments, rows).sum() + flops + 200 * entries
    return Size(total, largest, float(stored + scratch) / 2**20, float(work))
