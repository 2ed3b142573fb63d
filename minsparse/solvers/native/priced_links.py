"""The Newton system for any links: eliminate each part's moments, then solve for the prices."""

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.solvers.native.batch import Batch
from minsparse.solvers.native.link_system import LinkSystem
from minsparse.solvers.native.team import Team


class PricedLinks:
    def __init__(self, team: Team) -> None:
        self._team, self._system = team, LinkSystem(team.link_order, team.threads, team.settings)

    def factor(self, mu: float) -> bool:
        team, elements = self._team, self._system.elements

        def factor_share(batch: Batch, first: int, last: int) -> bool:
            start = elements.value_start[team.first_parts[batch]]
            return batch.factor(first, last, elements.values[start:], team.room)

        factored = all(team.each_share(factor_share))
        return factored and self._system.factor(team.pool, team.settings.price_damping * mu)

    def correct(self, prices: Array, link_residual: Array) -> Array:
        """Make the direction meet the SOS equations and take `link_residual` off the links.

        Gives its prices. The batches must have measured what is unmet at `prices`.
        """
        team = self._team
        demand = team.summed(team.each(Batch.link_demand))
        change = self._system.solve(team.pool, -link_residual - demand)
        team.each(lambda batch: batch.meet_prices(change))
        return np.asarray(prices + change)
