"""Where the local solver starts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from minsparse.grid.network import Complexes, Floats, Ints, Network, OperatingPoint

_TURN = 2 * np.pi
_WIDE_ANGLE = 0.7  # radians across a branch


@dataclass(frozen=True)
class Start:
    magnitude: Floats
    angle: Floats
    power: Complexes
    warm: bool = False  # thought to be near an optimum

    @property
    def point(self) -> OperatingPoint:
        return OperatingPoint(self.magnitude * np.exp(1j * self.angle), self.power)

    def arcs(self, network: Network) -> tuple[Floats, Floats]:
        """The limits on each difference of angles, moved by whole turns to lie nearest to it."""
        branches = network.branches
        low, high = branches.arcs
        limited = np.isfinite(low) & (branches.source != branches.target)
        middle = (np.where(limited, low, 0) + np.where(limited, high, 0)) / 2
        moved = _whole_turns(self.angle[branches.source] - self.angle[branches.target] - middle)
        return np.where(limited, low + moved, -np.inf), np.where(limited, high + moved, np.inf)


def rough_point(network: Network) -> OperatingPoint:
    """A DC power flow with the load shared among the generators. It is not feasible."""
    _, loaded, *_ = starts(network, None)
    return loaded.point


def starts(network: Network, hint: OperatingPoint | None) -> Iterator[Start]:
    """The hint, the grid without flows, a DC power flow, then the file's voltages."""
    buses, incidence = network.buses, _incidence(network)
    _, island = connected_components(incidence.T @ incidence, directed=False)
    reference = buses.references[np.argsort(island[buses.references])][island]

    def polar(voltage: Complexes) -> tuple[Floats, Floats]:
        return np.abs(voltage), np.angle(voltage) - np.angle(voltage[reference])

    if hint is not None and np.isfinite(hint.voltage).all() and np.isfinite(hint.power).all():
        yield Start(*polar(hint.voltage), hint.power, warm=True)
    power, injection = _dispatch(network, island)
    magnitude, idle = _magnitudes(network), _idle_angles(network)
    yield Start(magnitude, idle, power)
    yield Start(magnitude, idle + _dc_angles(network, injection), power)
    if (buses.start != 1).any():
        yield Start(*polar(buses.start), power)


def _whole_turns(angle: Floats) -> Floats:
    return np.asarray(_TURN * np.round(angle / _TURN))


def _incidence(network: Network, at_source: Floats | Complexes | float = 1.0) -> sparse.csr_array:
    branches = network.branches
    ones = np.ones(len(branches.source))
    rows = np.tile(np.arange(len(ones)), 2)
    return sparse.csr_array(
        (np.r_[at_source * ones, -ones], (rows, np.r_[branches.source, branches.target])),
        shape=(len(ones), network.bus_count),
    )


def _laplacian(network: Network, incidence: sparse.csr_array, ground: Floats) -> sparse.csc_array:
    weight = sparse.diags_array(1 / abs(network.branches.impedance))
    return (incidence.conj().T @ weight @ incidence + sparse.diags_array(ground)).tocsc()


def _at_references(network: Network) -> Floats:
    return np.bincount(network.buses.references, minlength=network.bus_count).astype(float)


def _idle_angles(network: Network) -> Floats:
    """The angles of the grid without load, which its phase shifters set."""
    branches, ground = network.branches, _at_references(network)
    if not branches.shift.any():
        return np.zeros(network.bus_count)
    # Phasors know no whole turns, so they tell which turn of each shift closes the meshes.
    turning, incidence = _incidence(network, np.exp(-1j * branches.shift)), _incidence(network)
    angle = np.angle(spsolve(_laplacian(network, turning, ground), ground + 0j))
    shift = branches.shift + _whole_turns(incidence @ angle - branches.shift)
    driven = incidence.T @ (shift / abs(branches.impedance))
    return spsolve(_laplacian(network, incidence, ground), driven)


def _dc_angles(network: Network, injection: Floats) -> Floats:
    """What the injections add to the angles, scaled down if a branch could not carry them."""
    incidence = _incidence(network)
    # Each island's injections sum to zero, so nothing flows to ground through its reference.
    angle = spsolve(_laplacian(network, incidence, _at_references(network)), injection)
    return np.asarray(angle * _WIDE_ANGLE / abs(incidence @ angle).max(initial=_WIDE_ANGLE))


def _magnitudes(network: Network) -> Floats:
    """Near the middle of their limits, yet driving little current through small impedances."""
    low, high = network.buses.vmin, network.buses.vmax
    usual = np.clip([[0.9], [1.1]], low, high)
    pull = 1 / np.maximum(usual[1] - usual[0], 1e-3) ** 2
    laplacian = _laplacian(network, _incidence(network, 1 / network.branches.ratio), pull)
    return np.asarray(np.clip(spsolve(laplacian, pull * usual.mean(axis=0)), low, high))


def _dispatch(network: Network, island: Ints) -> tuple[Complexes, Floats]:
    """Generator powers that share each island's load by range, and balanced bus injections."""
    generators, load = network.generators, network.buses.load.real
    count, home = island.max() + 1, island[generators.bus]
    plenty = 1 + np.abs(load).sum()  # stands in for an infinite limit
    low, high = np.clip([[-plenty], [plenty]], generators.pmin, generators.pmax)
    needed = np.bincount(island, load, count) - np.bincount(home, low, count)
    share = needed / np.maximum(np.bincount(home, high - low, count), 1e-9)
    active = low + np.clip(share, 0, 1)[home] * (high - low)
    injection = np.bincount(generators.bus, active, network.bus_count) - load
    injection -= (np.bincount(island, injection) / np.bincount(island))[island]
    return active + 1j * np.clip(0.0, generators.qmin, generators.qmax), injection
