"""The sparsity patterns: which variable sets a relaxation of a grid has, and at which order."""

import random
from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any

from minsparse.algebra.problem import COST, Sense
from minsparse.bounding.screening import all_limits
from minsparse.model.formulation import Formulation
from minsparse.model.quantities import variables_in
from minsparse.model.splitting import Lifting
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

# With a largest clique of so many buses, order 2 is costly but within reach. Ties in the min-fill
# rule then change the work severalfold, so we break them in several ways and keep the cheapest.
COSTLY_CLIQUE = range(11, 16)
TIE_BREAKS = 16

MOST_GUESTS = 8  # generators' powers that `auto` adds to a clique, to save them sets of their own


def capped_liftings(formulation: Formulation) -> Liftings:
    return {bus: model.capped for bus, model in enumerate(formulation.buses)}


def minimal_sets(formulation: Formulation) -> list[Variables]:
    return sets_of(capped_liftings(formulation))


def dense_sets(formulation: Formulation) -> list[Variables]:
    return [frozenset(range(len(formulation.problem.kinds)))]


def clique_sets(formulation: Formulation) -> list[Variables]:
    """Maximal cliques of a min-fill chordal extension, with the running intersection property."""
    import networkx as nx  # slow to load, and only this pattern needs it

    # Generators appear in one bus's set only, so eliminating them first adds no edge.
    minimal, graph = minimal_sets(formulation), nx.Graph()
    for variables in minimal:
        buses = sorted(formulation.buses_in(variables))
        graph.add_nodes_from(buses)
        graph.add_edges_from(combinations(buses, 2))
    bags = [formulation.variables_of(bag) for bag in _min_fill_bags(graph)]
    cliques = [s.variables for s in without_subsets([VariableSet(s, 1) for s in bags + minimal])]
    tree, holders = nx.empty_graph(len(cliques)), Holders(VariableSet(s, 1) for s in cliques)
    pairs = {pair for own in holders.of_variable.values() for pair in combinations(sorted(own), 2)}
    tree.add_weighted_edges_from((a, b, len(cliques[a] & cliques[b])) for a, b in sorted(pairs))
    return [cliques[k] for k in nx.dfs_preorder_nodes(nx.maximum_spanning_tree(tree))]


def network_groups(formulation: Formulation, high: Iterable[Variables]) -> list[Iterable[int]]:
    """What first-order cliques must hold: each bus, each branch, and the buses of `high` sets."""
    network = formulation.network
    groups: list[Iterable[int]] = [formulation.buses_in(variables) for variables in high]
    groups += zip(network.branches.source.tolist(), network.branches.target.tolist(), strict=True)
    return groups + [[bus] for bus in range(network.bus_count)]


def uniform_layout(formulation: Formulation, sets: list[Variables], order: int) -> Layout:
    """The paper's relaxations: one order, and each inequality in the first set that holds it."""
    listed = [VariableSet(variables, order) for variables in sets]
    return layout_over(formulation, listed, capped_liftings(formulation), all_limits(formulation))


def hybrid_layout(formulation: Formulation, order: int) -> Layout:
    """The minimal sets, over first-order cliques."""
    high = minimal_sets(formulation)
    cliques = chordal_cliques(network_groups(formulation, high), merge=True)
    sets = [VariableSet(formulation.variables_of(clique), 1) for clique in cliques]
    sets += [VariableSet(variables, order) for variables in high]
    return layout_over(formulation, sets, capped_liftings(formulation), all_limits(formulation))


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


def sets_of(liftings: Liftings) -> list[Variables]:
    return [variables for bus in sorted(liftings) for variables in liftings[bus].sets if variables]


def _with_lone_powers_in_cliques(
    formulation: Formulation, sets: list[VariableSet]
) -> list[VariableSet]:
    """Each goes to the first-order clique with room that holds most of its bus's balance."""
    buses = formulation.network.generators.bus.tolist()
    bus_of = {v: buses[g] for g, power in formulation.powers.items() for v in variables_in([power])}
    holders, guests = Holders(sets), [0] * len(sets)
    joined: list[VariableSet | None] = list(sets)
    for k, own in enumerate(sets):
        if not (own.order == len(own.variables) == 1 and (lone := min(own.variables)) in bus_of):
            continue
        bus = bus_of[lone]
        around = formulation.variables_of(end.far for end in formulation.ends[bus])
        hosts = holders.holding(formulation.variables_of([bus]), 2)
        hosts = [host for host in hosts if sets[host].order == 1 and guests[host] < MOST_GUESTS]
        if hosts:
            host = max(hosts, key=lambda host: (len(sets[host].variables & around), host))
            joined[host], joined[k] = VariableSet((joined[host] or own).variables | {lone}, 1), None
            guests[host] += 1
    return [own for own in joined if own]


def layout_over(
    formulation: Formulation, sets: list[VariableSet], liftings: Liftings, limits: Iterable[int]
) -> Layout:
    """Place the balances, the given branch `limits`, and the cuts that some set holds."""
    problem, tuned = formulation.problem, formulation.recipe.tuned
    degrees = problem.term_degrees[: problem.polynomials.starts[COST + 1]]
    sides = [VariableSet(variables, 1) for variables in formulation.side_sets]
    sides += [  # a cubic cost needs order 2 for its one variable, whatever was asked
        VariableSet(support, (degree + 1) // 2)
        for support, degree in zip(problem.term_supports, degrees, strict=False)
        if degree > 2
    ]
    sets = without_subsets(sets + sides)
    if tuned:
        sets = _with_lone_powers_in_cliques(formulation, sets)
    holders = Holders(sets)

    def is_held(constraint: int, degree: int) -> bool:
        return bool(holders.holding(problem.supports[constraint], degree))

    # Where order 2 holds a thermal limit as a quartic, its cone follows.
    cones = (problem.senses == Sense.DISC).tolist()
    constraints = sorted([*formulation.common, *limits])
    constraints = [c for c in constraints if not (cones[c] and is_held(c, 4))]
    for bus, model in enumerate(formulation.buses):
        stated = liftings[bus].constraints if bus in liftings else model.direct
        if model.no_current is not None and is_held(model.no_current, 2 if tuned else 4):
            constraints.append(model.no_current)
            stated = [] if stated == model.direct else stated
        constraints += stated
        constraints += model.current_cuts
    return lay_out(problem, sets, constraints, everywhere=tuned)
