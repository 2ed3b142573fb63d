"""How large a relaxation would be, worked out before anything is built."""

from collections.abc import Iterable
from functools import cache
from math import comb
from typing import Any, NamedTuple

import numpy as np
import psutil

from minsparse.algebra.monomials import Shape
from minsparse.algebra.problem import Kind, Problem
from minsparse.errors import InputError
from minsparse.relaxation.layout import Layout, Variables, VariableSet


class Size(NamedTuple):
    moments: int
    largest: int  # moments in one set
    memory_mb: float
    work: float  # the time of one iteration, as flops at the rate of a large factorisation


def moment_count(problem: Problem, variables: Variables, order: int) -> int:
    kinds = problem.kinds[list(variables)].tolist()
    rotating, odd, even = map(kinds.count, Kind)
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
    listed = list(sets)
    return _estimate(problem, listed, [0] * len(listed))


def estimate(problem: Problem, layout: Layout) -> Size:
    links = [0] * len(layout.sets)
    for overlap in layout.overlaps:
        levels = overlap.levels
        rows = moment_count(problem, overlap.shared, max(levels))
        rows -= moment_count(problem, overlap.shared, min(levels) - 1)
        links[overlap.later] += rows
        links[overlap.earlier] += rows
    return _estimate(problem, layout.sets, links)


def memory_available_mb() -> float:
    return float(psutil.virtual_memory().total / 2**20)


def require_fit(size: Size, what: str) -> None:
    if size.memory_mb > memory_available_mb():
        raise InputError(
            f"{what} is too large for this machine: {size.largest:,} moments in its largest set, "
            f"{size.moments:,} in all, and about {size.memory_mb / 1024:,.0f} GB of memory against "
            f"{memory_available_mb() / 1024:.0f} GB. Use a lower order or smaller sets"
        )


def _estimate(problem: Problem, sets: list[VariableSet], links: list[int]) -> Size:
    counts = [moment_count(problem, *variable_set) for variable_set in sets]
    largest = max(counts)
    if largest > 1e30:
        return Size(sum(counts), largest, 1e60, 1e90)
    moments, rows = np.array(counts, dtype=float), np.array(links, dtype=float)
    # Packed factors and link elements, the links' factor, the data, and two threads' scratch.
    stored = (3 * moments**2 + 10 * rows**2 + 500 * moments).sum()
    scratch = 16 * np.sort(moments**2 + rows**2)[-2:].sum()
    work = (set_work(moments, rows) + rows**3 / 2).sum()
    return Size(sum(counts), largest, float(stored + scratch) / 2**20, float(work))
