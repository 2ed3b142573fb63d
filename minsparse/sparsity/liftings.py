"""The minimal sets of each bus, and the constraints that state its balance in them."""

from enum import IntEnum

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.lists import Lists
from minsparse.algebra.problem import Problem
from minsparse.sparsity.unknowns import Unknowns


class Lifting(IntEnum):
    """How a bus's balance is stated."""

    DIRECT = 0  # in voltages and outputs alone, and without sets of its own
    WHOLE = 1  # with its generators pooled, and all its lines in one set
    CAPPED = 2  # with sums in place of lines or generators, if it is too large for the cap


class Liftings:
    """Each method takes a `Lifting` for each bus."""

    def __init__(
        self, unknowns: Unknowns, problem: Problem, voltages: Lists, balances: Array, sums: Array
    ) -> None:
        count, first = len(voltages), unknowns.sums.first
        pooled, capped = (
            np.array(list(own), np.int64) for own in (unknowns.pooled, unknowns.capped)
        )
        direct, of_pooled, of_capped = np.split(
            balances.reshape(-1, 2), [count, count + len(pooled)]
        )
        self._balances = np.array([direct] * len(Lifting))  # [lifting, bus, side]
        self._balances[Lifting.WHOLE :, pooled] = of_pooled
        self._balances[Lifting.CAPPED, capped] = of_capped
        self.is_split = self._balances[Lifting.CAPPED, :, 0] != self._balances[Lifting.WHOLE, :, 0]
        self._is_given = np.zeros(2 * count, bool)  # by an output that has no variable
        self._is_given[unknowns.region.outputs.balances[unknowns.is_substituted]] = True

        sets = unknowns.sums.sets
        self._sum_buses = np.array([bus for bus, _, _ in sets], np.int64)
        self._sum_needs = np.array([Lifting.CAPPED - pools for _, pools, _ in sets], np.int64)
        defined = Lists.of(own for _, _, own in sets)
        self._sum_rows = Lists(defined.starts, sums[defined.items - first])
        self._supports, self._voltages = problem.supports, voltages

    def own_sets(self, buses: Array, lifting: Array | Lifting) -> Lists:
        """For each of some buses, the set that holds its balance."""
        found = Lists.of_rows(self._balances[lifting, buses]).through(self._supports)
        return found.followed_by(self._voltages.select(buses)).distinct()

    def sets(self, liftings: Array) -> tuple[Lists, Array]:
        """Bus by bus, its own set and then those of its sums. Also gives the bus of each."""
        buses, sums = np.flatnonzero(liftings), self._sums(liftings)
        of_sums = self._sum_rows.select(sums).through(self._supports).distinct()
        owners = np.append(buses, self._sum_buses[sums])
        order = owners.argsort(stable=True)
        return Lists.joined([self.own_sets(buses, liftings[buses]), of_sums]).select(order), owners[
            order
        ]

    def constraints(self, liftings: Array, spared: Array) -> Array:
        """A bus that is `spared` needs no direct balance."""
        balances = self._balances[liftings, np.arange(len(liftings))]
        needless = (balances == self._balances[Lifting.DIRECT]) & spared[:, None]
        stated = balances.ravel()[~needless.ravel() & ~self._is_given]
        return np.append(stated, self._sum_rows.select(self._sums(liftings)).items)

    def _sums(self, liftings: Array) -> Array:
        return np.flatnonzero(liftings[self._sum_buses] >= self._sum_needs)
