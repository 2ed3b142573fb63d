"""One primal-dual predictor-corrector iteration, over all batches at once."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.relaxation.sdp import BlockSdp, Solution
from minsparse.solvers.native.batch import Batch
from minsparse.solvers.native.link_system import LinkSystem

T = TypeVar("T")
def K(name, default): return float(os.environ.get(name, default))

STATE = ("z", "slack", "gram")
BATCHES_PER_THREAD = 3
BATCH_WORK = 2e10  # flops; keeps temporary arrays small on large grids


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
        work = np.cumsum([part_work(part) for part in sdp.parts])
        count = 1 if work[-1] < 2e7 else max(BATCHES_PER_THREAD * threads, work[-1] / BATCH_WORK)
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
        self.last = (0, 0, 0, 0)

    def each(self, job: Callable[[Batch], T]) -> list[T]:
        if len(self.batches) == 1:
            return [job(self.batches[0])]
        return list(self.pool.map(job, self.batches))

    def start(self) -> None:
        self.each(lambda batch: batch.start(K("S0", 1), K("MU0", 1)))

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
        if not self.link_system.factor(self.pool, K("KAPPA", 1e-6) * self.mu):
            return False
        _, primal, dual = self._direction(Batch.affine_target, 1.0, 1)
        primal, dual = min(primal, 1), min(dual, 1)
        after = sum(self.each(lambda batch: batch.complementarity_after(primal, dual)))
        ratio = max(after / self.degree / self.mu, 1e-3)
        sigma = max(min(1, ratio ** max(K("EXP", 2), 3 * min(primal, dual) ** 2)), K("SIGMIN", 0))
        mu, closing = sigma * self.mu, 1 - K("HOLD", 1) * sigma
        weight = 1 if not K("WEIGHT", 0) else min(1, K("WEIGHT", 0) * min(primal, dual))
        prices, primal, dual = self._direction(lambda b: b.corrected_target(mu, weight), closing, 1)
        used = 0
        for _ in range(int(K("GONDZIO", 2))):
            if min(primal, dual) > K("GSTOP", 0.9):
                break
            aims = [min(1, K("GA", 1.5) * x + K("GB", 0.15)) for x in (primal, dual)]
            kept = [batch.step for batch in self.batches]
            level = K("GLOW", 0.3) * ((1 - min(aims)) * self.mu + min(aims) * mu)
            trial = self._direction(lambda b: b.recentred_target(*aims, level, 30 * level), closing, 1)
            if trial[1] * trial[2] < 1.01 * primal * dual:
                for batch, step in zip(self.batches, kept, strict=True):
                    batch.step = step
                break
            prices, primal, dual = trial
            used += 1
        for _ in range(int(K("PASSES", 3))):
            if max(self.each(lambda batch: batch.unmet(prices))) < K("ACC", 1e-4) * mu:
                break
            prices += self._refine()
            primal, dual = self._room()
            used += 10
        damping = K("D0", 0.9) + K("D1", 0.07) * min(primal, dual, 1)
        primal, dual = min(1, damping * primal), min(1, damping * dual)
        if K("SAME", 0):
            primal = dual = min(primal, dual)
        self.last = (primal, dual, sigma, used)
        self.prices = self.prices + dual * prices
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

    def _direction(
        self, target: Callable[[Batch], Array], closing: float, passes: int
    ) -> tuple[Array, float, float]:
        unchanged = np.zeros(len(self.prices))

        def begin(batch: Batch) -> None:
            batch.begin(target(batch), closing)
            batch.unmet(unchanged)

        self.each(begin)
        return self._refine(), *self._room()

    def _refine(self) -> Array:
        """One pass against the direction's true residuals. Gives the change in prices."""
        demand = self._summed(self.each(Batch.link_demand))
        change = self.link_system.solve(-self._link_residual - demand)
        self.each(lambda batch: batch.refine(change))
        return change

    def _room(self) -> tuple[float, float]:
        primal, dual = zip(*self.each(lambda batch: batch.room(1.1)), strict=True)
        return min(primal), min(dual)

    def _summed(self, values) -> Array:
        return np.bincount(self._link_rows, np.concatenate(values), len(self.prices)).astype(float)


def part_work(part) -> float:
    """Roughly the time that a part takes in one iteration, in flops."""
    moments, links = float(len(part.cost)), len(part.link_rows)
    free = moments - len(part.pivots)
    dense = free**3 / 3 + links * free * (free + links) / 2 + 300 * free**2
    return dense + 600 * float((part.sizes**3).sum()) + 1e5 * len(part.sizes)
