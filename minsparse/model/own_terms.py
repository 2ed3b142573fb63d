"""The terms of a user's constraints or objective, as arrays."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.lists import Lists, ranks_of, starts_of
from minsparse.errors import InputError
from minsparse.grid.network import Floats, Network
from minsparse.grid.rules import Measure, Term
from minsparse.model.outputs import ROUNDING

HIGHEST_DEGREE = 8  # past it, a coefficient could round by more than the checker allows


class OwnTerms(NamedTuple):
    """Measures are numbered through the outputs, the flows and the buses; -1 is padding."""

    coefficients: Floats
    measures: Array

    @staticmethod
    def of(network: Network, terms: Sequence[Term]) -> "OwnTerms":
        outputs, flows = 2 * len(network.generators.bus), 4 * len(network.branches.row)
        places = {Measure.PG: (0, 2), Measure.QG: (1, 2), Measure.VM2: (outputs + flows, 1)}
        places |= {Measure(Measure.P_FROM + k): (outputs + k, 4) for k in range(4)}
        found = Lists.of([places[m][0] + places[m][1] * k for m, k in own.factors] for own in terms)
        if found.sums(1 + (found.items >= outputs)).max(initial=0) > HIGHEST_DEGREE:
            raise InputError(f"a term has a degree above {HIGHEST_DEGREE}")
        measures = np.full((len(terms), found.lengths.max(initial=1)), -1)
        measures[found.owners, ranks_of(found.owners)] = found.items
        return OwnTerms(np.array([term.coefficient for term in terms], float), measures)

    @staticmethod
    def of_rules(network: Network) -> "OwnTerms":
        """Each rule is divided by a power of two, which brings it near per unit exactly."""
        terms = []
        for rule in network.rules:
            largest = max((abs(own.coefficient) for own in rule.terms if own.factors), default=1.0)
            unit = 2.0 ** math.frexp(largest)[1] / 2
            terms += [own._replace(coefficient=own.coefficient / unit) for own in rule.terms]
        return OwnTerms.of(network, terms)

    def ranges(self, of_measures: Floats) -> Floats:
        """By interval arithmetic."""
        known = np.concatenate([of_measures, [[1.0, 1.0]]])
        found = self.coefficients[:, None] * [1.0, 1.0]
        for column in self.measures.T:
            corners = (found[:, :, None] * known[column][:, None, :]).reshape(-1, 4)
            found = np.column_stack([corners.min(axis=1), corners.max(axis=1)])
        return np.asarray(found + (ROUNDING * abs(found) + 1e-290) * [-1, 1])


def terms_by_rule(network: Network) -> Lists:
    starts = starts_of(np.array([len(rule.terms) for rule in network.rules], np.int64))
    return Lists(starts, np.arange(starts[-1]))
