"""Which iterates are kept for the checker, when a step should only centre, and when to stop."""

import math
import time

from minsparse.relaxation.sdp import Solution
from minsparse.solvers.native.iteration import Candidate, Progress
from minsparse.solvers.native.settings import Settings
from minsparse.solvers.outcome import Controls, Ending


class Candidates:
    """Iterates worth checking: the best SOS feasible one, and the latest.

    Rounding can defeat the checker when mu is tiny, so we also keep the most nearly feasible one
    from each of the last few decades of mu.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._by_decade: dict[int, tuple[float, Solution]] = {}
        self._latest: Solution | None = None
        self.best: Solution | None = None
        self.since_best = 0

    @property
    def improving(self) -> bool:
        return self.best is not None and self.since_best == 0

    def offer(self, solution: Solution, residual: float, mu: float) -> None:
        settings, self._latest = self._settings, solution
        relative, feasible = residual / min(mu, settings.candidate_mu), settings.feasible_residual
        if relative < feasible and (self.best is None or solution.value > self.best.value):
            self.best, self.since_best = solution, 0
        elif self.best:
            self.since_best += 1
        decade = math.floor(math.log10(mu))
        if decade not in self._by_decade or relative < max(self._by_decade[decade][0], feasible):
            self._by_decade[decade] = relative, solution
        if len(self._by_decade) > settings.kept_decades:
            del self._by_decade[next(iter(self._by_decade))]

    def ranked(self) -> list[Solution]:
        kept = [own for _, own in self._by_decade.values()] + [self._latest, self.best]
        distinct = {id(own): own for own in kept if own}
        return sorted(distinct.values(), key=lambda own: -own.value)


class Monitor:
    def __init__(self, controls: Controls, settings: Settings) -> None:
        self._controls, self._settings = controls, settings
        self.candidates, self.iteration = Candidates(settings), 0
        self.wants_centring = False  # whether the next step should be a centring step
        self._centring_steps = self._target_checks = self._failed_trials = 0
        self._trial_passed = False

    def begin(self, resumed_at: int | None) -> None:
        self.iteration, self._began = resumed_at or 0, time.monotonic()
        self._pace = self._controls.pace if resumed_at is None else None

    def review(self, candidate: Candidate, progress: Progress) -> Ending | None:
        """Take note of an iterate. None means that the solve goes on."""
        solution, residual = candidate
        feasible = residual < self._settings.feasible_residual * progress.mu
        if not feasible and self._passes_trial(solution, progress):
            residual = 0.0
        self.candidates.offer(solution, residual, progress.mu)
        self._controls.report(self.iteration, progress.sos_value)
        self.wants_centring = not progress.sos_feasible and self._needs_feasibility(progress)
        self._centring_steps += self.wants_centring
        return self._reason_to_stop(progress)

    def ending_in_trouble(self, progress: Progress) -> Ending:
        solved = self._within(progress, self._settings.troubled_tolerance)
        return Ending.SOLVED if solved else Ending.BREAKDOWN

    def _reason_to_stop(self, progress: Progress) -> Ending | None:
        if self._reaches_target():
            return Ending.ENOUGH
        if self._has_converged(progress):
            return Ending.SOLVED
        if time.monotonic() > self._controls.deadline:
            return Ending.TIME_LIMIT
        if self.iteration >= self._controls.most_iterations:
            return Ending.WORK_LIMIT
        if self._is_hopeless(progress):
            return self.ending_in_trouble(progress)
        return Ending.MISJUDGED if self._is_too_slow() else None

    def _reaches_target(self) -> bool:
        """The checker is asked, as it may take back more than was left for it."""
        best, controls = self.candidates.best, self._controls
        if not (best and self.candidates.improving and best.value >= controls.enough):
            return False
        self._target_checks += 1
        return self._target_checks > self._settings.early_checks or controls.proves_enough(best)

    def _has_converged(self, progress: Progress) -> bool:
        slack = 1.0 if self.candidates.improving else self._settings.stalled_tolerance
        exhausted = self._centring_steps > 2 * self._settings.centring_steps
        return exhausted or self._within(progress, slack)

    def _is_hopeless(self, progress: Progress) -> bool:
        settings = self._settings
        stalled = self.candidates.since_best > settings.patience
        ruined = progress.sos_residual > settings.ruined_residual * progress.mu
        late = progress.mu < settings.late_mu
        return self.iteration >= settings.iteration_limit or (late and (stalled or ruined))

    def _is_too_slow(self) -> bool:
        if self._pace is None or self.iteration != self._settings.paced_iterations:
            return False
        return not self._pace((time.monotonic() - self._began) / self.iteration)

    def _needs_feasibility(self, progress: Progress) -> bool:
        late = progress.mu < self._settings.late_mu and not self._trial_passed
        affordable = self._centring_steps < self._settings.centring_steps
        return (late and affordable) or self._within(progress, 1)

    def _passes_trial(self, solution: Solution, progress: Progress) -> bool:
        """Whether the checker takes little off an iterate, although it is not SOS feasible.

        Many pass, which spares the centring steps. One is tried only where those would start, or
        where the solve could end or be given up.
        """
        controls, settings = self._controls, self._settings
        untried = not (self._trial_passed or self._failed_trials)
        due = (
            (untried and progress.mu < settings.late_mu)
            or self._within(progress, 1)
            or solution.value >= controls.enough
            or (self._trial_passed and self.candidates.since_best >= settings.patience)
        )
        if not (controls.loss and due and self._failed_trials < settings.early_checks):
            return False
        self._trial_passed = controls.loss(solution) < settings.absorbed_loss * progress.gap
        self._failed_trials += not self._trial_passed
        return self._trial_passed

    def _within(self, progress: Progress, slack: float) -> bool:
        return progress.gap <= slack * self._controls.tolerance(progress.sos_value)
