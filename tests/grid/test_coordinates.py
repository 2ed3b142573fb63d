from dataclasses import replace

import numpy as np
import pytest
from random_grids import random_feasible

from minsparse.algebra.frame import WIDE
from minsparse.grid.coordinates import GridCoordinates
from minsparse.grid.formulation import Formulation, Recipe
from minsparse.grid.patterns import minimal_sets, uniform_layout


@pytest.mark.parametrize("phase", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_bus_couplers_leave_no_second_order_coordinate_a_wide_range(seed, phase):
    network, point = random_feasible(seed, 30)
    branches = network.branches
    couples = np.random.default_rng(seed).random(len(branches.row)) < 0.7
    impedance = np.where(couples, 1e-4j, branches.impedance)
    branches = replace(branches, impedance=impedance, rate=np.where(couples, 1000, branches.rate))
    level = replace(point, voltage=1 + 1e-5 * point.voltage)
    formulation = Formulation(replace(network, branches=branches), Recipe(phase, 8, 0))
    layout = uniform_layout(formulation, minimal_sets(formulation), 2)
    frame = GridCoordinates(formulation, level).for_layout(layout)
    reaches = [frame(own.variables).symbol_reach(formulation.problem) for own in layout.sets]
    assert max(map(max, reaches)) <= WIDE
