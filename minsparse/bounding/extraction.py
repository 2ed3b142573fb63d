"""What a relaxation's moments say about the grid: an operating point, and where none fits."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.polynomial.polynomial import polyval
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.sparse.linalg import spsolve

from minsparse.algebra.balls import Array
from minsparse.algebra.frame import Frames
from minsparse.algebra.lists import Lists
from minsparse.grid.network import Network, OperatingPoint
from minsparse.grid.power_flow import branch_flows
from minsparse.model.catalogue import Block
from minsparse.relaxation.assembly import Relaxation
from minsparse.relaxation.readout import low_moments
from minsparse.relaxation.sdp import Solution
from minsparse.sparsity.formulation import Formulation

RANK_ONE = 1e-5  # the largest ratio of second to first eigenvalue that counts as rank one


class SetMoments(NamedTuple):
    """Each set's moments, in its coordinates, without the relaxation that they came from."""

    frames: Frames
    values: list[Array]
    variables: list[Block]
    kinds: Array
    bus_of: Array  # by variable, as `kinds` is


@dataclass(frozen=True)
class Extraction:
    point: OperatingPoint  # a solution only if the moments have rank one
    rank_defect: float  # the largest ratio of second to first eigenvalue of a set's L(v v^H)
    branch_looseness: Array  # per unit: the flow that a rank-one matrix leaves unexplained
    bus_looseness: Array
    circulation: Array  # per unit: the flow on a branch that no angles at the buses explain
    cost_looseness: Array  # [generator, side]: the money that a spread of its power saves
    branch_loads: Array  # as `power_flow.branch_loads`
    active_flows: Array  # into each branch at its source
    cross: Array  # the mean of v_source * conj(v_target)
    moments: SetMoments

    @property
    def rank_one(self) -> bool:
        return self.rank_defect <= RANK_ONE


def extract(formulation: Formulation, relaxation: Relaxation, solution: Solution) -> Extraction:
    network = formulation.network
    branches = network.branches
    means, spreads = np.zeros((2, len(formulation.problem.kinds)))
    squares, cross = np.zeros(network.bus_count), np.zeros(len(branches.row), complex)
    tap, unexplained = branches.ratio * np.exp(1j * branches.shift), np.zeros(len(cross))
    leaving, defect = Lists.grouped(branches.source, np.arange(len(cross)), len(squares)), 0.0
    for batch, matrices in low_moments(relaxation, solution):
        means[batch.variables] = own = matrices[:, 1:, 0].real
        spreads[batch.variables] = matrices.diagonal(axis1=1, axis2=2)[:, 1:].real - own**2
        count = sum(batch.table.shape[:2])
        if not count:
            continue
        voltages = slice(1, count + 1)
        buses, products = _voltage_products(
            formulation, batch.variables[:, :count], matrices[:, voltages, voltages]
        )
        sets, i = np.nonzero(buses >= 0)
        squares[buses[sets, i]] = products[sets, i, i].real
        values, vectors = np.linalg.eigh(products)
        if values.shape[1] > 1:
            defect = (values[:, -2] / np.where(values[:, -1] > 0, values[:, -1], np.inf)).max(
                initial=defect
            )
        first = vectors[:, :, -1]
        rest = products - values[:, -1, None, None] * first[:, :, None] * first[:, None, :].conj()
        found = leaving.select(buses[sets, i])
        held, j = np.nonzero(buses[sets[found.owners]] == branches.target[found.items, None])
        own, sets, i = found.items[held], sets[found.owners[held]], i[found.owners[held]]
        cross[own], between = products[sets, i, j], rest[sets, i, j] / tap[own]
        ends = abs(rest[sets, i, i] / abs(tap[own]) ** 2 - between) + abs(
            rest[sets, j, j] - between
        )
        np.maximum.at(unexplained, own, ends / 2)
    unexplained /= np.abs(branches.impedance)
    ends = np.append(branches.source, branches.target)
    at_buses = np.bincount(ends, np.tile(unexplained, 2), network.bus_count)
    angles, twists = _angles(network, cross)
    voltage = np.sqrt(squares.clip(0)) * np.exp(1j * angles)
    flows = _flows(network, squares, cross)
    loads = np.abs(flows)
    if network.limits_current:
        loads /= np.abs(voltage[[branches.source, branches.target]]).clip(1e-6)
    return Extraction(
        point=OperatingPoint(voltage, _powers(formulation, means, voltage)),
        rank_defect=float(defect),
        branch_looseness=unexplained,
        bus_looseness=at_buses,
        circulation=np.abs(twists / branches.impedance),
        cost_looseness=_cost_looseness(formulation, means, np.sqrt(spreads.clip(0))),
        branch_loads=loads.max(axis=0),
        active_flows=flows[0].real,
        cross=cross,
        moments=SetMoments(
            relaxation.frames,
            solution.moments,
            formulation.catalogue.variables,
            formulation.problem.kinds,
            formulation.bus_of,
        ),
    )


def _cost_looseness(formulation: Formulation, means: Array, deviations: Array) -> Array:
    outputs, own = formulation.region.outputs, formulation.variables.output
    curved = (outputs.degrees > 1) & (own >= 0)
    mean, step, saved = means[own[curved]], deviations[own[curved]], np.zeros(len(own))
    costs = polyval([mean, mean - step, mean + step], outputs.coefficients[curved].T, tensor=False)
    saved[curved] = np.maximum(costs[0] - (costs[1] + costs[2]) / 2, 0)
    return saved.reshape(-1, 2)


def _flows(network: Network, squares: Array, cross: Array) -> Array:
    """The mean power that enters each branch, at [source or target, branch]."""
    branches = network.branches
    between = cross / (branches.ratio * np.exp(1j * branches.shift))
    ends = np.array([squares[branches.source] / branches.ratio**2, squares[branches.target]])
    series = (ends - np.array([between, between.conj()])) / branches.impedance.conj()
    return np.asarray(series + ends * branches.shunts.conj())


def _voltage_products(
    formulation: Formulation, variables: Array, matrices: Array
) -> tuple[Array, Array]:
    """For each set, its buses, filled up with -1, and L(v v^H)."""
    buses = formulation.bus_of[variables]
    if formulation.recipe.phase:
        return buses, matrices
    is_first = formulation.variables.real_part[buses] == variables
    places, (sets, columns) = is_first.cumsum(axis=1) - 1, np.indices(buses.shape)
    voltages = np.zeros((len(buses), places.max() + 1, buses.shape[1]), complex)
    voltages[sets, places, columns] = np.where(is_first, 1, 1j)
    listed = np.full(voltages.shape[:2], -1)
    listed[sets, places] = buses
    return listed, voltages @ matrices @ voltages.conj().swapaxes(1, 2)


def _angles(network: Network, cross: Array) -> tuple[Array, Array]:
    """The buses' angles that fit the branches' best, and what is left on each branch."""
    branches, count = network.branches, network.bus_count
    source, target, weights = branches.source, branches.target, 1 / abs(branches.impedance)
    angles, held = _tree_angles(network, cross), network.buses.references
    twists = np.angle(cross * np.exp(-1j * (angles[source] - angles[target])))
    rows, columns = (
        np.r_[source, target, source, target, held],
        np.r_[source, target, target, source, held],
    )
    values = np.r_[weights, weights, -weights, -weights, np.ones(len(held))]
    pull = np.bincount(source, weights * twists, count) - np.bincount(
        target, weights * twists, count
    )
    laplacian = sp.csc_array((values, (rows, columns)), (count, count))
    change = spsolve(laplacian, pull.astype(float), permc_spec="MMD_AT_PLUS_A")
    return angles + change, twists - (change[source] - change[target])


def _tree_angles(network: Network, cross: Array) -> Array:
    """Sum the branches' angles along the stiffest spanning tree."""
    branches, count = network.branches, network.bus_count
    low, high = np.sort([branches.source, branches.target], axis=0)
    stiffest = np.argsort(abs(branches.impedance))
    keys, first = np.unique((low * count + high)[stiffest], return_index=True)
    own = stiffest[first]
    ends = low[own].astype(np.int32), high[own].astype(np.int32)
    tree = minimum_spanning_tree(sp.csr_array((abs(branches.impedance[own]), ends), (count, count)))
    angles = [0.0] * count
    for reference in network.buses.references:
        order, parents = breadth_first_order(tree, reference, directed=False)
        buses, parents = order[1:].astype(np.int64), parents[order[1:]].astype(np.int64)
        used = own[
            keys.searchsorted(np.minimum(buses, parents) * count + np.maximum(buses, parents))
        ]
        rises = np.angle(cross[used]) * np.where(branches.source[used] == buses, 1, -1)
        for bus, parent, rise in zip(buses.tolist(), parents.tolist(), rises.tolist(), strict=True):
            angles[bus] = angles[parent] + rise
    return np.array(angles)


def _powers(formulation: Formulation, means: Array, voltage: Array) -> Array:
    network, variables = formulation.network, formulation.variables
    demand = network.buses.load + network.buses.shunt.conj() * np.abs(voltage) ** 2
    ends = (network.branches.source, network.branches.target)
    for buses, flows in zip(ends, branch_flows(network, voltage), strict=True):
        np.add.at(demand, buses, flows)
    given = demand[network.generators.bus].view(float)  # right for outputs without variables
    outputs = np.where(variables.is_fixed, formulation.region.ranges[:, 0], means[variables.output])
    return np.where(variables.is_substituted, given, outputs).view(complex)
