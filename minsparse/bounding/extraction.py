"""What a relaxation's moments say about the grid: an operating point, and where none fits."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.sparse.linalg import spsolve

from minsparse.algebra.balls import Array
from minsparse.grid.network import Network, OperatingPoint
from minsparse.grid.power_flow import branch_flows
from minsparse.model.formulation import Formulation
from minsparse.relaxation.assembly import Relaxation
from minsparse.relaxation.readout import low_moments
from minsparse.relaxation.sdp import Solution

RANK_ONE = 1e-5  # the largest ratio of second to first eigenvalue that counts as rank one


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

    @property
    def rank_one(self) -> bool:
        return self.rank_defect <= RANK_ONE


def extract(formulation: Formulation, relaxation: Relaxation, solution: Solution) -> Extraction:
    network = formulation.network
    branches = network.branches
    source, target = branches.source.tolist(), branches.target.tolist()
    leaving: list[list[int]] = [[] for _ in range(network.bus_count)]
    for branch, bus in enumerate(source):
        leaving[bus].append(branch)
    means, squares = np.zeros(len(formulation.problem.kinds)), np.zeros(network.bus_count)
    spreads = np.zeros(len(means))
    cross, unexplained = np.zeros(len(source), complex), np.zeros(len(source))
    tap, defect = (branches.ratio * np.exp(1j * branches.shift)).tolist(), 0.0
    for local, moments in zip(relaxation.locals, solution.moments, strict=True):
        variables, matrix = local.frame.variables, low_moments(local, moments)
        means[variables] = matrix[1:, 0].real
        spreads[variables] = matrix.diagonal()[1:].real - means[variables] ** 2
        place, products = _voltage_products(formulation, variables.tolist(), matrix[1:, 1:])
        if not place:
            continue
        squares[list(place)] = products.diagonal().real
        values, vectors = np.linalg.eigh(products)
        defect = (
            max(defect, values[-2] / values[-1]) if len(place) > 1 and values[-1] > 0 else defect
        )
        rest = products - values[-1] * np.outer(vectors[:, -1], vectors[:, -1].conj())
        for bus, i in place.items():
            for branch in leaving[bus]:
                if (j := place.get(target[branch])) is not None:
                    cross[branch], between = products[i, j], rest[i, j] / tap[branch]
                    ends = abs(rest[i, i] / abs(tap[branch]) ** 2 - between)
                    ends += abs(rest[j, j] - between)
                    unexplained[branch] = max(unexplained[branch], ends / 2)
    unexplained /= np.abs(branches.impedance)
    at_buses = np.bincount(source + target, np.tile(unexplained, 2), network.bus_count)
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
    )


def _cost_looseness(formulation: Formulation, means: Array, deviations: Array) -> Array:
    generators = formulation.network.generators
    saved = np.zeros((len(generators.bus), 2))
    for generator, quantities in formulation.powers.items():
        costs = generators.active_cost[generator], generators.reactive_cost[generator]
        for side, (cost, own) in enumerate(zip(costs, quantities, strict=True)):
            for variable in own.variables if len(cost.coefficients) > 2 else ():
                mean, step = means[variable], deviations[variable]
                saved[generator, side] = max(
                    cost(mean) - (cost(mean - step) + cost(mean + step)) / 2, 0
                )
    return saved


def _flows(network: Network, squares: Array, cross: Array) -> Array:
    """The mean power that enters each branch, at [source or target, branch]."""
    branches = network.branches
    between = cross / (branches.ratio * np.exp(1j * branches.shift))
    ends = np.array([squares[branches.source] / branches.ratio**2, squares[branches.target]])
    series = (ends - np.array([between, between.conj()])) / branches.impedance.conj()
    return np.asarray(series + ends * branches.shunts.conj())


def _voltage_products(
    formulation: Formulation, variables: list[int], matrix: Array
) -> tuple[dict[int, int], Array]:
    """Each bus's place in the set, and L(v v^H)."""
    place = {bus: k for k, bus in enumerate(formulation.buses_in(variables))}
    voltages = np.zeros((len(place), len(variables)), dtype=complex)
    for column, variable in enumerate(variables):
        if (bus := formulation.bus_of.get(variable)) is not None:
            is_first = variable == formulation.voltage_variables[bus][0]
            voltages[place[bus], column] = 1 if is_first else 1j
    return place, voltages @ matrix @ voltages.conj().T


def _angles(network: Network, cross: Array) -> tuple[Array, Array]:
    """The buses' angles that fit the branches' best, and what is left on each branch."""
    branches, count = network.branches, network.bus_count
    angles, buses = _tree_angles(network, cross), sp.eye_array(count, format="csr")
    incidence, weights = (
        buses[branches.source] - buses[branches.target],
        1 / abs(branches.impedance),
    )
    twists = np.angle(cross * np.exp(-1j * (incidence @ angles)))
    ground = np.bincount(network.buses.references, minlength=count).astype(float)
    laplacian = incidence.T @ sp.diags_array(weights) @ incidence + sp.diags_array(ground)
    change = spsolve(laplacian.tocsc(), incidence.T @ (weights * twists))
    return angles + change, twists - incidence @ change


def _tree_angles(network: Network, cross: Array) -> Array:
    """Sum the branches' angles along the stiffest spanning tree."""
    branches, count = network.branches, network.bus_count
    drop, weight = {}, {}
    for branch in np.argsort(-np.abs(branches.impedance)):
        a, b = int(branches.source[branch]), int(branches.target[branch])
        drop[a, b], drop[b, a] = np.angle(cross[branch]), -np.angle(cross[branch])
        weight[min(a, b), max(a, b)] = abs(branches.impedance[branch])
    ends = np.array(list(weight), dtype=np.int32).reshape(-1, 2).T
    tree = minimum_spanning_tree(sp.csr_array((list(weight.values()), tuple(ends)), (count, count)))
    angles = np.zeros(count)
    for reference in network.buses.references:
        order, parents = breadth_first_order(tree, reference, directed=False)
        for bus in order[1:].tolist():
            angles[bus] = angles[parents[bus]] - drop[int(parents[bus]), bus]
    return angles


def _powers(formulation: Formulation, means: Array, voltage: Array) -> Array:
    network = formulation.network
    demand = network.buses.load + network.buses.shunt.conj() * np.abs(voltage) ** 2
    ends = (network.branches.source, network.branches.target)
    for buses, flows in zip(ends, branch_flows(network, voltage), strict=True):
        np.add.at(demand, buses, flows)
    powers = demand[network.generators.bus]  # right for generators without variables
    for generator, quantities in formulation.powers.items():
        p, q = (means[min(own.variables)] if own.variables else own.low for own in quantities)
        powers[generator] = complex(p, q)
    return np.asarray(powers)
