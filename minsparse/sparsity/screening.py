"""Which branch limits a relaxation states. Most are far from binding, and only cost time."""

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.grid.network import Floats
from minsparse.model.drops import angle_swings
from minsparse.sparsity.formulation import Formulation

NEARLY_FULL = 0.8  # of a rate
CURRENTS, POWERS = ("current_rating", "current_cut"), ("rating", "rating_disc")
ANGLES = ("angle_min", "angle_max", "angle_chord", "angle_cut_low", "angle_cut_high")


def all_limits(formulation: Formulation) -> Array:
    return formulation.rows(*CURRENTS, *POWERS, *ANGLES)[0]


def nearly_full(formulation: Formulation, loads: Floats) -> frozenset[int]:
    """The branches whose load, in the unit of their rate, is near it."""
    return frozenset(
        np.flatnonzero(loads > NEARLY_FULL * formulation.network.branches.rate).tolist()
    )


def needed_limits(formulation: Formulation, watched: Array, raised: Array) -> Array:
    """All of a `watched` branch's rate, and of another's only the current at one end.

    That current keeps the power within a few percent of the rate, and mostly the angle in its arc.
    At a `raised` bus, higher moments could break a rate that the mean flow keeps.
    """
    network = formulation.network
    branches, (low, high) = network.branches, formulation.region.arcs.T
    lowest = np.maximum(network.buses.vmin[branches.source], 1e-9)
    swing = angle_swings(network, branches.rate * np.abs(branches.impedance) / lowest)
    angle_may_bind = (branches.shift - swing < low) | (branches.shift + swing > high)
    currents = formulation.by_element(2 * len(low), *CURRENTS).reshape(-1, 2)
    stated = currents >= 0
    whole = watched | ~stated.any(axis=1) | raised[branches.source] | raised[branches.target]
    stated[:, 1] &= watched | ~stated[:, 0]
    (powers, ends), (angles, angled) = formulation.rows(*POWERS), formulation.rows(*ANGLES)
    return np.concatenate(
        [currents[stated], powers[whole[ends // 2]], angles[angle_may_bind[angled]]]
    )
