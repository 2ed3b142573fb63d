"""An order of elimination for a sum of dense symmetric matrices, by approximate minimum fill.

Each matrix is an *element*. Its rows come in *groups*, which lie in the same elements. Eliminating
a group makes a dense *front*, and replaces the elements that hold the group by their union.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from minsparse.algebra.balls import Array, grown
from minsparse.compiled import helper, kernel


class Elimination(NamedTuple):
    """Rows are numbered in the order of elimination, and so are the fronts."""

    place: Array  # of each group's first row
    pivots: Array  # how many rows each front eliminates,
    rest: Array  # and how many later ones it touches
    start: Array  # of each front's runs of later rows
    run_first: Array
    run_length: Array


def factor_cost(part_groups: list[Array], weights: Array) -> tuple[float, float]:
    """The flops and the entries of the Cholesky factor, for groups of `weights` rows."""
    found = order_elimination(incidence(part_groups, len(weights)), weights)
    pivots, rest = found.pivots.astype(float), found.rest.astype(float)
    return float(((pivots + rest) ** 3 - rest**3).sum() / 3), float(pivots @ (pivots + rest))


def incidence(members: list[Array], count: int) -> sp.csr_array:
    listed = np.concatenate([np.zeros(0, np.int64), *members]).astype(np.int64)
    starts = np.cumsum([0, *map(len, members)])
    return sp.csr_array((np.ones(len(listed)), listed, starts), (len(members), count))


def order_elimination(elements: sp.csr_array, weights: Array) -> Elimination:
    """`elements` has a row for each element and a column for each group."""
    elements.sum_duplicates()
    (given, count), holders = elements.shape, elements.tocsc()
    weights = np.array(weights, np.int64)

    def padded(values: Array, room: int) -> Array:
        return np.concatenate([values, np.zeros(room)]).astype(np.int64)

    start, size = padded(elements.indptr, count), padded((elements != 0) @ weights, count)
    place, pivots = np.zeros(count, np.int64), np.zeros(count, np.int64)
    lists = (padded(own, 0) for own in (elements.indices, holders.indptr, holders.indices))
    fronts, groups, lengths = _eliminate(start, size, *lists, weights, place, pivots)
    runs = start[given : given + fronts + 1]
    used = slice(runs[0], runs[-1])
    ends = np.cumsum(np.append(0, lengths[used]))[runs - runs[0]]
    return Elimination(
        place, pivots[:fronts], np.diff(ends), runs - runs[0], place[groups[used]], lengths[used]
    )


@kernel
def _eliminate(
    start: Array,
    size: Array,
    members: Array,
    first: Array,
    holders: Array,
    weight: Array,
    place: Array,
    pivots: Array,
) -> tuple[int, Array, Array]:
    """Amestoy, Davis and Duff's quotient graph, with fill in place of degree.

    A group that is eliminated or merged has weight 0, and an element that is absorbed has size 0.
    """
    count, given = len(weight), len(size) - len(weight)
    held, follower = np.zeros(count, np.int64), np.zeros(count, np.int64)
    last, rows = np.zeros(count, np.int64), np.zeros(count, np.int64)
    seen, bucket = np.zeros(count, np.int64), np.zeros(count, np.int64)
    chained, degree = np.zeros(count, np.int64), np.zeros(count, np.int64)
    outside, met = np.zeros(len(size), np.int64), np.zeros(len(size), np.int64)
    lengths = np.zeros(len(members), np.int64)
    score, winner = np.zeros(count), np.zeros(2 * count, np.int64)
    left = 0
    for v in range(count):
        held[v], follower[v], last[v], rows[v] = first[v + 1] - first[v], -1, v, weight[v]
        winner[count + v], bucket[v], left = v, -1, left + weight[v]
    for v in range(count):
        reach = largest = 0
        for k in range(first[v], first[v + 1]):
            reach, largest = reach + size[holders[k]] - weight[v], max(largest, size[holders[k]])
        set_score(score, winner, v, _fill(reach, max(largest - weight[v], 0), weight[v]))

    total, front = left, 0
    while left:
        pivot, new = winner[1], given + front
        begin = end = start[new]
        members, lengths = grown(members, end + count), grown(lengths, end + count)
        for e in holders[first[pivot] : first[pivot] + held[pivot]]:
            for k in range(start[e], start[e + 1] if size[e] else 0):
                v = members[k]
                if weight[v] and v != pivot and seen[v] != front + 1:
                    seen[v], members[end], end = front + 1, v, end + 1
            size[e] = 0
        for v in members[begin:end]:
            for e in holders[first[v] : first[v] + held[v]]:
                if met[e] != front + 1:
                    met[e], outside[e] = front + 1, size[e]
                outside[e] -= weight[v]

        for v in members[begin:end]:
            kept = degree[v] = key = 0
            for e in holders[first[v] : first[v] + held[v]]:
                if size[e] and outside[e]:
                    holders[first[v] + kept], kept = e, kept + 1
                    degree[v], key = degree[v] + outside[e], key + e
                else:
                    size[e] = 0
            holders[first[v] + kept], held[v] = new, kept + 1
            # Merge a group into one with the same elements, or into the pivot if it has no other.
            twin = bucket[key % count] if kept else pivot
            while kept and twin >= 0 and not _alike(holders, first, held, v, twin):
                twin = chained[twin]
            if twin < 0:
                chained[v], bucket[key % count] = bucket[key % count], v
                place[v] = key % count
            else:
                follower[last[twin]], last[twin] = v, last[v]
                weight[twin], weight[v] = weight[twin] + weight[v], 0
                set_score(score, winner, v, np.inf)

        v, pivots[front], weight[pivot] = pivot, weight[pivot], 0
        set_score(score, winner, pivot, np.inf)
        while v >= 0:
            place[v], left, v = total - left, left - rows[v], follower[v]
        kept = begin
        for v in members[begin:end]:
            if weight[v]:
                members[kept], lengths[kept], kept = v, weight[v], kept + 1
                size[new], bucket[place[v]] = size[new] + weight[v], -1
        start[new + 1], front = kept, front + 1
        for v in members[begin:kept]:
            reach = min(size[new] + degree[v], left) - weight[v]
            set_score(score, winner, v, _fill(reach, size[new] - weight[v], weight[v]))
    return front, members, lengths


@helper
def _fill(reach: int, joined: int, weight: int) -> float:
    """Per row eliminated, among `reach` other rows of which `joined` form one element already."""
    return (reach * reach - joined * joined) / weight if weight else np.inf


@helper
def _alike(holders: Array, first: Array, held: Array, v: int, other: int) -> bool:
    if held[v] != held[other]:
        return False
    for k in range(held[v]):
        if holders[first[v] + k] != holders[first[other] + k]:
            return False
    return True


@helper
def set_score(score: Array, winner: Array, v: int, value: float) -> None:
    """Set a score in a knock-out tournament, whose final gives the first of the least."""
    score[v], match = value, (len(score) + v) >> 1
    while match:
        a, b = winner[2 * match], winner[2 * match + 1]
        winner[match], match = a if score[a] <= score[b] else b, match >> 1
