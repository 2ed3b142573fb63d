"""The primal-dual iterate over all batches: its start, its measures and its steps."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.relaxation.sdp import Solution
from minsparse.solvers.native.batch import Batch
from minsparse.solvers.native.search import Search
from minsparse.solvers.native.team import Team

STATE = ("z", "slack", "gram")


@dataclass(frozen=True)
class Progress:
    moment_value: float
    sos_value: float
    mu: float
    gap: float
    moment_residual: float
    sos_residual: float
    link_residual: float
    sos_feasible: bool

    @property
    def is_sound(self) -> bool:
        return math.isfinite(self.sos_value) and 0 < self.mu < math.inf


class Candidate(NamedTuple):
    solution: Solution
    sos_residual: float


class Iterate:
    def __init__(self, team: Team, shift: float) -> None:
        self.team, self.shift, self.settings = team, shift, team.settings
        self.batches, self.each = team.batches, team.each
        self.degree = sum(len(batch.d) for batch in self.batches)
        self._search = Search(team, self.degree)
        self.prices = np.zeros(team.link_count)
        self._has_stepped = False

    def start(self, depth: float | None = None, cautious: bool = False) -> None:
        settings, mu = self.settings, self.settings.start_mu
        if depth is not None:
            mu = float(np.clip(depth / settings.depth_per_mu, *settings.start_mu_range))
        shift = settings.start_shift * mu**0.5
        self.each(partial(Batch.start, shift=shift, mu=mu))
        first = self.measure()
        distance = max(first.link_residual, first.moment_residual - shift)
        if cautious or distance > settings.near_start:  # the solution may be far away
            shift = settings.distant_shift * (1 + distance)
            self.each(partial(Batch.start, shift=shift, mu=settings.distant_mu * shift))

    def measure(self) -> Progress:
        moment, sos, gap, moment_residual, sos_residual, links = zip(
            *self.each(lambda batch: batch.measure(self.prices, self.shift)), strict=True
        )
        self._link_residual, mu = self.team.summed(links), sum(gap) / self.degree
        self.progress = Progress(
            sum(moment),
            sum(sos),
            mu,
            sum(gap),
            max(moment_residual),
            max(sos_residual),
            np.abs(self._link_residual).max(initial=0),
            max(sos_residual) < self.settings.feasible_residual * mu,
        )
        return self.progress

    def step(self, centring_only: bool = False) -> bool:
        """Move to the next iterate. False if a factorisation broke down, or no step is left.

        With `centring_only`, mu stays about where it is, and the step removes the SOS residual.
        """
        settings, progress = self.settings, self.progress
        centring = settings.centring_step if centring_only else settings.infeasible_centring
        step = self._search.find(
            progress.mu, self._link_residual, 0.0 if progress.sos_feasible else centring
        )
        if step is None:
            return False
        # Staying well inside the cone keeps the next steps long.
        share = settings.step_share[0] + settings.step_share[1] * min(step.primal, step.dual, 1)
        primal, dual = min(1, share * step.primal), min(1, share * step.dual)
        self._advance(step.prices, primal, dual)
        self._has_stepped = True
        return bool(primal + dual > settings.least_step)

    def project(self) -> Candidate:
        """Meet the SOS equations if that is within reach, and give the best point to check.

        The correction is the least in the last step's scaling, so it needs no factorisation. If it
        ends near the cone's boundary we do not go on from there, but a certificate does not mind.
        """
        settings, before = self.settings, self.progress
        near = before.sos_residual < settings.projected_residual * before.mu
        if before.sos_feasible or not (near and self._has_stepped):
            return self._candidate()
        prices = self._search.projection()
        if not self._stays_in_cone(settings.candidate_room):
            return self._candidate()
        roomy, state = self._stays_in_cone(settings.projection_room), self.state()
        self._advance(prices, 0.0, 1.0)
        after = self.measure()
        projected = self._candidate()
        better = after.is_sound and after.sos_residual < before.sos_residual
        if not (better and roomy):
            self.restore(state)
            self.measure()
        return projected if better else self._candidate()

    def state(self) -> list[Array]:
        own = ([getattr(batch, name) for batch in self.batches] for name in STATE)
        return [*map(np.concatenate, own), self.prices]

    def restore(self, state: list[Array]) -> None:
        self.prices = state[-1]
        for name, whole in zip(STATE, state, strict=False):
            ends = np.cumsum([len(getattr(batch, name)) for batch in self.batches])
            for batch, own in zip(self.batches, np.split(whole, ends[:-1]), strict=True):
                setattr(batch, name, own)

    def _stays_in_cone(self, length: float) -> bool:
        return all(self.each(lambda batch: batch.gram_stays_in_cone(length)))

    def _advance(self, prices: Array, primal: float, dual: float) -> None:
        self.prices = self.prices + dual * prices
        self.each(lambda batch: batch.advance(primal, dual))

    def _candidate(self) -> Candidate:
        moments, grams = zip(*self.each(Batch.moments_and_grams), strict=True)
        solution = Solution(sum(moments, []), sum(grams, []), self.prices, self.progress.sos_value)
        return Candidate(solution, self.progress.sos_residual)
