"""The sparsity patterns: which variable sets a relaxation of a grid has, and at which order."""

import random
from itertools import combinations
from typing import Any

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.lists import Lists
from minsparse.algebra.problem import Sense
from minsparse.relaxation.chordal import chordal_cliques
from minsparse.relaxation.layout import Layout, lay_out
from minsparse.relaxation.sets import Sets
from minsparse.sparsity.formulation import Formulation
from minsparse.sparsity.liftings import Lifting
from minsparse.sparsity.screening import all_limits

# With a largest clique of so many buses, order 2 is costly but within reach. Ties in the min-fill
# rule then change the work severalfold, so we break them in several ways and keep the cheapest.
COSTLY_CLIQUE = range(11, 16)
TIE_BREAKS = 16

INJECTION_CUTS = ("injection_cut", "injection_cut_low", "injection_cut_high")
# What every relaxation states, beside the balances and the branches' limits.
COMMON = (
    *("voltage_min", "voltage_max", "voltage_fixed", "held_angle", "held_side", "held_axis"),
    *("variable_range", "output_min", "output_max", "cost_line", "dc_line", "power_factor"),
    *("capability", "rule_limit", "rule_equality", "flow_min", "flow_max", "flow_range"),
    *INJECTION_CUTS,
)


def all_capped(formulation: Formulation) -> Array:
    return np.full(formulation.network.bus_count, Lifting.CAPPED)


def minimal_sets(formulation: Formulation) -> Lists:
    return formulation.liftings.sets(all_capped(formulation))[0]


def dense_sets(formulation: Formulation) -> Lists:
    return Lists.of([range(formulation.variables.count)])


def clique_sets(formulation: Formulation) -> Lists:
    """Maximal cliques of a min-fill chordal extension, with the running intersection property."""
    import networkx as nx  # slow to load, and only this pattern needs it

    # Generators appear in one bus's set only, so eliminating them first adds no edge.
    minimal, graph = minimal_sets(formulation), nx.Graph()
    for buses in formulation.buses_in(Lists.joined([minimal, formulation.side_sets.variables])):
        graph.add_nodes_from(buses)
        graph.add_edges_from(combinations(buses, 2))
    bags = formulation.variables_of(Lists.of(_min_fill_bags(graph)))
    cliques = Sets.at_order(Lists.joined([bags, minimal]), 1).without_subsets().variables
    members = cliques.matrix(formulation.variables.count)
    shared, tree = (members @ members.T).tocoo(), nx.empty_graph(len(cliques))
    pairs = zip(shared.row.tolist(), shared.col.tolist(), shared.data.tolist(), strict=True)
    tree.add_weighted_edges_from(sorted(pair for pair in pairs if pair[0] < pair[1]))
    return cliques.select(np.array(list(nx.dfs_preorder_nodes(nx.maximum_spanning_tree(tree)))))


def listed_sets(formulation: Formulation) -> Lists:
    """For each of a user's lists of buses, one set of their voltages and outputs."""
    buses = Lists.of(formulation.recipe.listed)
    generators, voltages = buses.through(formulation.unknowns.made), formulation.variables_of(buses)
    outputs = generators.through(Lists.of_rows(formulation.variables.output.reshape(-1, 2)))
    return voltages.followed_by(outputs.where(outputs.items >= 0)).distinct()


def network_groups(formulation: Formulation, high: Lists) -> Lists:
    """What first-order cliques must hold: each bus, each branch, and the buses of other sets."""
    network = formulation.network
    others = formulation.buses_in(Lists.joined([high, formulation.side_sets.variables]))
    pairs = Lists.of_rows(np.column_stack([network.branches.source, network.branches.target]))
    return Lists.joined([others, pairs, Lists.of_rows(np.arange(network.bus_count)[:, None])])


def uniform_layout(formulation: Formulation, sets: Lists, order: int) -> Layout:
    """The paper's relaxations: one order, and each inequality in the first set that holds it."""
    listed = Sets.at_order(sets, order)
    return layout_over(formulation, listed, all_capped(formulation), all_limits(formulation))


def hybrid_layout(formulation: Formulation, high: Lists, order: int) -> Layout:
    """Some sets of the order, over first-order cliques."""
    cliques = chordal_cliques(network_groups(formulation, high), merge=True)
    sets = Sets.at_order(formulation.variables_of(cliques), 1) + Sets.at_order(high, order)
    return layout_over(formulation, sets, all_capped(formulation), all_limits(formulation))


def layout_over(formulation: Formulation, sets: Sets, liftings: Array, limits: Array) -> Layout:
    """Place the balances, the given branch `limits`, and the cuts that some set holds."""
    problem, tuned = formulation.problem, formulation.recipe.tuned
    sets = (sets + formulation.side_sets).without_subsets()

    def is_held(constraints: Array, degree: int) -> Array:
        degrees = np.full(len(constraints), degree)
        return sets.holding(problem.supports.select(constraints), degrees).lengths > 0

    # Where order 2 holds a thermal limit as a quartic, its cone follows.
    if sets.orders.max() > 1:
        limits = limits[~((problem.senses[limits] == Sense.DISC) & is_held(limits, 4))]
    if formulation.recipe.listed:  # a user's set that holds a whole balance needs no sums for it
        whole = formulation.liftings.own_sets(np.arange(len(liftings)), Lifting.DIRECT)
        hosts = Sets.at_order(listed_sets(formulation), 1).holding(whole, np.zeros(len(liftings)))
        liftings = np.where(hosts.lengths > 0, Lifting.DIRECT, liftings)
    currents, idle = formulation.rows("no_current")
    held, spared = is_held(currents, 2 if tuned else 4), np.zeros(len(liftings), bool)
    spared[idle[held]] = True
    balances = formulation.liftings.constraints(liftings, spared)
    stated = [formulation.rows(*COMMON)[0], formulation.own_sums, limits, currents[held], balances]
    return lay_out(problem, sets, np.sort(np.concatenate(stated)), everywhere=tuned)


def _min_fill_bags(graph: Any) -> list[frozenset[int]]:
    import networkx as nx
    from networkx.algorithms.approximation import treewidth_min_fill_in

    options = [list(treewidth_min_fill_in(graph)[1])]
    for seed in range(TIE_BREAKS if max(map(len, options[0])) in COSTLY_CLIQUE else 0):
        shuffled = nx.empty_graph(random.Random(seed).sample(list(graph), len(graph)))
        shuffled.add_edges_from(graph.edges)
        options.append(list(treewidth_min_fill_in(shuffled)[1]))
    # An iteration's work goes with the cube of a clique's moments, which number buses**4 / 4.
    return min(options, key=lambda bags: sum(len(bag) ** 12 for bag in bags))
