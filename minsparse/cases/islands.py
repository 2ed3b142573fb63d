"""The connected parts of a grid, and one reference bus for each."""

import numpy as np

from minsparse.cases.fields import Mask
from minsparse.cases.notes import listed
from minsparse.grid.network import Branches, Generators, Ints


def islands(size: int, branches: Branches) -> Ints:
    """Each bus's island, numbered from 0. scipy.sparse.csgraph would double the time to import."""
    root = np.arange(size)
    while True:
        ends = np.sort(root[[branches.source, branches.target]], axis=0)
        if (ends[0] == ends[1]).all():
            return np.unique(root, return_inverse=True)[1]
        np.minimum.at(root, ends[1], ends[0])
        while (root != root[root]).any():
            root = root[root]


def choose_references(
    number: Ints, marked: Mask, loaded: Mask, branches: Branches, generators: Generators
) -> tuple[Ints, list[str]]:
    """For each bus, its island's first marked bus, or else that of its largest generator."""
    size = len(number)
    island = islands(size, branches)
    count = island.max() + 1
    capacity = np.full(size, -np.inf)
    np.maximum.at(capacity, generators.bus, generators.pmax)
    ranked = np.lexsort((np.where(marked, 0.0, -capacity), ~marked, island))
    references = ranked[np.searchsorted(island[ranked], np.arange(count))]

    chosen = np.isin(np.arange(size), references)
    supplied = np.isin(island, island[generators.bus])
    notes = [f"The grid has {count} islands, each with one reference bus."] if count > 1 else []
    for buses, message in (
        (chosen & ~marked, "Made the reference of an island that had none"),
        (marked & ~chosen, "Held at its angle VA, as a further reference of its island"),
        (marked & chosen & np.isneginf(capacity), "Reference without a generator in service"),
        (loaded & ~supplied, "Load on an island without a generator"),
    ):
        notes += listed(message, "bus", number[buses])
    return references[island], notes
