"""AC optimal power flow as a polynomial problem, with the paper's minimal sets."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.lists import Lists, starts_of
from minsparse.algebra.problem import COST, Problem
from minsparse.grid.network import Network, OperatingPoint
from minsparse.grid.power_flow import branch_flows
from minsparse.model.catalogue import Catalogue
from minsparse.model.outputs import Outputs
from minsparse.model.own_terms import HIGHEST_DEGREE
from minsparse.model.region import Region
from minsparse.model.settings import Model
from minsparse.model.statement import problem_of
from minsparse.model.symbols import Symbols
from minsparse.model.variables import Variables
from minsparse.model.windows import Window
from minsparse.proof.certificate import Certificate
from minsparse.relaxation.sets import Sets
from minsparse.sparsity.constraints import constraints_of
from minsparse.sparsity.liftings import Liftings
from minsparse.sparsity.narrowing import narrowed
from minsparse.sparsity.unknowns import Recipe, Unknowns
from minsparse.verification.grid_bound import PartProof

LEAST_GAIN = 10  # the paper's relaxations keep a range as written unless it is this much too wide
_TIES = ("dc_line", "power_factor", "capability", "cost_line", "held_angle")  # each needs a set


def formulate(
    network: Network, model: Model, listed: tuple[tuple[int, ...], ...] = ()
) -> "Formulation":
    tuned = model.sparsity == "auto"
    substituted = min(2 * model.order, HIGHEST_DEGREE) if model.simplified and not tuned else 0
    recipe = Recipe(
        model.symmetry == "phase", model.max_set_size, substituted, tuned, model.grouping, listed
    )
    return Formulation.of(network.simplified() if model.simplified else network, recipe)


class Formulation:
    """Its polynomials are written when they are first asked for."""

    def __init__(self, region: Region, recipe: Recipe) -> None:
        self.region, self.recipe, self.network = region, recipe, region.network

    @staticmethod
    def of(network: Network, recipe: Recipe) -> "Formulation":
        return Formulation(narrowed(Outputs(network), math.inf, _least_gain(recipe)), recipe)

    def within(self, window: Window) -> "Formulation":
        return Formulation(self.region.within(window), self.recipe)

    def below(self, cutoff: float) -> "Formulation":
        """For the points that cost at most `cutoff`, if some range is then far narrower."""
        outputs = self.region.outputs
        region = narrowed(outputs, float(cutoff), _least_gain(self.recipe))
        priced = np.flatnonzero(outputs.piecewise)
        after, before = (
            np.diff(np.concatenate([own.ranges, own.piecewise_ranges(priced)]))
            for own in (region, self.region)
        )
        return Formulation(region, self.recipe) if (LEAST_GAIN * after < before).any() else self

    @cached_property
    def unknowns(self) -> Unknowns:
        return Unknowns(self.region, self.recipe)

    @cached_property
    def catalogue(self) -> Catalogue:
        return Catalogue(
            [own for own in self.unknowns.blocks if len(own)], constraints_of(self.unknowns)
        )

    @cached_property
    def variables(self) -> Variables:
        return Variables(self.region, self.catalogue.variables)

    @cached_property
    def problem(self) -> Problem:
        return problem_of(Symbols(self.variables), self.catalogue.constraints)

    def rows(self, *kinds: str) -> tuple[Array, Array]:
        """The numbers and the elements of the constraints of some kinds."""
        found = [self._rows[kind] for kind in kinds if kind in self._rows]
        numbers, elements = np.concatenate([np.zeros((2, 0), np.int64), *found], axis=1)
        return numbers, elements

    def by_element(self, count: int, *kinds: str) -> Array:
        """The number of each element's constraint of one of some kinds, or -1."""
        found, (numbers, elements) = np.full(count, -1), self.rows(*kinds)
        found[elements] = numbers
        return found

    @cached_property
    def liftings(self) -> Liftings:
        numbers = (self.rows(kind)[0] for kind in ("balance", "partial_sum"))
        return Liftings(self.unknowns, self.problem, self.voltage_variables, *numbers)

    @cached_property
    def side_sets(self) -> Sets:
        """For costs and for constraints beyond the paper's, beside the minimal sets."""
        problem, own, outputs = self.problem, self.unknowns.own, self.region.outputs
        alone = self.variables.numbers["output"]
        # A cubic cost needs order 2 for its one variable, whatever was asked.
        orders = np.maximum((outputs.degrees[self.variables.blocks["output"].elements] + 1) // 2, 1)
        sets = Sets(Lists.of_rows(alone[:, None]), orders)
        sets += Sets.at_order(problem.supports.select(self.rows(*_TIES)[0]), 1)
        if self.network.rules or self.network.objective:
            rules = self.by_element(len(self.network.rules), "rule_limit", "rule_equality")
            sets += own.sets(problem, rules, self.own_sums)
        return sets

    @property
    def own_sums(self) -> Array:
        """The constraints that define the sums of a user's terms."""
        return self.by_element(self.variables.count, "partial_sum")[self.unknowns.own.sums]

    @cached_property
    def voltage_variables(self) -> Lists:
        own = self.variables
        by_bus = Lists.of_rows(np.column_stack([own.voltage, own.real_part, own.imaginary_part]))
        return by_bus.where(by_bus.items >= 0)

    @cached_property
    def bus_of(self) -> Array:
        """Of each variable, or -1 if it is no voltage."""
        found = np.full(self.variables.count, -1)
        found[self.voltage_variables.items] = self.voltage_variables.owners
        return found

    @property
    def added_variables(self) -> int:
        return self.unknowns.sums.added_variables + len(self.unknowns.own.sums)

    @property
    def total_variables(self) -> int:
        """Counted as in the paper: fixed powers and the reference angle count too."""
        return (
            2 * (self.network.bus_count + int((~self.unknowns.lone).sum())) + self.added_variables
        )

    def variables_of(self, buses: Lists) -> Lists:
        return buses.through(self.voltage_variables).distinct()

    def buses_in(self, sets: Lists) -> Lists:
        buses = Lists(sets.starts, self.bus_of[sets.items])
        return buses.where(buses.items >= 0).distinct()

    def sizes(self, sets: Lists) -> Array:
        """In real variables, with two for every voltage."""
        return 2 * self.buses_in(sets).lengths + sets.sums(self.bus_of[sets.items] < 0).astype(int)

    def values_at(self, point: OperatingPoint) -> Array:
        """Of the variables."""
        own, region = self.variables, self.region
        ends = np.column_stack(branch_flows(self.network, point.voltage))
        outputs, flows = (np.stack([x.real, x.imag], axis=-1).ravel() for x in (point.power, ends))
        known = np.concatenate([outputs, flows, abs(point.voltage) ** 2, [1.0]])
        terms = region.rule_terms.coefficients * known[region.rule_terms.measures].prod(axis=1)
        leaves, members = self.unknowns.leaves, np.concatenate([-outputs, flows, terms])
        priced, costs = own.blocks["cost"].elements.tolist(), region.outputs.costs
        by_element: dict[str, Array] = {
            "voltage": point.voltage,
            "voltage_real": point.voltage.real,
            "voltage_imaginary": point.voltage.imag,
            "output": outputs,
            "sum": leaves.sums(members[own.member_numbers(leaves.items)]),
        }
        values = np.zeros(own.count, complex)
        for kind, of_elements in by_element.items():
            values[own.numbers[kind]] = of_elements[own.blocks[kind].elements]
        values[own.numbers["cost"]] = [
            max(a * outputs[k] + b for a, b in costs[k].lines) for k in priced
        ]
        return values

    def proof(self, certificate: Certificate) -> PartProof:
        """With only the constraints that the certificate uses."""
        used = np.unique(np.concatenate([[COST], certificate.constraints, certificate.spread]))
        names = ("constraints", "spread", "share_polynomials")
        renumbered = {name: used.searchsorted(getattr(certificate, name)) for name in names}
        return PartProof(self.catalogue.keeping(used[1:]), replace(certificate, **renumbered))

    @cached_property
    def _rows(self) -> dict[str, Array]:
        blocks = self.catalogue.constraints
        firsts = 1 + starts_of(np.array([len(own) for own in blocks]))
        return {
            own.kind: np.array([first + np.arange(len(own)), own.elements])
            for own, first in zip(blocks, firsts.tolist(), strict=False)
        }


def _least_gain(recipe: Recipe) -> float:
    return 1 if recipe.tuned else LEAST_GAIN
