"""Which branch limits a relaxation states. Most are far from binding, and only cost time."""

import numpy as np

from minsparse.grid.network import Floats
from minsparse.model.drops import angle_swings
from minsparse.model.formulation import Formulation

NEARLY_FULL = 0.8  # of a rate


def all_limits(formulation: Formulation) -> list[int]:
    return [c for own in formulation.branches for c in (*own.current, *own.power, *own.angle)]


def nearly_full(formulation: Formulation, loads: Floats) -> frozenset[int]:
    """The branches whose load, in the unit of their rate, is near it."""
    return frozenset(
        np.flatnonzero(loads > NEARLY_FULL * formulation.network.branches.rate).tolist()
    )


def needed_limits(formulation: Formulation, watched: frozenset[int]) -> list[int]:
    """All of a watched branch's rate, and of another's only the current at one end.

    That current keeps the power within a few percent of the rate, and mostly the angle in its arc.
    """
    network = formulation.network
    branches, (low, high) = network.branches, network.branches.arcs
    lowest = np.maximum(network.buses.vmin[branches.source], 1e-9)
    swing = angle_swings(network, branches.rate * np.abs(branches.impedance) / lowest)
    angle_may_bind = (branches.shift - swing < low) | (branches.shift + swing > high)
    limits = []
    for branch, (own, angle) in enumerate(zip(formulation.branches, angle_may_bind, strict=True)):
        whole = branch in watched or not own.current
        limits += own.current + own.power if whole else own.current[:1]
        limits += own.angle if angle else []
    return limits
