"""The connected parts of a grid, and one reference bus for each."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from minsparse.cases.fields import Mask
from minsparse.cases.notes import listed
from minsparse.grid.network import Branches, Generators, Ints


def choose_references(
    number: Ints, marked: Mask, loaded: Mask, branches: Branches, generators: Generators
) -> tuple[Ints, list[str]]:
    """Each island's first bus marked as a reference, or else that of its largest generator."""
    size = len(number)
    edges = (np.ones(len(branches.row)), (branches.source, branches.target))
    count, island = connected_components(coo_array(edges, shape=(size, size)), directed=False)
    capacity = np.full(size, -np.inf)
    np.maximum.at(capacity, generators.bus, generators.pmax)
    ranked = np.lexsort((np.where(marked, 0.0, -capacity), ~marked, island))
    references = np.sort(ranked[np.searchsorted(island[ranked], np.arange(count))])

    chosen = np.isin(np.arange(size), references)
    supplied = np.isin(island, island[generators.bus])
    notes = [f"The grid has {count} islands, each with one reference bus."] if count > 1 else []
    for buses, message in (
        (chosen & ~marked, "Made the reference of an island that had none"),
        (marked & ~chosen, "Not used as a reference, since the island already has one"),
        (marked & chosen & np.isneginf(capacity), "Reference without a generator in service"),
        (loaded & ~supplied, "Load on an island without a generator"),
    ):
        notes += listed(message, "bus", number[buses])
    return references, notes
