"""The bound never exceeds a feasible cost, whatever the solver does."""

import math
from dataclasses import replace

import numpy as np
import pytest
from random_grids import random_feasible

from minsparse.bounding import attempt
from minsparse.bounding.bracket import Bracket
from minsparse.bounding.methods import bound, fitting_pattern
from minsparse.bounding.run import Run
from minsparse.grid.power_flow import cost
from minsparse.model.settings import Model
from minsparse.relaxation.certify import best_certificate
from minsparse.solvers.native import driver
from minsparse.solvers.native.settings import Settings
from minsparse.solvers.outcome import Controls, Ending
from minsparse.sparsity.formulation import formulate

MODELS = [
    {"sparsity": "auto"},
    {"sparsity": "auto", "max_set_size": 6, "symmetry": "sign"},
    {"sparsity": "hybrid", "max_set_size": 8},
    {"sparsity": "minimal", "max_set_size": 6},
    {"sparsity": "minimal", "order": 1},
    {"sparsity": "clique", "order": 1, "simplified": True},
    {"sparsity": "hybrid", "simplified": True},
]


def relaxed(seed, **options):
    network, _ = random_feasible(seed, 5, exotic=seed % 2 == 1)
    model = Model.checked(False, **options)
    bracket = Bracket(formulate(network, model), Run())
    bracket.search_locally()
    return bracket.relaxation(fitting_pattern(bracket.formulation, model)[1]), bracket.upper


@pytest.mark.parametrize("options", MODELS, ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_random_grids_get_a_valid_and_close_bound(seed, options):
    network, point = random_feasible(seed, 4 + seed, exotic=seed % 2 == 1)
    bracket, ending, _ = bound(network, Model.checked(False, **options), Run(target_gap=1e-3))
    assert ending in (Ending.SOLVED, Ending.ENOUGH)
    assert bracket.lower <= bracket.upper <= cost(network, point)
    assert bracket.lower > bracket.upper - 0.05 * abs(bracket.upper)
    bounds = [entry["lower_bound"] for entry in bracket.history]
    assert bounds == sorted(bounds)


@pytest.mark.parametrize("seed", range(2))
def test_every_iterate_gives_a_valid_finite_bound(seed):
    relaxation, upper = relaxed(seed, sparsity="hybrid", max_set_size=8)
    bounds = []
    for limit in (0, 1, 3, 6, 10, 15, 200):
        outcome = driver.solve_native(relaxation.sdp, Controls(), Settings(iteration_limit=limit))
        bounds.append(best_certificate(relaxation, outcome.candidates)[0])
    assert all(-math.inf < found <= upper for found in bounds)
    assert bounds[0] < bounds[-1] == pytest.approx(upper, rel=1e-2)


@pytest.mark.parametrize("sparsity", ["auto", "minimal"])
@pytest.mark.parametrize("seed", range(2))
def test_a_perturbed_solution_gives_a_valid_bound(seed, sparsity):
    relaxation, upper = relaxed(seed, sparsity=sparsity, max_set_size=8)
    solution = driver.solve_native(relaxation.sdp, Controls()).candidates[0]
    rng, bounds = np.random.default_rng(seed), []
    for noise in (0, 1e-13, 1e-10, 1e-7, 1e-4, 1e-1, 100):
        grams = [gram + noise * rng.normal(size=len(gram)) for gram in solution.grams]
        prices = solution.prices + noise * rng.normal(size=len(solution.prices))
        cheating = [np.append(gram[0] - noise, gram[1:]) for gram in solution.grams]
        for lie in ({"grams": grams}, {"prices": prices}, {"grams": cheating}):
            claimed = replace(solution, value=2 * solution.value + 1e3, **lie)
            bounds.append(best_certificate(relaxation, [claimed])[0])
    assert max(bounds) <= upper
    assert bounds[0] == pytest.approx(upper, rel=1e-2)
    assert bounds[-1] < bounds[0]


def test_a_bound_above_a_feasible_cost_is_reported_not_clipped(monkeypatch):
    network, _ = random_feasible(0, 4)
    model = Model.checked(False, sparsity="hybrid")
    bracket = Bracket(formulate(network, model), Run(target_gap=-50))
    bracket.search_locally()
    monkeypatch.setattr(attempt, "on_the_grid", lambda _, __, proved: 1.1 * proved)
    with pytest.raises(ArithmeticError, match="above the cost"):
        bracket.tighten(fitting_pattern(bracket.formulation, model)[1], 0, 1e-3)
