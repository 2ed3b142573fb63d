"""Cliques from eliminating a graph's nodes by least fill-in.

With a cap, a crowded node drops its weakest edges, as in an incomplete Cholesky factorisation.
Such cliques lack the running intersection property, which no certificate needs.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from minsparse.algebra.balls import Array, grown
from minsparse.algebra.lists import Lists
from minsparse.compiled import helper, kernel
from minsparse.relaxation.memory import remembered
from minsparse.relaxation.ordering import set_score
from minsparse.relaxation.sets import Sets

LAST = 1e9  # above any fill-in


class Cap(NamedTuple):
    exact: int  # the largest clique that a node may make with all its neighbours
    cut: int  # the size of its clique when it has more


def chordal_cliques(groups: Lists, merge: bool = False) -> Lists:
    """Maximal cliques of a min-fill extension, with the running intersection property.

    With `merge`, a clique joins its parent when the solver's work would not grow.
    """
    count = int(groups.items.max()) + 1
    uncapped = np.full((count, 2), count + 1)
    return capped_cliques(groups, sp.csr_array((count, count)), uncapped, 0, merge)[0]


def capped_cliques(
    groups: Lists, ties: sp.csr_array, caps: Array, smallest: int, merge: bool = True
) -> tuple[Lists, Lists]:
    """Cliques that hold every group, and for each node that had to drop some, all its neighbours.

    `ties` are the symmetric weights of edges, and `caps` has a `Cap` for each node. A clique also
    joins its parent or a sibling if they have at most `smallest` nodes together.
    """
    arrays = groups.starts, groups.items, ties.indptr, ties.indices, ties.data, caps.ravel()
    return _cliques(*arrays, np.array([smallest, merge]))


@remembered
def _cliques(
    starts: Array, items: Array, at: Array, far: Array, ties: Array, caps: Array, options: Array
) -> tuple[Lists, Lists]:
    groups, count = Lists(starts, items).distinct(), len(caps) // 2
    members = groups.matrix(count)
    joined = sp.csr_array(members.T @ members)
    joined.sort_indices()
    graph = Lists(joined.indptr.astype(np.int64), joined.indices.astype(np.int64))
    present, graph = graph.lengths > 0, graph.where(graph.items != graph.owners)
    weights, tied = np.zeros(len(graph.items)), Lists(at, far)
    weights[(graph.owners * count + graph.items).searchsorted(tied.owners * count + far)] = ties

    leaves = 1 << count.bit_length()
    score, winner = np.full(leaves, np.inf), np.zeros(2 * leaves, np.int64)
    winner[leaves:] = np.arange(leaves)
    for level in range(count.bit_length() - 1, -1, -1):
        winner[1 << level : 2 << level] = winner[2 << level : 4 << level : 2]
    spans = np.column_stack([graph.starts[:-1], graph.lengths, graph.lengths])
    order, kept, slot = np.flatnonzero(present), np.zeros(count, np.int64), np.full(count, -1)
    state = caps, score, winner, slot, order, kept
    pool = _eliminate(spans, graph.items.copy(), weights, *state).tolist()

    firsts, degrees, _ = spans.T.tolist()
    around = [pool[first : first + degree] for first, degree in zip(firsts, degrees, strict=True)]
    joins = {
        node: around[node][:size]
        for node, size in zip(order.tolist(), kept[order].tolist(), strict=True)
    }
    cliques = Lists.of(_gathered(joins, bool(options[1]), int(options[0]))).distinct()
    is_crowded = kept < spans[:, 1]
    if is_crowded.any():
        holders = Sets.at_order(cliques, 1).holding(groups, np.zeros(len(groups)))
        left_out = groups.select(np.flatnonzero(holders.lengths == 0))
        cliques = Lists.joined([cliques, Sets.at_order(left_out, 1).without_subsets().variables])
    crowded = zip(around, is_crowded.tolist(), strict=True)
    return cliques, Lists.of(own if is_cut else () for own, is_cut in crowded)


@kernel
def _eliminate(
    spans: Array,
    pool: Array,
    weights: Array,
    caps: Array,
    score: Array,
    winner: Array,
    slot: Array,
    order: Array,
    kept: Array,
) -> Array:
    """A node's neighbours lie in `pool`, at its row of `spans`: the first, their count, the room.

    Sorts `order`, and leaves in the pool each node's neighbours at its turn, of which it joins the
    first `kept`. Only the fill-in of an eliminated node's neighbours is refreshed.
    """
    end = len(pool)
    for node in order:
        _refresh(node, spans, pool, caps, score, winner, slot)
    for turn in range(len(order)):
        node = order[turn] = winner[1]
        first, degree = spans[node, 0], spans[node, 1]
        size = kept[node] = min(caps[2 * node + 1] - 1, degree) if score[node] >= LAST else degree
        if size < degree:
            _closest_first(pool, weights, first, degree, size)
        set_score(score, winner, node, np.inf)
        total = 1e-300
        for k in range(first, first + degree):
            total += weights[k]
        for k in range(first, first + degree):
            other = pool[k]
            start, count = spans[other, 0], spans[other, 1]
            if count + size > spans[other, 2]:
                room = spans[other, 2] = 2 * (count + size)
                pool, weights = grown(pool, end + room), grown(weights, end + room)
                for j in range(count):
                    pool[end + j], weights[end + j] = pool[start + j], weights[start + j]
                start, spans[other, 0], end = end, end, end + room
            last = start + count - 1
            for j in range(start, last + 1):
                if pool[j] == node:
                    pool[j], weights[j] = pool[last], weights[last]
                slot[pool[j]] = j if j < last else slot[pool[j]]
            # Replace the star by the mesh that conducts the same.
            for j in range(first, first + size if k < first + size else first):
                if j != k:
                    if slot[pool[j]] < 0:
                        slot[pool[j]], pool[last], weights[last] = last, pool[j], 0.0
                        last += 1
                    weights[slot[pool[j]]] += weights[k] / total * weights[j]
            spans[other, 1] = last - start
            for j in range(start, last):
                slot[pool[j]] = -1
        for k in range(first, first + degree):
            _refresh(pool[k], spans, pool, caps, score, winner, slot)
    return pool[:end]


@helper
def _refresh(
    node: int, spans: Array, pool: Array, caps: Array, score: Array, winner: Array, slot: Array
) -> None:
    """The edges that eliminating a node would add, twice; ties go to the lower degree."""
    first, degree = spans[node, 0], spans[node, 1]
    if degree >= caps[2 * node]:
        set_score(score, winner, node, LAST + degree)
        return
    missing = degree * (degree - 1)
    for k in range(first, first + degree):
        slot[pool[k]] = k
    for k in range(first, first + degree):
        for j in range(spans[pool[k], 0], spans[pool[k], 0] + spans[pool[k], 1]):
            missing -= slot[pool[j]] >= 0
    for k in range(first, first + degree):
        slot[pool[k]] = -1
    set_score(score, winner, node, missing + degree / 1024)


@helper
def _closest_first(pool: Array, weights: Array, first: int, degree: int, size: int) -> None:
    for k in range(first, first + size):
        for j in range(k + 1, first + degree):
            if weights[j] > weights[k] or (weights[j] == weights[k] and pool[j] < pool[k]):
                pool[j], pool[k], weights[j], weights[k] = pool[k], pool[j], weights[k], weights[j]


def _gathered(eliminated: dict[int, list[int]], merge: bool, smallest: int) -> list[set[int]]:
    """From each node's neighbours at its turn, the cliques, parents first."""
    turn = {node: k for k, node in enumerate(eliminated)}
    cliques: list[set[int]] = []
    home: dict[int, int] = {}
    youngest: dict[int | None, int] = {}  # child of each clique
    for node, neighbours in reversed(eliminated.items()):
        parent = home[min(neighbours, key=turn.__getitem__)] if neighbours else None
        if (
            parent is not None
            and (
                (size := len(cliques[parent])) < smallest or _absorbs(size, len(neighbours), merge)
            )
            and cliques[parent].issuperset(neighbours)
        ):
            home[node] = parent
        elif parent in youngest and len(cliques[youngest[parent]].union(neighbours)) < smallest:
            home[node] = youngest[parent]
        else:
            home[node] = youngest[parent] = len(cliques)
            cliques.append(set())
        cliques[home[node]].update(neighbours, (node,))
    return cliques


def _absorbs(parent: int, shared: int, merge: bool) -> bool:
    # Work goes with the sixth power of a clique's size, and links weigh as much as cliques.
    return parent == shared or (merge and (parent + 1) ** 6 <= parent**6 + 4 * (shared + 1) ** 6)
