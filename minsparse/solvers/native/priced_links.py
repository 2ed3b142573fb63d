"""The Newton system for any links: eliminate each part's moments, then solve for the prices."""

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.relaxation.sdp import BlockSdp
from minsparse.solvers.native.batch import Batch
from minsparse.solvers.native.link_system import LinkSystem
from minsparse.solvers.native.team import Team

# Redundant links leave their prices free to drift. This much of mu on the diagonal holds them.
PRICE_DAMPING = 1e-6


class PricedLinks:
    def __init__(self, sdp: BlockSdp, team: Team) -> None:
        self._team = team
        self._system = LinkSystem(
            [part.link_rows for part in sdp.parts], sdp.link_count, team.threads
        )

    def factor(self, mu: float) -> bool:
        team, elements = self._team, self._system.elements

        def factor_share(batch: Batch, first: int, last: int) -> bool:
            start = elements.value_start[team.first_parts[batch]]
            return batch.factor(first, last, elements.values[start:], team.room)

        factored = all(team.each_share(factor_share))
        return factored and self._system.factor(team.pool, PRICE_DAMPING * mu)

    def correct(self, prices: Array, link_residual: Array) -> Array:
        """Make the direction meet the SOS equations and take `link_residual` off the links.

        Gives its prices. The batches must have measured what is unmet at `prices`.
        """
        team = self._team
        demand = team.summed(team.each(Batch.link_demand))
        change = self._system.solve(team.pool, -link_residual - demand)
        team.each(lambda batch: batch.meet_prices(change))
        return np.asarray(prices + change)
