"""The smallest grid that makes a solve pass through every compiled kernel."""

import numpy as np

from minsparse.grid.network import Branches, Buses, Cost, Generators, Network


def toy_network() -> Network:
    """A generator, a junction and a load, in a line. A short branch has its range narrowed."""
    one, two, three = np.ones(1), np.ones(2), np.ones(3)
    first, lines, load = np.zeros(1, np.int64), np.arange(2), np.array([0, 0, 0.5 + 0j])
    impedance = np.array([0.1j, 1e-4j])
    return Network(
        "toy",
        100.0,
        Buses(np.arange(3), load, 0 * load, 0.9 * three, 1.1 * three, first, three.astype(complex)),
        Branches(lines, lines, lines + 1, impedance, 0 * two, two, 0 * two, two, -two, two),
        Generators(first, first, 0 * one, one, -one, one, (Cost((0.0, 1.0)),), (Cost(),)),
    )
