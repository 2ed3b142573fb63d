"""Where to draw each bus. Case files have no geography, so the wiring decides."""

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from minsparse.grid.network import Floats, Ints, Network

MOST_EXACT = 400  # buses; Kamada and Kawai's layout takes quadratic time
PIVOTS = 60
SWEEPS = 60


def positions(network: Network) -> Floats:
    """A point for each bus, such that distances resemble numbers of branches."""
    count, branches = network.bus_count, network.branches
    if count < 3:
        return np.column_stack([np.arange(count), np.zeros(count)])
    ends = np.r_[branches.source, branches.target], np.r_[branches.target, branches.source]
    wiring = sparse.csr_array((np.ones(len(ends[0])), np.array(ends, np.int32)), (count, count))
    exact = count <= MOST_EXACT
    pivots = np.linspace(0, count - 1, count if exact else PIVOTS).astype(int)
    hops = shortest_path(wiring, unweighted=True, indices=pivots)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1  # between islands
    # Brandes and Pich's pivot scaling: the leading axes of the centred squared distances.
    squares = hops**2 - (hops**2).mean(axis=0)
    _, weights, axes = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), False)
    places: Floats = nx.rescale_layout(axes[:2].T * np.sqrt(weights[:2]))
    places += np.random.default_rng(0).normal(0, 0.01, places.shape)  # parts twin buses
    if not exact:
        return np.asarray(nx.rescale_layout(_unfolded(places, wiring, pivots, hops)))
    distances = {bus: dict(enumerate(row)) for bus, row in enumerate(hops)}
    layout = nx.kamada_kawai_layout(nx.empty_graph(count), distances, dict(enumerate(places)))
    return np.array([layout[bus] for bus in range(count)])


def _unfolded(places: Floats, wiring: sparse.csr_array, pivots: Ints, hops: Floats) -> Floats:
    """Stress majorisation on near pairs and pivots, as scaling folds each feeder onto a point."""
    count, adjacent = len(places), wiring.astype(bool)
    near = (adjacent @ adjacent + adjacent).tocoo()
    bus = np.r_[near.row, np.tile(np.arange(count), len(pivots))]
    other = np.r_[near.col, np.repeat(pivots, count)]
    length = np.r_[2.0 - adjacent[near.row, near.col], hops.ravel()] * (bus != other)
    share = np.r_[np.ones(near.nnz), np.full(hops.size, count / len(pivots) / 4)]
    weight = np.divide(share, length**2, out=np.zeros(len(bus)), where=length > 0)
    at, total = places @ [1, 1j] * hops.max() / 2, np.bincount(bus, weight)
    for _ in range(SWEEPS):
        apart = at[bus] - at[other]
        wanted = weight * (at[other] + length * apart / (abs(apart) + 1e-12))
        at = (np.bincount(bus, wanted.real) + 1j * np.bincount(bus, wanted.imag)) / total
    return np.column_stack([at.real, at.imag])
