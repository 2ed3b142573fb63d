"""The symbolic phase of the link system's Cholesky: an ordering, and its tree of dense fronts."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from minsparse.algebra.balls import Array
from minsparse.algebra.lists import spans, starts_of
from minsparse.relaxation.ordering import Elimination, order_elimination


class Fronts(NamedTuple):
    """Children come before parents. Rows are numbered in the order of elimination."""

    pivot: Array  # the first pivot row of each front
    start: Array  # of each front in `rows`
    rows: Array  # a front's pivots, then the later rows that they touch, rising
    parent: Array
    child_start: Array
    children: Array
    part_start: Array
    parts: Array  # those whose element is added to each front


class LinkOrder(NamedTuple):
    """Shared among solves, and so never changed."""

    place: Array  # of each link row in the order of elimination
    fronts: Fronts
    row_start: Array  # of each part in `rows`
    rows: Array  # the places of each part's link rows, rising


def order_links(part_rows: list[Array], row_count: int, padding: tuple[int, int]) -> LinkOrder:
    """It depends on the pattern alone, which the load scenarios of a grid usually share."""
    rows = np.concatenate(part_rows).astype(np.int64)
    return _order_links(rows.tobytes(), tuple(map(len, part_rows)), row_count, padding)


@lru_cache(maxsize=2)
def _order_links(
    listed: bytes, counts: tuple[int, ...], row_count: int, padding: tuple[int, int]
) -> LinkOrder:
    rows, starts = np.frombuffer(listed, np.int64).copy(), starts_of(np.array(counts))
    held = sp.csr_array((np.ones(len(rows)), rows, starts), (len(counts), row_count))
    place, fronts = _analyse(held, padding)
    owners = np.repeat(np.arange(len(counts)) * row_count, counts)
    return LinkOrder(place, fronts, starts, np.sort(owners + place[rows]) - owners)


def _analyse(held: sp.csr_array, padding: tuple[int, int]) -> tuple[Array, Fronts]:
    """`held` has a row for each part, and a column for each link row."""
    part_count, row_count = held.shape
    # Rows shared by the same parts get the same sum. Others that did would only store some zeros.
    marks = np.random.default_rng(0).integers(2**40, size=part_count) @ held
    _, group, weights = np.unique(marks, return_inverse=True, return_counts=True)
    grouped = (held.data.copy(), group[held.indices], held.indptr.copy())
    found = order_elimination(sp.csr_array(grouped, (part_count, len(weights))), weights)

    front_of, tops, parents = _amalgamate(found, *padding)
    count, owners = len(tops), np.repeat(front_of, found.pivots)
    moved = _places(owners)
    place = moved[_places(found.place[group])]
    pivot = starts_of(np.bincount(owners, minlength=count))
    owners.sort()

    runs = spans(found.start[tops], np.diff(found.start)[tops])
    later = moved[spans(found.run_first[runs], found.run_length[runs])]
    later += np.repeat(np.arange(count) * row_count, found.rest[tops])
    rows = np.sort(np.concatenate([owners * row_count + np.arange(row_count), later])) % row_count
    heights = np.diff(pivot) + found.rest[tops]
    homes = np.append(owners, -1)[_least(place[held.indices], held.indptr, row_count)]
    return place, Fronts(
        pivot,
        starts_of(heights),
        rows,
        parents,
        *_grouped(parents, count),
        *_grouped(homes, count),
    )


def _amalgamate(found: Elimination, spare: int, per: int) -> tuple[Array, Array, Array]:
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
        if parent < count and heights[parent] - rest[front] <= spare + rest[front] // per:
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


def _places(keys: Array) -> Array:
    """Of each key, once they are sorted."""
    places = np.empty(len(keys), np.int64)
    places[np.argsort(keys, kind="stable")] = np.arange(len(keys))
    return places


def _grouped(owners: Array, count: int) -> tuple[Array, Array]:
    order = np.argsort(owners, kind="stable")
    return np.searchsorted(owners[order], np.arange(count + 1)), order
