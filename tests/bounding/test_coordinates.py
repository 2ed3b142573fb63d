from dataclasses import replace

import numpy as np
import pytest
from random_grids import random_feasible

from minsparse.algebra.frame import WIDE
from minsparse.algebra.lists import Lists
from minsparse.cases import load_case
from minsparse.grid.network import OperatingPoint
from minsparse.relaxation.sets import Sets
from minsparse.sparsity.coordinates import GridCoordinates
from minsparse.sparsity.formulation import Formulation, Recipe
from minsparse.sparsity.patterns import minimal_sets, uniform_layout


@pytest.mark.parametrize("phase", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_bus_couplers_leave_no_second_order_coordinate_a_wide_range(seed, phase):
    network, point = random_feasible(seed, 30)
    branches = network.branches
    couples = np.random.default_rng(seed).random(len(branches.row)) < 0.7
    impedance = np.where(couples, 1e-4j, branches.impedance)
    branches = replace(branches, impedance=impedance, rate=np.where(couples, 1000, branches.rate))
    level = replace(point, voltage=1 + 1e-5 * point.voltage)
    formulation = Formulation.of(replace(network, branches=branches), Recipe(phase, 8, 0))
    layout = uniform_layout(formulation, minimal_sets(formulation), 2)
    frames, problem = GridCoordinates(formulation, level)(layout.sets), formulation.problem
    assert max(own.symbol_reach(problem).max() for own in frames.batches(problem.kinds)) <= WIDE


def test_a_zero_current_and_a_coupler_next_to_it_both_get_their_coordinate():
    network = load_case("case793_goc").network
    formulation = Formulation.of(network, Recipe(True, 12, 0, tuned=True))
    # Bus 177 is idle, between 175 and 182, and a coupler joins 182 to 183.
    own = Sets.at_order(formulation.variables_of(Lists.of([[175, 177, 182, 183]])), 2)
    flat = OperatingPoint(np.ones(network.bus_count, complex), network.generators.pmin + 0j)
    (batch,) = GridCoordinates(formulation, flat)(own).batches(formulation.problem.kinds)
    rows = [
        set(formulation.bus_of[batch.variables[0, row != 0]]) for row in batch.matrices[0, :, 1:]
    ]
    assert {175, 177, 182} in rows
    assert {182, 183} in rows
