"""One primal-dual predictor-corrector iteration, over all batches at once."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.relaxation.sdp import BlockSdp, Solution
from minsparse.solvers.native.batch import Batch, Direction
from minsparse.solvers.native.priced_links import PricedLinks
from minsparse.solvers.native.team import Team
from minsparse.solvers.native.tree_links import tree_links_if_cheaper

STATE = ("z", "slack", "gram")
START_SHIFT = 0.3
NEARLY_FEASIBLE = 1e-2
REFINEMENTS = 3
CLEAN = 1 / 30  # an SOS residual that the checker absorbs, as a share of mu
CLEANING = 0.2  # the least centring that leaves room for a full step, which removes that residual
HOLDING = 0.8
FULL_STEP = 1.002
ACCURATE = 1e-3  # an SOS residual that needs no refinement, as a share of mu


class Effort(NamedTuple):
    """How hard to look for a long step, once the Newton system is factored."""

    boldness: float  # times Mehrotra's centring
    recentrings: int
    long_enough: float
    products: tuple[float, float]  # the range that recentring aims at, in units of mu
    weights: tuple[float, ...]  # of a recentring, to try beside 1
    completes: bool  # whether to offer the end of a full SOS step for checking


USUAL = Effort(1.0, 2, 0.9, (0.3, 9.0), (), False)
# On a tree of large cliques, a hundred directions cost less than one factorisation.
THOROUGH = Effort(0.4, 10, 1.12, (0.7, 2.1), (0.3, 0.6), True)


class Step(NamedTuple):
    """The batches hold the rest of a direction. The lengths keep it in the cone."""

    prices: Array
    primal: float
    dual: float

    @property
    def worth(self) -> float:
        return self.primal * self.dual


@dataclass(frozen=True)
class Progress:
    moment_value: float
    sos_value: float
    mu: float
    gap: float
    moment_residual: float
    sos_residual: float
    link_residual: float


class Iterate:
    def __init__(self, sdp: BlockSdp, shift: float, pool: Executor, threads: int) -> None:
        self.team, self.shift = Team(sdp, pool, threads), shift
        self.batches, self.each = self.team.batches, self.team.each
        tree = tree_links_if_cheaper(sdp, self.team)
        self.links, self.effort = tree or PricedLinks(sdp, self.team), THOROUGH if tree else USUAL
        self.degree = sum(len(batch.d) for batch in self.batches)
        self.prices = np.zeros(sdp.link_count)
        self._rest: Step | None = None

    def start(self) -> None:
        self.each(partial(Batch.start, shift=START_SHIFT, mu=1.0))
        first = self.measure()
        distance = max(first.link_residual, first.moment_residual - START_SHIFT)
        if distance > NEARLY_FEASIBLE:  # the solution may be far away, so start further out
            shift = 10 * (1 + distance)
            self.each(partial(Batch.start, shift=shift, mu=100 * shift))

    def measure(self) -> Progress:
        moment, sos, gap, moment_residual, sos_residual, links = zip(
            *self.each(lambda batch: batch.measure(self.prices, self.shift)), strict=True
        )
        self._link_residual, self.mu = self.team.summed(links), sum(gap) / self.degree
        self.clean = max(sos_residual) < CLEAN * self.mu
        return Progress(
            sum(moment),
            sum(sos),
            self.mu,
            sum(gap),
            max(moment_residual),
            max(sos_residual),
            np.abs(self._link_residual).max(initial=0),
        )

    def step(self, hold: bool = False) -> bool:
        """Move to the next iterate. False if a factorisation broke down.

        With `hold`, mu stays about where it is, and the step only removes the SOS residual.
        """
        if not (all(self.each(Batch.prepare)) and self.links.factor(self.mu)):
            return False
        centring = self.effort.boldness * self._centring(self._direction(Batch.affine_target, 1.0))
        centring = centring if self.clean else max(centring, HOLDING if hold else CLEANING)
        # The moment side's residual falls only as fast as mu. Closing it sooner would squeeze
        # the iterate against a cone that may have no interior, and blow up the Gram matrices.
        mu, closing = centring * self.mu, 1 - centring
        step = self._direction(partial(Batch.corrected_target, mu=mu), closing)
        step = self._refined(self._recentred(step, mu, closing), mu)
        # Staying well inside the cone keeps the next steps long.
        damping = 0.7 + 0.2 * min(step.primal, step.dual, 1)
        primal, dual = min(1, damping * step.primal), min(1, damping * step.dual)
        self.prices = self.prices + dual * step.prices
        self.each(lambda batch: batch.advance(primal, dual))
        completes = self.effort.completes and not self.clean and step.dual > FULL_STEP
        self._rest = Step(step.prices, 0, 1 - dual) if completes else None
        return bool(primal + dual > 1e-4)

    def candidate(self, progress: Progress) -> tuple[Solution, float]:
        """The best point to check, and its SOS residual.

        A full SOS step leaves no residual. It may end too near the cone's boundary to go on from,
        but a certificate does not mind that.
        """
        if self._rest is None:
            return self._solution(progress.sos_value), progress.sos_residual
        state, rest = self.state(), self._rest
        self.prices = self.prices + rest.dual * rest.prices
        self.each(lambda batch: batch.advance(0, rest.dual))
        completed = self.measure()
        solution = self._solution(completed.sos_value)
        self.restore(state)
        self.measure()
        return solution, completed.sos_residual

    def state(self) -> list[Array]:
        own = ([getattr(batch, name) for batch in self.batches] for name in STATE)
        return [*map(np.concatenate, own), self.prices]

    def restore(self, state: list[Array]) -> None:
        self.prices = state[-1]
        for name, whole in zip(STATE, state, strict=False):
            ends = np.cumsum([len(getattr(batch, name)) for batch in self.batches])
            for batch, own in zip(self.batches, np.split(whole, ends[:-1]), strict=True):
                setattr(batch, name, own)

    def _solution(self, value: float) -> Solution:
        moments, grams = zip(*self.each(Batch.moments_and_grams), strict=True)
        return Solution(sum(moments, []), sum(grams, []), self.prices, value)

    def _centring(self, affine: Step) -> float:
        """Mehrotra's share of mu to aim at, from how far the affine direction gets."""
        primal, dual = min(affine.primal, 1), min(affine.dual, 1)
        after = sum(self.each(lambda batch: batch.complementarity_after(primal, dual)))
        ratio = max(after / self.degree / self.mu, 1e-3)
        return float(min(1, ratio ** max(2, 3 * min(primal, dual) ** 2)))

    def _recentred(self, step: Step, mu: float, closing: float) -> Step:
        """Gondzio's correctors: among many blocks, a few would otherwise cut every step short."""
        for _ in range(self.effort.recentrings):
            if min(step.primal, step.dual) > self.effort.long_enough:
                break
            primal, dual = (min(1, 1.5 * length + 0.15) for length in (step.primal, step.dual))
            reached = self.mu + min(primal, dual) * (mu - self.mu)
            low, high = (reached * bound for bound in self.effort.products)
            kept = [batch.step for batch in self.batches]
            target = partial(Batch.recentred_target, primal=primal, dual=dual, low=low, high=high)
            trial = self._weighted(step, kept, self._direction(target, closing))
            if trial.worth < 1.01 * step.worth:
                self._take(kept)
                break
            step = trial
        return step

    def _weighted(self, old: Step, kept: list[Direction], new: Step) -> Step:
        """The best of the batches' direction and some between it and the `kept` one."""
        fresh = [batch.step for batch in self.batches]
        options = [(new, fresh)]
        for weight in self.effort.weights:
            between = [a.towards(b, weight) for a, b in zip(kept, fresh, strict=True)]
            self._take(between)
            options.append((self._step(old.prices + weight * (new.prices - old.prices)), between))
        step, directions = max(options, key=lambda option: option[0].worth)
        self._take(directions)
        return step

    def _take(self, directions: list[Direction]) -> None:
        for batch, direction in zip(self.batches, directions, strict=True):
            batch.step = direction

    def _refined(self, step: Step, mu: float) -> Step:
        """Correct the direction against its true SOS residual, which the certificate pays for."""
        for _ in range(REFINEMENTS):
            if self._unmet(step.prices) < ACCURATE * mu:
                break
            step = self._corrected(step.prices)
        return step

    def _unmet(self, prices: Array) -> float:
        return max(self.each(lambda batch: batch.weighed(batch.unmet(prices))))

    def _direction(self, target: Callable[[Batch], Array], closing: float) -> Step:
        unchanged = np.zeros(len(self.prices))

        def begin(batch: Batch) -> None:
            batch.begin(target(batch), closing)
            batch.unmet(unchanged)

        self.each(begin)
        return self._corrected(unchanged)

    def _corrected(self, prices: Array) -> Step:
        return self._step(self.links.correct(prices, self._link_residual))

    def _step(self, prices: Array) -> Step:
        primal, dual = zip(*self.each(lambda batch: batch.room(1.25)), strict=True)
        return Step(prices, min(primal), min(dual))
