"""Electrical distances between near buses, and short spanning trees of sets of buses."""

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.lists import Lists
from minsparse.compiled import kernel

FAR = 0.3  # the distance of buses that are not near
NEAREST = 40  # buses past this many count as far


class Distances:
    """Along the shortest path, given each bus's neighbours and the `lengths` of the way to them."""

    def __init__(self, neighbours: Lists, lengths: Array) -> None:
        count = len(neighbours)
        self._graph = neighbours.starts, neighbours.items, lengths
        self._near = np.full((count, NEAREST), -1), np.empty((count, NEAREST))
        _find_nearest(*self._graph, *self._near, np.full(count, FAR), np.empty(count, np.int64))

    def trees(self, sets: Lists, ranks: Array) -> tuple[Lists, Array, Array]:
        """Each set's buses, parents first; the place of each one's parent; and their distance.

        A root is its own parent, at 1. It has the least rank, and then the most neighbours there.
        """
        buses, size = sets.items.copy(), int(sets.lengths.max(initial=0))
        parents, lengths = np.arange(len(buses)), np.ones(len(buses))
        scratch = np.full(len(ranks), -1), np.empty((size, size))
        _grow(sets.starts, buses, parents, lengths, ranks, *self._graph, *self._near, *scratch)
        return Lists(sets.starts, buses), parents, lengths


@kernel(allocates=False)
def _find_nearest(
    starts: Array, far: Array, lengths: Array, near: Array, found: Array, best: Array, met: Array
) -> None:
    """Dijkstra's method from each bus. `met` has the settled buses, and then the open ones."""
    for bus in range(len(near)):
        met[0], best[bus], count = bus, 0.0, 1
        for done in range(NEAREST):
            if done == count:
                break
            closest = done
            for k in range(done + 1, count):
                if best[met[k]] < best[met[closest]]:
                    closest = k
            own = met[closest]
            met[closest], met[done] = met[done], own
            near[bus, done], found[bus, done] = own, best[own]
            for k in range(starts[own], starts[own + 1]):
                if best[own] + lengths[k] < best[far[k]]:
                    if best[far[k]] == FAR:
                        met[count], count = far[k], count + 1
                    best[far[k]] = best[own] + lengths[k]
        for k in range(count):
            best[met[k]] = FAR


@kernel(allocates=False)
def _grow(
    set_starts: Array,
    buses: Array,
    parents: Array,
    scales: Array,
    ranks: Array,
    starts: Array,
    far: Array,
    lengths: Array,
    near: Array,
    found: Array,
    slot: Array,
    apart: Array,
) -> None:
    """Prim's method. The buses from `done` on are open, each with its best parent so far."""
    for which in range(len(set_starts) - 1):
        first, last = set_starts[which], set_starts[which + 1]
        for k in range(first, last):
            slot[buses[k]] = k - first
            for j in range(last - first):
                apart[k - first, j] = FAR
        chosen, least = first, np.inf
        for k in range(first, last):
            bus, rank, own = buses[k], 1e9 * ranks[buses[k]], k - first
            for j in range(starts[bus], starts[bus + 1]):
                if slot[far[j]] >= 0:
                    rank -= 1
                    apart[own, slot[far[j]]] = min(apart[own, slot[far[j]]], lengths[j])
            for j in range(NEAREST):
                if near[bus, j] >= 0 and slot[near[bus, j]] >= 0:
                    apart[own, slot[near[bus, j]]] = found[bus, j]
            if rank < least:
                chosen, least = k, rank
        for done in range(first, last):
            buses[done], buses[chosen] = buses[chosen], buses[done]
            if done > first:
                parents[done], parents[chosen] = parents[chosen], parents[done]
                scales[done], scales[chosen] = scales[chosen], scales[done]
            own, chosen = slot[buses[done]], done + 1
            for k in range(done + 1, last):
                distance = min(apart[own, slot[buses[k]]], apart[slot[buses[k]], own])
                # Staying on the root keeps rows sparse, so leave it only for a clear gain.
                if done == first or distance < scales[k] / 2:
                    parents[k], scales[k] = done, distance
                if scales[k] < scales[chosen]:
                    chosen = k
        for k in range(first, last):
            slot[buses[k]] = -1
