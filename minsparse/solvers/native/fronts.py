"""The symbolic phase of the link system's Cholesky: an ordering, and its tree of dense fronts."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from minsparse.algebra.balls import Array
from minsparse.relaxation.ordering import Elimination, incidence, order_elimination


class Fronts(NamedTuple):
    """Children come before parents. Rows are numbered in the order of elimination."""

    pivot: Array  # the first pivot row of each front
    start: Array  # of each front in `rows`
    rows: Array  # a front's pivots, then the later rows that they touch, rising
    factor: Array  # where each front's columns start in the factor
    parent: Array
    child_start: Array
    children: Array
    part_start: Array
    parts: Array  # those whose element is added to each front


def analyse(part_rows: list[Array], row_count: int) -> tuple[Array, Fronts]:
    """Each row's place in the order of elimination, and the fronts."""
    held = incidence(part_rows, row_count)
    # Rows shared by the same parts get the same sum. Others that did would only store some zeros.
    marks = np.random.default_rng(0).integers(2**40, size=len(part_rows)) @ held
    _, group, weights = np.unique(marks, return_inverse=True, return_counts=True)
    grouped = (held.data.copy(), group[held.indices], held.indptr.copy())
    found = order_elimination(sp.csr_array(grouped, (len(part_rows), len(weights))), weights)

    front_of, tops, parents = _amalgamate(found)
    count, owners = len(tops), np.repeat(front_of, found.pivots)
    moved = _places(owners)
    place = moved[_places(found.place[group])]
    pivot = _starts(np.bincount(owners, minlength=count))
    owners.sort()

    runs = _ranges(found.start[tops], np.diff(found.start)[tops])
    later = moved[_ranges(found.run_first[runs], found.run_length[runs])]
    later += np.repeat(np.arange(count) * row_count, found.rest[tops])
    rows = np.sort(np.concatenate([owners * row_count + np.arange(row_count), later])) % row_count
    heights = np.diff(pivot) + found.rest[tops]
    homes = np.append(owners, -1)[_least(place[held.indices], held.indptr, row_count)]
    return place, Fronts(
        pivot,
        _starts(heights),
        rows,
        _starts(heights * np.diff(pivot)),
        parents,
        *_grouped(parents, count),
        *_grouped(homes, count),
    )


def _amalgamate(found: Elimination) -> tuple[Array, Array, Array]:
    """Merge a front into its parent when that stores few zeros, and number each subtree together.

    Gives each old front's new one, each new front's last old one, and the new parents.
    """
    count = len(found.pivots)
    of_row = np.append(np.repeat(np.arange(count), found.pivots), count)
    above = of_row[_least(found.run_first, found.start, len(of_row) - 1)].tolist()
    rest, pivots = found.rest.tolist(), found.pivots.tolist()
    top, heights = list(range(count + 1)), (found.pivots + found.rest).tolist()
    children: dict[int, list[int]] = {count: []}
    for front in reversed(range(count)):
        parent = top[above[front]]
        if parent < count and heights[parent] - rest[front] <= 4 + rest[front] // 16:
            top[front], heights[parent] = parent, heights[parent] + pivots[front]
        else:
            children[front] = []
            children[parent].append(front)
    downwards, waiting = [], children[count]
    while waiting:
        downwards.append(waiting.pop())
        waiting += children[downwards[-1]]
    tops, number = np.array(downwards[::-1], np.int64), np.full(count + 1, -1)
    number[tops] = np.arange(len(tops))
    front_of = number[top]
    return front_of[:count], tops, front_of[np.array(above, np.int64)[tops]]


def _least(values: Array, starts: Array, otherwise: int) -> Array:
    """Of each run of values, or `otherwise` for an empty one."""
    least = np.minimum.reduceat(np.append(values, otherwise), starts[:-1])
    return np.where(np.diff(starts) > 0, least, otherwise)


def _starts(counts: Array) -> Array:
    return np.cumsum(np.append(0, counts))


def _ranges(firsts: Array, lengths: Array) -> Array:
    return np.asarray(np.repeat(firsts - _starts(lengths)[:-1], lengths) + np.arange(lengths.sum()))


def _places(keys: Array) -> Array:
    """Of each key, once they are sorted."""
    places = np.empty(len(keys), np.int64)
    places[np.argsort(keys, kind="stable")] = np.arange(len(keys))
    return places


def _grouped(owners: Array, count: int) -> tuple[Array, Array]:
    order = np.argsort(owners, kind="stable")
    return np.searchsorted(owners[order], np.arange(count + 1)), order
