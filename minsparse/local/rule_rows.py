"""The rules and the objective as functions of the local solver's variables, by the chain rule.

Each is a polynomial in measures. A squared magnitude or a power has one slope, by its own
variable, and a flow has four, by the angles and magnitudes at its branch's ends.
"""

from dataclasses import dataclass

import numpy as np

from minsparse.grid.arrays import sum_by
from minsparse.grid.network import Complexes, Floats, Ints, Network, OperatingPoint
from minsparse.grid.power_flow import measures, usual_slopes
from minsparse.local.entries import spread


@dataclass(frozen=True)
class RulesAt:
    values: Floats  # of the rules, over their scales
    jacobian: Floats  # of those, in the order of `jacobian_pattern`
    gradient: Floats  # of the objective, by the voltages and powers
    measures: Floats
    inner: Floats  # the slopes of the measures by the variables
    outer: Floats  # the slopes of the polynomials by the measures


class RuleRows:
    def __init__(self, network: Network, of_ends: Ints) -> None:
        """`of_ends` has the columns of each branch end's four variables."""
        self._network, self._polynomials = network, network.polynomials
        self.scales = usual_slopes(network)  # the last is the objective's
        count, ends = network.bus_count, of_ends.shape[1]
        self._plain = plain = count + 2 * len(network.generators.bus)
        lengths = np.repeat([1, 4], [plain, 2 * ends])
        starts = lengths.cumsum() - lengths
        column = np.concatenate([count + np.arange(plain), of_ends.T, of_ends.T], axis=None)

        self._first, self._of, self._by = self._polynomials.derivatives
        outer, inner = spread(starts[self._by], lengths[self._by])
        row = self._of[outer]
        ruled = row < len(network.all_rules)
        self._in_rules = outer[ruled], inner[ruled], self.scales[row[ruled]]
        self._in_objective = outer[~ruled], inner[~ruled], column[inner[~ruled]]
        self.jacobian_pattern = row[ruled], column[inner[ruled]]

        self._second, of_first, again = self._first.derivatives
        self._second_of, once = self._of[of_first], self._by[of_first]
        outer, left = spread(starts[once], lengths[once])
        pair, right = spread(starts[again[outer]], lengths[again[outer]])
        outer, left = outer[pair], left[pair]
        upper = column[left] <= column[right]
        self._products = outer[upper], left[upper], right[upper]
        self.hessian_pattern = column[left[upper]], column[right[upper]]

    def values(self, point: OperatingPoint) -> Floats:
        return (self._polynomials(measures(self._network, point)) / self.scales)[:-1]

    def at(self, magnitude: Floats, powers: Floats, flow: Complexes, slopes: Complexes) -> RulesAt:
        measured = np.concatenate([magnitude**2, powers, flow.real, flow.imag, [1.0]])
        parts = [2 * magnitude, np.ones(len(powers)), slopes.real.T, slopes.imag.T]
        inner, outer = np.concatenate(parts, axis=None), self._first(measured)
        first, second, scale = self._in_rules
        jacobian = outer[first] * inner[second] / scale
        first, second, column = self._in_objective
        gradient = sum_by(column, outer[first] * inner[second], len(magnitude) + self._plain)
        values = (self._polynomials(measured) / self.scales)[:-1]
        return RulesAt(values, jacobian, gradient, measured, inner, outer)

    def curvature(
        self, at: RulesAt, duals: Floats, of_objective: float
    ) -> tuple[Complexes, Floats, Floats]:
        """The Lagrangian's slopes by the flows and squared magnitudes, whose own curvature is the
        caller's to add, and the rest of its Hessian, in the order of `hessian_pattern`."""
        weights = np.append(duals / self.scales[:-1], of_objective)
        slopes = sum_by(self._by, weights[self._of] * at.outer, len(at.measures) - 1)
        active, reactive = slopes[self._plain :].reshape(2, -1)
        outer, left, right = self._products
        bends = weights[self._second_of] * self._second(at.measures)
        products = bends[outer] * at.inner[left] * at.inner[right]
        return active + 1j * reactive, slopes[: self._network.bus_count], products
