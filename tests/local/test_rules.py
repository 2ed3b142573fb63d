"""Rules and objectives: how a point is judged by them, and that both local solvers meet them."""

from dataclasses import replace

import numpy as np
import pytest
from random_grids import measured, random_feasible, with_random_rules
from scipy import sparse

from minsparse.cases import load_case
from minsparse.grid.network import Cost, OperatingPoint
from minsparse.grid.power_flow import cost, gap_floor, rule_excesses, violation
from minsparse.grid.rules import Measure, Rule, Term
from minsparse.local import newton
from minsparse.local.deadline import Deadline
from minsparse.local.interior import run_interior
from minsparse.local.ipopt import run_ipopt
from minsparse.local.problem import Problem
from minsparse.local.search import solve_local
from minsparse.local.start import starts

P0, P1 = (Measure.PG, 0), (Measure.PG, 1)


def excess(terms, *outputs, equality=False):
    network, point = random_feasible(0, 3)
    network = replace(network, rules=(Rule("own", tuple(Term(*own) for own in terms), equality),))
    power = np.zeros_like(point.power)
    power[: len(outputs)] = outputs
    return rule_excesses(network, OperatingPoint(point.voltage, power))[0]


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_rule_is_broken_by_so_many_per_unit_in_any_unit(unit):
    terms = [(unit, (P0,)), (-unit,)]
    assert excess(terms, 1.25) == pytest.approx(0.25)
    assert excess(terms, 0.75) == 0
    assert excess(terms, 0.75, equality=True) == pytest.approx(0.25)


def test_neither_cancellation_nor_a_flat_polynomial_nor_overflow_hides_a_breach():
    assert excess([(1, (P0,)), (1, (P1,)), (1,)], 1e17, -1e17) >= 1
    assert excess([(1, (P0, P0)), (-1, (P1, P1)), (1,)], 1e17, 1e17) > 1
    assert excess([(1, (P0,) * 8), (-(0.01**8),)], 0.02) > 1e-3
    assert not excess([(1, (P0,) * 8), (-1, (P1,) * 8)], 1e100, 1e100) <= 1


def test_the_cost_includes_the_objective_even_where_it_cancels():
    plain, point = random_feasible(0, 5)
    network = with_random_rules(0, plain, point)
    expected = cost(plain, point) + measured(network, point, network.objective)
    assert cost(network, point) == pytest.approx(expected, rel=1e-12)
    huge = (Term(1e30, (P0,)), *network.objective, Term(-1e30, (P0,)))
    assert cost(replace(network, objective=huge), point) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_both_solvers_meet_random_rules_at_one_cost_and_price(seed):
    network, known = random_feasible(seed, 5 + seed, exotic=seed % 2)
    network = with_random_rules(seed, network, known)
    assert violation(network, known) < 1e-12
    ours = solve_local(network)
    assert ours.cost < cost(network, known)
    problem = Problem(network, next(starts(network, ours.point)))
    theirs = run_ipopt(problem, Deadline())
    assert violation(network, problem.point(theirs.x)) < 1e-8
    assert cost(network, problem.point(theirs.x)) == pytest.approx(ours.cost, rel=1e-7)
    prices = problem.multipliers(theirs.x, theirs.of_equations, theirs.of_inequalities).rules
    np.testing.assert_allclose(prices, ours.multipliers.rules, rtol=1e-3)


def with_losses_as_objective(network):
    free = (Cost(),) * len(network.generators.bus)
    branches = range(len(network.branches.row))
    ends = [(kind, k) for kind in (Measure.P_FROM, Measure.P_TO) for k in branches]
    return replace(
        network,
        generators=replace(network.generators, active_cost=free),
        objective=tuple(Term(100.0, (end,)) for end in ends),
    )


def test_the_least_losses_are_the_least_generation_less_the_load():
    network = load_case("case118").network
    each = (Cost((0.0, 100.0)),) * len(network.generators.bus)
    made = solve_local(replace(network, generators=replace(network.generators, active_cost=each)))
    lossy = with_losses_as_objective(network)
    least = solve_local(lossy)
    assert least.cost == pytest.approx(made.cost - 100 * network.buses.load.real.sum(), rel=1e-6)
    assert 0 < gap_floor(lossy, least.point) < least.cost / 10


def test_a_long_rule_adds_entries_in_proportion_to_its_length():
    network = load_case("case118").network
    losses = with_losses_as_objective(network).objective
    sizes = []
    for own in (network, replace(network, rules=(Rule("losses", (*losses, Term(-50.0))),))):
        problem = Problem(own, next(starts(own, None)))
        system = newton.NewtonSystem(problem, problem.evaluate(problem.first_point(0.1)))
        sizes.append(system._plain.matrix.nnz)
        assert run_interior(problem, Deadline()).of_equations is not None
    assert sizes[1] - sizes[0] < 3 * network.bus_count


def test_a_zero_pivot_in_a_later_factorisation_is_noticed():
    network, _ = random_feasible(0, 3)
    problem = Problem(network, next(starts(network, None)))
    system = newton.NewtonSystem(problem, problem.evaluate(problem.first_point(0.1)))
    system._settings = replace(problem.settings, primal_pivot=0.0, dual_pivot=0.0)
    size = system._plain.matrix.shape[0]
    values = np.where(system._plain.rows == system._plain.columns, 1.0, 0.0)
    assert system._positive_pivots(values) == size
    values[system._plain.diagonal[system._factors.factors()[2][-1]]] = 0.0
    assert sparse.csc_array(system._mixed.matrix).count_nonzero() == size
    assert system._positive_pivots(values) == 0
