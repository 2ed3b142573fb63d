"""The polynomial problem against an evaluation that shares no code with it."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from pypower.api import case30, ext2int, makeYbus
from random_grids import random_feasible

import minsparse
from minsparse.algebra import frame
from minsparse.algebra.problem import COST, Sense
from minsparse.cases import load_case
from minsparse.errors import InputError
from minsparse.grid.network import Cost, OperatingPoint
from minsparse.grid.power_flow import cost
from minsparse.resources import resource_path
from minsparse.sparsity.coordinates import GridCoordinates
from minsparse.sparsity.formulation import Formulation, Recipe
from minsparse.sparsity.patterns import minimal_sets, uniform_layout

with (resource_path("data") / "reference" / "paper_pglib.csv").open() as file:
    TABLE_III = [row for row in csv.DictReader(file) if row["variant"] == "typ"]


def evaluate(terms, of):
    factors = np.append(np.column_stack([of, of.conj()]), [1, 1])[terms.factors]
    rows = np.repeat(np.arange(len(terms.starts) - 1), np.diff(terms.starts))
    values = np.zeros(len(terms.starts) - 1, dtype=complex)
    np.add.at(values, rows, terms.coefficients * factors.prod(axis=1))
    return values


def polynomials_at(formulation, point):
    problem = formulation.problem
    return evaluate(problem.polynomials, evaluate(problem.forms, formulation.values_at(point)))


@pytest.mark.parametrize("exotic", [False, True])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "recipe",
    [Recipe(False, 6, 0), Recipe(True, 8, 4), Recipe(True, 6, 0, True), Recipe(False, None, 4)],
)
def test_a_feasible_point_meets_every_constraint_and_costs_the_same(recipe, seed, exotic):
    network, point = random_feasible(seed, 5 + seed, exotic)
    formulation = Formulation.of(network, recipe)
    values, senses = polynomials_at(formulation, point), formulation.problem.senses
    assert values[COST].real == pytest.approx(cost(network, point), rel=1e-10)
    assert values[senses == Sense.NONNEGATIVE].real.min() > -1e-9
    assert np.abs(values[senses == Sense.ZERO].real).max() < 1e-9
    assert np.abs(values[senses == Sense.COMPLEX_ZERO]).max(initial=0) < 1e-9
    assert np.abs(values[senses == Sense.DISC]).max(initial=0) <= 1 + 1e-9
    assert (np.abs(formulation.values_at(point)) <= formulation.problem.reach + 1e-12).all()
    assert formulation.sizes(minimal_sets(formulation)).max() <= (recipe.cap or np.inf)


@pytest.mark.parametrize("phase", [False, True])
def test_balances_and_flows_are_those_of_pypowers_admittance_matrices(phase):
    case, rng = case30(), np.random.default_rng(0)
    case["branch"][:, 8] = rng.uniform(0.9, 1.1, 41)
    case["branch"][:, 9] = rng.uniform(-10, 10, 41)
    network = load_case(case).network
    voltage = rng.uniform(0.9, 1.1, 30) * np.exp(1j * np.append(0, rng.uniform(-1, 1, 29)))
    power = rng.normal(size=6) + 1j * rng.normal(size=6)
    formulation = Formulation.of(network, Recipe(phase, None, 0))
    values = polynomials_at(formulation, OperatingPoint(voltage, power))

    inner = ext2int(case)
    bus, branch = inner["bus"], inner["branch"]
    y_bus, y_from, y_to = makeYbus(100, bus, branch)
    mismatch = voltage * (y_bus @ voltage).conj() + (bus[:, 2] + 1j * bus[:, 3]) / 100
    np.subtract.at(mismatch, case["gen"][:, 0].astype(int) - 1, power)
    balances = values[formulation.rows("balance")[0]].real.reshape(30, 2)
    np.testing.assert_allclose(balances @ [1, 1j], mismatch, atol=1e-10)
    ends = branch[:, :2].astype(int)
    flows = voltage[ends] * np.column_stack([y_from @ voltage, y_to @ voltage]).conj()
    discs = values[formulation.problem.senses == Sense.DISC]
    np.testing.assert_allclose(discs, (100 * flows / branch[:, [5]]).ravel(), atol=1e-10)


def test_priced_generators_that_can_trade_without_limit_are_refused():
    network, _ = random_feasible(0, 4)  # its first two generators share a bus

    def ranges_with(made):
        return Formulation.of(replace(network, generators=made), Recipe(True, 8, 0)).region.ranges

    free = np.full(len(network.generators.bus), np.inf)
    made = replace(network.generators, qmin=-free, qmax=free)
    assert np.isfinite(ranges_with(made)).all()
    alike = replace(made, reactive_cost=(Cost((0.0, 1.0)),) * len(free))
    assert np.isfinite(ranges_with(alike)).all()
    priced = replace(made, reactive_cost=tuple(Cost((0.0, 1.0 + k)) for k in range(len(free))))
    with pytest.raises(InputError, match="trade reactive power without limit"):
        ranges_with(priced)


@pytest.mark.parametrize("row", TABLE_III, ids=lambda row: row["case"])
def test_variable_counts_are_table_iiis(row, pglib):
    formulation = Formulation.of(load_case(pglib(row["case"])).network, Recipe(False, 12, 0))
    assert formulation.added_variables == int(row["added_variables"])
    assert formulation.total_variables == int(row["total_variables"])


@pytest.mark.parametrize(
    ("case", "sparsity", "count", "largest"),
    [
        ("case57_84", "minimal", 57, 14),
        ("case57_84", "clique", 37, 26),
        ("case162_ieee_dtc", "minimal", 162, 22),
        ("case162_ieee_dtc", "clique", 114, 70),
        ("case5_pjm", "dense", 1, 20),
    ],
)
def test_set_counts_without_a_cap(case, sparsity, count, largest):
    sets = minsparse.inspect(case, sparsity=sparsity, max_set_size=None)["sets"]
    assert (sets["count"], sets["max_size"]) == (count, largest)


@pytest.mark.parametrize("cap", [6, 7, 8, 10, 14])
def test_any_cap_from_six_holds(cap):
    for case in ("case24_ieee_rts", "case89_pegase"):
        assert (
            minsparse.inspect(case, sparsity="minimal", max_set_size=cap)["sets"]["max_size"] <= cap
        )


@pytest.mark.parametrize("phase", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_thermal_limits_narrow_the_reach_of_coordinates_and_it_still_holds(
    seed, phase, monkeypatch
):
    monkeypatch.setattr(frame, "WIDE", 0)
    network, point = random_feasible(seed, 7)
    formulation = Formulation.of(network, Recipe(phase, 8, 0))
    problem, values = formulation.problem, formulation.values_at(point)
    assert (np.abs(evaluate(problem.forms, values)) <= problem.form_reach).all()

    layout = uniform_layout(formulation, minimal_sets(formulation), 2)
    elsewhere = OperatingPoint(np.ones(7, complex), point.power)
    unbounded, gains = replace(problem, form_reach=problem.form_reach + np.inf), []
    for own in GridCoordinates(formulation, elsewhere)(layout.sets).batches(problem.kinds):
        reach = own.symbol_reach(problem)
        assert (np.abs(own.symbol_values(values)) <= reach).all()
        gains.append((own.symbol_reach(unbounded) / reach).max())
    assert max(gains) > 3
