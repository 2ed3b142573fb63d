"""Where the local solver starts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from minsparse.grid.network import Complexes, Floats, Network, OperatingPoint


@dataclass(frozen=True)
class Start:
    magnitude: Floats
    angle: Floats  # not wrapped: a large grid can span more than a turn
    power: Complexes
    warm: bool = False  # thought to be near an optimum


def starts(network: Network, hint: OperatingPoint | None) -> Iterator[Start]:
    """The hint, a DC power flow, a flat start, then the file's voltages."""
    if hint is not None and np.isfinite(hint.voltage).all() and np.isfinite(hint.power).all():
        yield Start(np.abs(hint.voltage), _unwrapped(network, hint.voltage), hint.power, warm=True)
    branches, ones = network.branches, np.ones(network.bus_count)
    power, injection = _dispatch(network)
    # Equal angles would drive huge flows through the phase shifters of tiny impedance.
    yield Start(
        ones, _angles(network, 1 / abs(branches.impedance), branches.shift, injection), power
    )
    yield Start(ones, np.zeros(network.bus_count), power)
    if (network.buses.start != 1).any():
        yield Start(np.abs(network.buses.start), _unwrapped(network, network.buses.start), power)


def _incidence(network: Network) -> sparse.csr_array:
    buses = sparse.eye_array(network.bus_count, format="csr")
    return buses[network.branches.source] - buses[network.branches.target]


def _unwrapped(network: Network, voltage: Complexes) -> Floats:
    """Angles with the same differences across branches, and zero at the references."""
    across = np.angle(voltage[network.branches.source] * np.conj(voltage[network.branches.target]))
    return _angles(network, np.ones(len(across)), across, np.zeros(network.bus_count))


def _angles(network: Network, weight: Floats, offset: Floats, injection: Floats) -> Floats:
    """The angles at which flows of weight * (difference - offset) carry the injections."""
    incidence = _incidence(network)
    # Each island's injections sum to zero, so nothing flows to ground through its reference.
    ground = np.bincount(network.buses.references, minlength=network.bus_count).astype(float)
    laplacian = incidence.T @ sparse.diags_array(weight) @ incidence + sparse.diags_array(ground)
    return spsolve(laplacian.tocsc(), injection + incidence.T @ (weight * offset))


def _dispatch(network: Network) -> tuple[Complexes, Floats]:
    """Generator powers that share each island's load by range, and balanced bus injections."""
    generators, load = network.generators, network.buses.load.real
    incidence = _incidence(network)
    count, island = connected_components(incidence.T @ incidence, directed=False)
    home = island[generators.bus]
    plenty = 1 + np.abs(load).sum()  # stands in for an infinite limit
    low, high = np.clip([[-plenty], [plenty]], generators.pmin, generators.pmax)
    needed = np.bincount(island, load, count) - np.bincount(home, low, count)
    share = needed / np.maximum(np.bincount(home, high - low, count), 1e-9)
    active = low + np.clip(share, 0, 1)[home] * (high - low)
    injection = np.bincount(generators.bus, active, network.bus_count) - load
    injection -= (np.bincount(island, injection) / np.bincount(island))[island]
    return active + 1j * np.clip(0.0, generators.qmin, generators.qmax), injection
