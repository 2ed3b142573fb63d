"""How large a relaxation would be, worked out before anything is built."""

from collections.abc import Iterable
from functools import cache
from math import comb
from typing import Any, NamedTuple

import numpy as np

from minsparse.algebra.monomials import Shape
from minsparse.algebra.problem import COST, Kind, Problem
from minsparse.errors import InputError
from minsparse.hardware import usable_memory
from minsparse.relaxation.layout import Layout, Overlap, Variables, VariableSet
from minsparse.relaxation.ordering import factor_cost

KINDS = [kind.value for kind in Kind]
HOPELESS = 10**6  # moments in one set


class Size(NamedTuple):
    moments: int
    largest: int  # moments in one set
    memory_mb: float
    work: float  # the time of one iteration, as flops at the rate of a large factorisation


def moment_count(problem: Problem, variables: Variables, order: int) -> int:
    kinds = problem.kinds[list(variables)].tolist()
    rotating, odd, even = map(kinds.count, KINDS)
    return _count(Shape(rotating, odd, even, order))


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


def estimate_sets(problem: Problem, sets: Iterable[VariableSet]) -> Size:
    """A floor on the size, as it leaves the links out."""
    counts = [moment_count(problem, *variable_set) for variable_set in sets]
    return _estimate(counts, [0] * len(counts), 0.0, 0.0)


def estimate(problem: Problem, layout: Layout) -> Size:
    counts = [moment_count(problem, *variable_set) for variable_set in layout.sets]
    if max(counts) > HOPELESS:
        return _estimate(counts, [0] * len(counts), 0.0, 0.0)
    # A group is some link rows that the same sets share.
    weights: list[int] = []
    groups: list[list[int]] = [[] for _ in counts]
    shared: list[tuple[tuple[int, ...], int]]
    shared = [((own.later, own.earlier), _link_rows(problem, own)) for own in layout.overlaps]
    shared += [(tuple(set(homes)), 1) for row, homes in layout.spread.items() if row != COST]
    for sets, rows in shared:
        for k in sets if rows else ():
            groups[k].append(len(weights))
        weights += [rows] if rows else []
    links = [sum(map(weights.__getitem__, own)) for own in groups]
    listed = [np.array(own, np.int64) for own in groups]
    factor = factor_cost(listed, np.array(weights)) if weights else (0.0, 0.0)
    return _estimate(counts, links, *factor)


def _link_rows(problem: Problem, overlap: Overlap) -> int:
    """At most; of the moments that are tied already, only those of one subset are left out."""

    def at_level(variables: Variables, level: int) -> int:
        return moment_count(problem, variables, level) - moment_count(problem, variables, level - 1)

    return sum(
        at_level(overlap.shared, level) - max((at_level(own, level) for own in tied), default=0)
        for level, tied in overlap.levels.items()
    )


def memory_available_mb() -> float:
    return usable_memory() / 2**20


def require_fit(size: Size, what: str) -> None:
    if size.memory_mb > memory_available_mb():
        raise InputError(
            f"{what} is too large for this machine: {size.largest:,} moments in its largest set, "
            f"{size.moments:,} in all, and about {size.memory_mb / 1024:,.0f} GB of memory against "
            f"{memory_available_mb() / 1024:.0f} GB. Use a lower order or smaller sets"
        )


def _estimate(counts: list[int], links: list[int], flops: float, entries: float) -> Size:
    """From each set's moments and link rows, and the flops and entries of the links' factor."""
    largest = max(counts)
    if largest > 1e30:
        return Size(sum(counts), largest, 1e60, 1e90)
    moments, rows = np.array(counts, dtype=float), np.array(links, dtype=float)
    # Packed factors and link elements, the data, the links' factor, and two threads' scratch.
    stored = (3 * moments**2 + 4 * rows**2 + 500 * moments).sum() + 12 * entries
    scratch = 16 * np.sort(moments**2 + rows**2)[-2:].sum()
    work = set_work(moments, rows).sum() + flops + 200 * entries
    return Size(sum(counts), largest, float(stored + scratch) / 2**20, float(work))
