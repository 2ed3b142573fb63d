"""The sparsity patterns: which variable sets a relaxation of a grid has, and at which order."""

from collections.abc import Iterable, Mapping
from itertools import combinations

import networkx as nx
from networkx.algorithms.approximation import treewidth_min_fill_in

from minsparse.algebra.problem import COST, Sense
from minsparse.grid.formulation import Formulation
from minsparse.grid.splitting import Lifting
from minsparse.relaxation.chordal import chordal_cliques
from minsparse.relaxation.layout import (
    Holders,
    Layout,
    Variables,
    VariableSet,
    lay_out,
    without_subsets,
)

Liftings = Mapping[int, Lifting]  # by bus; a bus without one has its balance read across sets


def capped_liftings(formulation: Formulation) -> Liftings:
    return {bus: model.capped for bus, model in enumerate(formulation.buses)}


def minimal_sets(formulation: Formulation) -> list[Variables]:
    return _sets_of(capped_liftings(formulation))


def dense_sets(formulation: Formulation) -> list[Variables]:
    return [frozenset(range(len(formulation.problem.kinds)))]


def clique_sets(formulation: Formulation) -> list[Variables]:
    """Maximal cliques of a min-fill chordal extension, with the running intersection property."""
    # Generators appear in one bus's set only, so eliminating them first adds no edge.
    minimal, graph = minimal_sets(formulation), nx.Graph()
    for variables in minimal:
        buses = sorted(formulation.buses_in(variables))
        graph.add_nodes_from(buses)
        graph.add_edges_from(combinations(buses, 2))
    bags = [formulation.variables_of(bag) for bag in treewidth_min_fill_in(graph)[1]]
    cliques = [s.variables for s in without_subsets([VariableSet(s, 1) for s in bags + minimal])]
    tree, holders = nx.empty_graph(len(cliques)), Holders(VariableSet(s, 1) for s in cliques)
    pairs = {pair for own in holders.of_variable.values() for pair in combinations(sorted(own), 2)}
    tree.add_weighted_edges_from((a, b, len(cliques[a] & cliques[b])) for a, b in sorted(pairs))
    return [cliques[k] for k in nx.dfs_preorder_nodes(nx.maximum_spanning_tree(tree))]


def first_order_cliques(formulation: Formulation, high: Iterable[Variables]) -> list[Variables]:
    """Cliques over the whole grid, such that one holds the voltages of each set in `high`."""
    network = formulation.network
    groups: list[Iterable[int]] = [formulation.buses_in(variables) for variables in high]
    groups += zip(network.branches.source.tolist(), network.branches.target.tolist(), strict=True)
    groups += [[bus] for bus in range(network.bus_count)]
    return [formulation.variables_of(clique) for clique in chordal_cliques(groups, merge=True)]


def uniform_layout(formulation: Formulation, sets: list[Variables], order: int) -> Layout:
    """The paper's relaxations: one order, and each inequality in the first set that holds it."""
    listed = [VariableSet(variables, order) for variables in sets]
    return _layout(formulation, listed, capped_liftings(formulation))


def mixed_layout(
    formulation: Formulation, liftings: Liftings, order: int, extra: Iterable[Variables] = ()
) -> Layout:
    """First-order cliques, under the sets of some buses and `extra` ones at a higher order."""
    high = _sets_of(liftings) + list(extra)
    sets = [VariableSet(clique, 1) for clique in first_order_cliques(formulation, high)]
    sets += [VariableSet(variables, order) for variables in high]
    return _layout(formulation, sets, liftings)


def _sets_of(liftings: Liftings) -> list[Variables]:
    return [variables for bus in sorted(liftings) for variables in liftings[bus].sets if variables]


def _layout(formulation: Formulation, sets: list[VariableSet], liftings: Liftings) -> Layout:
    problem = formulation.problem
    cost_factors = problem.polynomials.factors[: problem.polynomials.starts[COST + 1]]
    degrees = (cost_factors >= 0).sum(axis=1).tolist()
    sides = [VariableSet(variables, 1) for variables in formulation.side_sets]
    sides += [  # a cubic cost needs order 2 for its one variable, whatever was asked
        VariableSet(support, (degree + 1) // 2)
        for support, degree in zip(problem.term_supports, degrees, strict=False)
        if degree > 2
    ]
    sets = without_subsets(sets + sides)
    holders = Holders(sets)

    def is_lifted(constraint: int | None) -> bool:
        return constraint is not None and bool(holders.holding(problem.supports[constraint], 4))

    # Where order 2 holds a thermal limit as a quartic, its cone follows.
    cones = (problem.senses == Sense.DISC).tolist()
    constraints = [c for c in formulation.common if not (cones[c] and is_lifted(c))]
    constraints += formulation.cuts
    for bus, model in enumerate(formulation.buses):
        stated = liftings[bus].constraints if bus in liftings else model.direct
        if model.no_current is not None and is_lifted(model.no_current):
            constraints.append(model.no_current)
            stated = [] if stated == model.direct else stated
        constraints += stated
    return lay_out(problem, sets, constraints, everywhere=formulation.recipe.tuned)
