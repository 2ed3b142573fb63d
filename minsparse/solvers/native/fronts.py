"""The symbolic phase of the link system's Cholesky: an ordering, and its tree of dense fronts."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.relaxation.chordal import eliminate_greedily, graph_joining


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
    sharing: list[list[int]] = [[] for _ in range(row_count)]
    for part, rows in enumerate(part_rows):
        for row in rows.tolist():
            sharing[row].append(part)
    # Rows shared by the same parts behave alike, so the graph has one node for them all.
    alike = defaultdict(list)
    for row, parts in enumerate(sharing):
        alike[tuple(parts)].append(row)
    members, weight = list(alike.values()), [len(rows) for rows in alike.values()]
    of_part: list[list[int]] = [[] for _ in part_rows]
    for group, shared_by in enumerate(alike):
        for part in shared_by:
            of_part[part].append(group)
    graph = graph_joining(of_part + [[group] for group in range(len(members))])
    later = eliminate_greedily(graph, lambda group: sum(map(weight.__getitem__, graph[group])))

    pivots, below, parents = _amalgamate(later, weight)
    place, front_of = np.empty(row_count, np.int64), np.empty(row_count, np.int64)
    pivot = [0]
    for front, groups in enumerate(pivots):
        rows_here = [row for group in groups for row in members[group]]
        place[rows_here] = np.arange(pivot[-1], pivot[-1] + len(rows_here))
        front_of[pivot[-1] : pivot[-1] + len(rows_here)] = front
        pivot.append(pivot[-1] + len(rows_here))
    front_rows = [
        np.sort(place[[row for group in (*own, *rest) for row in members[group]]])
        for own, rest in zip(pivots, below, strict=True)
    ]
    heights = np.array([len(rows) for rows in front_rows], dtype=np.int64)
    homes = [front_of[place[rows].min()] if len(rows) else -1 for rows in part_rows]
    return place, Fronts(
        np.array(pivot),
        np.concatenate([[0], np.cumsum(heights)]),
        np.concatenate([np.zeros(0, np.int64), *front_rows]),
        np.concatenate([[0], np.cumsum(heights * np.diff(pivot))]),
        np.array(parents, dtype=np.int64),
        *_grouped(np.array(parents, dtype=np.int64), len(pivots)),
        *_grouped(np.array(homes, dtype=np.int64), len(pivots)),
    )


def _amalgamate(
    later: dict[int, set[int]], weight: list[int]
) -> tuple[list[list[int]], list[set[int]], list[int]]:
    """Merge a group into its parent's front when that stores few zeros."""
    turn = {group: k for k, group in enumerate(later)}
    pivots: list[list[int]] = []
    heights: list[int] = []
    below, parents = [], []
    front_of: dict[int, int] = {}
    for group, neighbours in reversed(later.items()):
        parent = front_of[min(neighbours, key=turn.__getitem__)] if neighbours else -1
        height = sum(map(weight.__getitem__, neighbours))
        if parent >= 0 and heights[parent] - height <= 4 + height // 16:
            pivots[parent].append(group)
            heights[parent] += weight[group]
            front_of[group] = parent
        else:
            front_of[group] = len(pivots)
            pivots.append([group])
            below.append(neighbours)
            parents.append(parent)
            heights.append(height + weight[group])
    last = len(pivots) - 1
    return pivots[::-1], below[::-1], [last - p if p >= 0 else -1 for p in parents[::-1]]


def _grouped(owners: Array, count: int) -> tuple[Array, Array]:
    order = np.argsort(owners, kind="stable")
    return np.searchsorted(owners[order], np.arange(count + 1)), order
