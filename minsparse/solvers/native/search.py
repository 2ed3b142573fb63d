"""The search for a long step: Mehrotra's predictor and corrector, Gondzio's, and refinement."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.solvers.native.batch import Batch, Direction
from minsparse.solvers.native.priced_links import PricedLinks
from minsparse.solvers.native.team import Team
from minsparse.solvers.native.tree_links import tree_links_if_cheaper


class Step(NamedTuple):
    """The batches hold the rest of a direction. The lengths keep it in the cone."""

    prices: Array
    primal: float
    dual: float

    @property
    def worth(self) -> float:
        return self.primal * self.dual


class Search:
    def __init__(self, team: Team, degree: int) -> None:
        self._team, self._degree, self._settings = team, degree, team.settings
        tree = tree_links_if_cheaper(team)
        self._links = tree or PricedLinks(team)
        self._correctors = team.settings.tree_correctors if tree else team.settings.correctors

    def find(self, mu: float, link_residual: Array, least_centring: float) -> Step | None:
        """None if a factorisation broke down."""
        self._mu, self._link_residual = mu, link_residual
        if not (all(self._team.each(Batch.prepare)) and self._links.factor(mu)):
            return None
        affine = self._direction(Batch.affine_target, 1.0)
        centring = max(self._correctors.centring_factor * self._centring(affine), least_centring)
        # The moment side's residual falls only as fast as mu. Closing it sooner would squeeze
        # the iterate against a cone that may have no interior, and blow up the Gram matrices.
        aim, closing = centring * mu, 1 - centring
        step = self._direction(partial(Batch.corrected_target, mu=aim), closing)
        return self._refined(self._recentred(step, aim, closing), aim)

    def projection(self) -> Array:
        """The prices of a direction that only meets the SOS equations, by the last factors."""
        unchanged = np.zeros(self._team.link_count)
        self._team.each(lambda batch: batch.begin(np.zeros(len(batch.gram)), 0.0))
        return self._links.correct(unchanged, unchanged)

    def _centring(self, affine: Step) -> float:
        """Mehrotra's share of mu to aim at, from how far the affine direction gets."""
        primal, dual = min(affine.primal, 1), min(affine.dual, 1)
        after = sum(self._team.each(lambda batch: batch.complementarity_after(primal, dual)))
        ratio = max(after / self._degree / self._mu, self._settings.least_mu_ratio)
        return float(min(1, ratio ** max(2, 3 * min(primal, dual) ** 2)))

    def _recentred(self, step: Step, mu: float, closing: float) -> Step:
        """Gondzio's correctors: among many blocks, a few would otherwise cut every step short."""
        settings = self._settings
        stretch, extra = settings.corrector_reach
        for _ in range(self._correctors.count):
            if min(step.primal, step.dual) > self._correctors.long_enough:
                break
            primal, dual = (min(1, stretch * length + extra) for length in (step.primal, step.dual))
            reached = self._mu + min(primal, dual) * (mu - self._mu)
            low, high = (reached * bound for bound in self._correctors.products)
            kept = [batch.step for batch in self._team.batches]
            target = partial(Batch.recentred_target, primal=primal, dual=dual, low=low, high=high)
            trial = self._weighted(step, kept, self._direction(target, closing))
            if trial.worth < settings.corrector_gain * step.worth:
                self._take(kept)
                break
            step = trial
        return step

    def _weighted(self, old: Step, kept: list[Direction], new: Step) -> Step:
        """The best of the batches' direction and some between it and the `kept` one."""
        fresh = [batch.step for batch in self._team.batches]
        options = [(new, fresh)]
        for weight in self._correctors.weights:
            between = [a.towards(b, weight) for a, b in zip(kept, fresh, strict=True)]
            self._take(between)
            options.append((self._step(old.prices + weight * (new.prices - old.prices)), between))
        step, directions = max(options, key=lambda option: option[0].worth)
        self._take(directions)
        return step

    def _take(self, directions: list[Direction]) -> None:
        for batch, direction in zip(self._team.batches, directions, strict=True):
            batch.step = direction

    def _refined(self, step: Step, mu: float) -> Step:
        """Correct the direction against its true SOS residual, which the certificate pays for.

        The links stay as they are. What is left of their residual lies along nearly redundant
        rows, where each further try would swing the prices and shorten the step.
        """
        for _ in range(self._settings.refinements):
            if self._unmet(step.prices) < self._settings.refined_residual * mu:
                break
            step = self._step(self._links.correct(step.prices, np.zeros(len(step.prices))))
        return step

    def _unmet(self, prices: Array) -> float:
        return max(self._team.each(lambda batch: batch.weighed(batch.unmet(prices))))

    def _direction(self, target: Callable[[Batch], Array], closing: float) -> Step:
        self._team.each(lambda batch: batch.begin(target(batch), closing))
        unchanged = np.zeros(self._team.link_count)
        return self._step(self._links.correct(unchanged, self._link_residual))

    def _step(self, prices: Array) -> Step:
        longest = self._settings.longest_step
        primal, dual = zip(*self._team.each(lambda batch: batch.room(longest)), strict=True)
        return Step(prices, min(primal), min(dual))
