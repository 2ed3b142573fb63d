"""One primal-dual predictor-corrector iteration, over all batches at once."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.relaxation.sdp import BlockSdp, Part, Solution
from minsparse.relaxation.size import set_work
from minsparse.solvers.native.batch import Batch
from minsparse.solvers.native.link_system import LinkSystem

T = TypeVar("T")

STATE = ("z", "slack", "gram")
BATCHES_PER_THREAD = 3
LEAST_SHARED_WORK = 5e7  # below it, threads cost more than they save
LARGEST_BATCH_WORK = 2e10  # keeps temporary arrays small on large grids
# Redundant links leave their prices free to drift. This much of mu on the diagonal holds them.
PRICE_DAMPING = 1e-6
NEARLY_FEASIBLE = 1e-2
RECENTRINGS = 2
REFINEMENTS = 3
ACCURATE = 1e-4  # an SOS residual that needs no refinement, as a share of mu


class Step(NamedTuple):
    """The batches hold the rest of a direction. The lengths keep it in the cone."""

    prices: Array
    primal: float
    dual: float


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
        self.pool, self.shift = pool, shift
        work = np.cumsum([_work(part) for part in sdp.parts])
        shared = threads > 1 and work[-1] > LEAST_SHARED_WORK
        count = max(BATCHES_PER_THREAD * threads if shared else 1, work[-1] / LARGEST_BATCH_WORK)
        cuts = np.unique(np.searchsorted(work, np.linspace(0, work[-1], int(count) + 1), "right"))
        ranges = list(zip(cuts, cuts[1:], strict=False))
        self.batches = list(pool.map(lambda span: Batch(sdp.parts[span[0] : span[1]]), ranges))
        self.link_system = LinkSystem([part.link_rows for part in sdp.parts], sdp.link_count)
        elements = self.link_system.elements
        self._elements = {
            batch: elements.values[elements.value_start[first] :]
            for batch, first in zip(self.batches, cuts, strict=False)
        }
        self._link_rows = np.concatenate([batch.link_rows for batch in self.batches])
        self.degree = sum(len(batch.d) for batch in self.batches)
        self.prices = np.zeros(sdp.link_count)

    def each(self, job: Callable[[Batch], T]) -> list[T]:
        if len(self.batches) == 1:
            return [job(self.batches[0])]
        return list(self.pool.map(job, self.batches))

    def start(self) -> None:
        self.each(partial(Batch.start, shift=1.0, mu=1.0))
        first = self.measure()
        distance = max(first.link_residual, first.moment_residual - 1)
        if distance > NEARLY_FEASIBLE:  # the solution may be far away, so start further out
            shift = 10 * (1 + distance)
            self.each(partial(Batch.start, shift=shift, mu=100 * shift))

    def measure(self) -> Progress:
        moment, sos, gap, moment_residual, sos_residual, links = zip(
            *self.each(lambda batch: batch.measure(self.prices, self.shift)), strict=True
        )
        self._link_residual, self.mu = self._summed(links), sum(gap) / self.degree
        return Progress(
            sum(moment),
            sum(sos),
            self.mu,
            sum(gap),
            max(moment_residual),
            max(sos_residual),
            np.abs(self._link_residual).max(initial=0),
        )

    def step(self) -> bool:
        """Move to the next iterate. False if a factorisation broke down."""
        if not all(self.each(lambda batch: batch.scale() and batch.factor(self._elements[batch]))):
            return False
        if not self.link_system.factor(self.pool, PRICE_DAMPING * self.mu):
            return False
        centring = self._centring(self._direction(Batch.affine_target, 1.0))
        # The moment side's residual falls only as fast as mu. Closing it sooner would squeeze
        # the iterate against a cone that may have no interior, and blow up the Gram matrices.
        mu, closing = centring * self.mu, 1 - centring
        step = self._direction(partial(Batch.corrected_target, mu=mu), closing)
        step = self._refined(self._recentred(step, mu, closing), mu)
        damping = 0.9 + 0.07 * min(step.primal, step.dual, 1)
        primal, dual = min(1, damping * step.primal), min(1, damping * step.dual)
        self.prices = self.prices + dual * step.prices
        self.each(lambda batch: batch.advance(primal, dual))
        return bool(primal + dual > 1e-4)

    def state(self) -> list[Array]:
        own = ([getattr(batch, name) for batch in self.batches] for name in STATE)
        return [*map(np.concatenate, own), self.prices]

    def restore(self, state: list[Array]) -> None:
        self.prices = state[-1]
        for name, whole in zip(STATE, state, strict=False):
            ends = np.cumsum([len(getattr(batch, name)) for batch in self.batches])
            for batch, own in zip(self.batches, np.split(whole, ends[:-1]), strict=True):
                setattr(batch, name, own)

    def solution(self, value: float) -> Solution:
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
        for _ in range(RECENTRINGS):
            if min(step.primal, step.dual) > 0.9:
                break
            primal, dual = (min(1, 1.5 * length + 0.15) for length in (step.primal, step.dual))
            low = 0.3 * (self.mu + min(primal, dual) * (mu - self.mu))
            kept = [batch.step for batch in self.batches]
            target = partial(Batch.recentred_target, primal=primal, dual=dual, low=low)
            trial = self._direction(target, closing)
            if trial.primal * trial.dual < 1.01 * step.primal * step.dual:
                for batch, direction in zip(self.batches, kept, strict=True):
                    batch.step = direction
                break
            step = trial
        return step

    def _refined(self, step: Step, mu: float) -> Step:
        """Correct the direction against its true SOS residual, which the certificate pays for."""
        for _ in range(REFINEMENTS):
            unmet = self.each(partial(Batch.unmet, price_step=step.prices))
            if max(unmet) < ACCURATE * mu:
                break
            step = self._corrected(step.prices, self.each(Batch.link_demand))
        return step

    def _direction(self, target: Callable[[Batch], Array], closing: float) -> Step:
        unchanged = np.zeros(len(self.prices))

        def begin(batch: Batch) -> Array:
            batch.begin(target(batch), closing)
            batch.unmet(unchanged)
            return batch.link_demand()

        return self._corrected(unchanged, self.each(begin))

    def _corrected(self, prices: Array, demands: Sequence[Array]) -> Step:
        change = self.link_system.solve(-self._link_residual - self._summed(demands))

        def correct(batch: Batch) -> tuple[float, float]:
            batch.refine(change)
            return batch.room(1.1)

        primal, dual = zip(*self.each(correct), strict=True)
        return Step(prices + change, min(primal), min(dual))

    def _summed(self, values: Sequence[Array]) -> Array:
        return np.bincount(self._link_rows, np.concatenate(values), len(self.prices)).astype(float)


def _work(part: Part) -> float:
    return float(set_work(float(len(part.cost) - len(part.pivots)), len(part.link_rows)))
