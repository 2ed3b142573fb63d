"""Where the local solver starts."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from minsparse.cases.islands import islands
from minsparse.grid.arrays import sum_by
from minsparse.grid.network import Complexes, Floats, Ints, Network, OperatingPoint
from minsparse.local.settings import DEFAULTS

_TURN = 2 * np.pi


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

    def held(self, network: Network) -> Floats:
        """The held angles, moved likewise."""
        return _held(network, self.angle)


def rough_point(network: Network) -> OperatingPoint:
    """A DC power flow with the load shared among the generators. It is not feasible."""
    _, loaded, *_ = starts(network, None)
    return loaded.point


def starts(network: Network, hint: OperatingPoint | None) -> Iterator[Start]:
    """The hint, the grid without flows, a DC power flow, then the file's voltages."""
    buses, island = network.buses, islands(network.bus_count, network.branches)
    reference = buses.references[np.argsort(island[buses.references])][island]

    def polar(voltage: Complexes) -> tuple[Floats, Floats]:
        return np.abs(voltage), np.angle(voltage) - np.angle(voltage[reference])

    if hint is not None and np.isfinite(hint.voltage).all() and np.isfinite(hint.power).all():
        yield Start(*polar(hint.voltage), hint.power, warm=True)
    power, injection = _dispatch(network, island)
    magnitude, idle = _magnitudes(network), _idle_angles(network)
    yield Start(magnitude, _holding(network, idle), power)
    yield Start(magnitude, _holding(network, idle + _dc_angles(network, injection)), power)
    if (buses.start != 1).any():
        yield Start(*polar(buses.start), power)


def _whole_turns(angle: Floats) -> Floats:
    return np.asarray(_TURN * np.round(angle / _TURN))


def _across(network: Network, angle: Floats) -> Floats:
    return angle[network.branches.source] - angle[network.branches.target]


def _spread(
    network: Network, ground: Floats, driven: Any, at_source: Floats | Complexes | float = 1.0
) -> Any:
    """The potentials of the buses, with a conductance of 1/|z| in each branch and `ground`.

    `at_source` multiplies the potential at each branch's source, as a transformer does.
    """
    branches, buses = network.branches, np.arange(network.bus_count)
    source, target, weight = branches.source, branches.target, 1 / abs(branches.impedance)
    mutual = -weight * at_source
    entries = [weight * np.abs(at_source) ** 2, weight, mutual.conj(), mutual, ground]
    rows, columns = [source, target, source, target, buses], [source, target, target, source, buses]
    places = np.concatenate(rows), np.concatenate(columns)
    return spsolve(sparse.csc_array((np.concatenate(entries), places)), driven)


def _held(network: Network, angle: Floats) -> Floats:
    bus, _, wanted = np.reshape(network.held_angles, (-1, 3)).T
    return wanted + _whole_turns(angle[bus.astype(int)] - wanted)


def _holding(network: Network, angle: Floats) -> Floats:
    """Bent smoothly to pass through the held angles."""
    if not network.held_angles:
        return angle
    held, ground = [own.bus for own in network.held_angles], _at_references(network)
    ground[held], wanted = 1.0, np.zeros(len(angle))
    wanted[held] = _held(network, angle) - angle[held]
    ground *= 1e6 / abs(network.branches.impedance).min()
    return np.asarray(angle + _spread(network, ground, ground * wanted))


def _at_references(network: Network) -> Floats:
    return np.bincount(network.buses.references, minlength=network.bus_count).astype(float)


def _idle_angles(network: Network) -> Floats:
    """The angles of the grid without load, which its phase shifters set."""
    branches, ground = network.branches, _at_references(network)
    if not branches.shift.any():
        return np.zeros(network.bus_count)
    # Phasors know no whole turns, so they tell which turn of each shift closes the meshes.
    angle = np.angle(_spread(network, ground, ground + 0j, np.exp(-1j * branches.shift)))
    shift = branches.shift + _whole_turns(_across(network, angle) - branches.shift)
    flow, count = shift / abs(branches.impedance), network.bus_count
    driven = sum_by(branches.source, flow, count) - sum_by(branches.target, flow, count)
    return np.asarray(_spread(network, ground, driven))


def _dc_angles(network: Network, injection: Floats) -> Floats:
    """What the injections add to the angles, scaled down if a branch could not carry them."""
    # Each island's injections sum to zero, so nothing flows to ground through its reference.
    angle, widest = _spread(network, _at_references(network), injection), DEFAULTS.widest_start
    return np.asarray(angle * widest / abs(_across(network, angle)).max(initial=widest))


def _magnitudes(network: Network) -> Floats:
    """Near the middle of their limits, yet driving little current through small impedances."""
    low, high = network.buses.vmin, network.buses.vmax
    usual = np.clip([[0.9], [1.1]], low, high)
    pull = 1 / np.maximum(usual[1] - usual[0], 1e-3) ** 2
    smooth = _spread(network, pull, pull * usual.mean(axis=0), 1 / network.branches.ratio)
    return np.asarray(np.clip(smooth, low, high))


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
