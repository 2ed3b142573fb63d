"""The primal-dual iterate over all batches: its start, its measures and its steps."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.relaxation.sdp import BlockSdp, Solution
from minsparse.solvers.native.batch import Batch
from minsparse.solvers.native.search import Search, Step
from minsparse.solvers.native.team import Team

STATE = ("z", "slack", "gram")
START_SHIFT = 0.3  # into the cone, at a mu of 1
# Too small a first mu jams the steps, and too large a one wastes them.
DEPTH_PER_MU, START_MU = 30, (0.02, 10.0)
NEARLY_FEASIBLE = 1e-2
CLEAN = 1 / 30  # an SOS residual that the checker absorbs, as a share of mu
CLEANING = 0.2  # the least centring that leaves room for a full step, which removes that residual
HOLDING = 0.8
FULL_STEP = 1.002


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
        self.degree = sum(len(batch.d) for batch in self.batches)
        self._search = Search(sdp, self.team, self.degree)
        self.prices = np.zeros(sdp.link_count)
        self._rest: Step | None = None

    def start(self, depth: float | None = None, cautious: bool = False) -> None:
        mu = 1.0 if depth is None else float(np.clip(depth / DEPTH_PER_MU, *START_MU))
        shift = START_SHIFT * mu**0.5
        self.each(partial(Batch.start, shift=shift, mu=mu))
        first = self.measure()
        distance = max(first.link_residual, first.moment_residual - shift)
        if cautious or distance > NEARLY_FEASIBLE:  # the solution may be far away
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
        centring = 0.0 if self.clean else HOLDING if hold else CLEANING
        step = self._search.find(self.mu, self._link_residual, centring)
        if step is None:
            return False
        # Staying well inside the cone keeps the next steps long.
        damping = 0.7 + 0.2 * min(step.primal, step.dual, 1)
        primal, dual = min(1, damping * step.primal), min(1, damping * step.dual)
        self.prices = self.prices + dual * step.prices
        self.each(lambda batch: batch.advance(primal, dual))
        completes = self._search.effort.completes and not self.clean and step.dual > FULL_STEP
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
