"""The sparsity patterns: which variable sets a relaxation of a grid has, and at which order."""

from collections.abc import Collection
import os
from minsparse.algebra.problem import COST, Sense
from minsparse.grid.formulation import Formulation, Variables
from minsparse.relaxation.chordal import chordal_cliques
from minsparse.relaxation.layout import Holders, Layout, VariableSet, lay_out, without_subsets


def minimal_sets(formulation: Formulation) -> list[Variables]:
    return [variables for bus in formulation.buses for variables in bus.sets]


def uniform_layout(formulation: Formulation, sets: list[Variables], order: int) -> Layout:
    raised = range(formulation.network.bus_count)
    return _layout(formulation, [VariableSet(s, order) for s in sets], raised, order, bool(os.environ.get("EVERY")))


def mixed_layout(formulation: Formulation, raised: Collection[int], order: int) -> Layout:
    """First-order cliques over the whole grid, under the minimal sets of the raised buses."""
    branches, count = formulation.network.branches, formulation.network.bus_count
    high = [variables for bus in sorted(raised) for variables in formulation.buses[bus].sets]
    # With complex voltages, variable number k is the voltage of bus k.
    groups = [[v for v in variables if v < count] for variables in high]
    groups += zip(branches.source.tolist(), branches.target.tolist(), strict=True)
    groups += [[bus] for bus in range(count)]
    sets = [VariableSet(clique, 1) for clique in chordal_cliques(groups, merge=True)]
    sets += [VariableSet(variables, order) for variables in high]
    return _layout(formulation, sets, raised, order, bool(os.environ.get("EVERY")))


def _layout(
    formulation: Formulation,
    sets: list[VariableSet],
    raised: Collection[int],
    order: int,
    everywhere: bool,
) -> Layout:
    problem = formulation.problem
    degrees = (problem.polynomials.factors[: problem.polynomials.starts[COST + 1]] >= 0).sum(axis=1)
    sides = [VariableSet(variables, 1) for variables in formulation.side_sets]
    sides += [
        VariableSet(support, (degree + 1) // 2)
        for support, degree in zip(problem.term_supports, degrees.tolist(), strict=False)
        if degree > 2
    ]
    sets = without_subsets(sets + sides)
    constraints = list(formulation.cuts)
    holders = Holders(sets)
    for constraint in formulation.common:
        # Where order 2 holds a thermal limit as a quartic, its cone follows.
        is_cone = problem.senses[constraint] == Sense.DISC
        if not (is_cone and holders.holding(problem.supports[constraint], 4)):
            constraints.append(constraint)
    for bus, model in enumerate(formulation.buses):
        if bus not in raised:
            constraints += model.direct
        elif model.no_current is not None and order > 1:
            constraints.append(model.no_current)
        else:
            constraints += model.split
    return lay_out(problem, sets, constraints, everywhere)
