"""The solver's loop: measure, keep what may certify, decide whether to stop, step."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from minsparse.relaxation.sdp import BlockSdp, Solution
from minsparse.solvers.native.checkpoint import Checkpoint, Saved
from minsparse.solvers.native.iteration import CLEAN, Iterate, Progress
from minsparse.solvers.native.schur import factor_parts
from minsparse.solvers.outcome import Controls, Ending, Outcome
from minsparse.solvers.process_state import blas_threads

ITERATION_LIMIT = 200
PATIENCE = 5  # late iterations without a better candidate
LATE = 1e-5  # mu below which rounding starts to tell, so that a clean iterate is wanted by then
HOLDS = 8  # iterations spent on the SOS residual alone when late, and as many again at the end
RUINED = 1e5  # an SOS residual, in units of mu, from which no late iterate recovers
KEPT = 4
PACED = 2  # iterations that show how long one takes
EARLY_CHECKS = 3
ABSORBED = 0.25  # a loss to the check, as a share of the duality gap, that no hold would repay
CHECKPOINT_SECONDS = 60


class Candidates:
    """Iterates worth checking.

    The checker absorbs an SOS residual that is small against mu: such an iterate is clean.
    Rounding can defeat that when mu is tiny, so we keep the cleanest for each of the last few
    decades of mu, the best clean one, and the latest.
    """

    def __init__(self) -> None:
        self._by_decade: dict[int, tuple[float, Solution]] = {}
        self._latest: Solution | None = None
        self._best_clean: Solution | None = None
        self.since_best = self._checks = 0

    @property
    def best(self) -> float:
        return self._best_clean.value if self._best_clean else -math.inf

    @property
    def improving(self) -> bool:
        return self.since_best == 0 and self.best > -math.inf

    def offer(self, solution: Solution, residual: float, mu: float) -> None:
        self._latest = solution
        dirt = residual / min(mu, 1e-3)
        if dirt < CLEAN and solution.value > self.best:
            self._best_clean, self.since_best = solution, 0
        elif self.best > -math.inf:
            self.since_best += 1
        decade = math.floor(math.log10(mu))
        if decade not in self._by_decade or dirt < max(self._by_decade[decade][0], CLEAN):
            self._by_decade[decade] = dirt, solution
        if len(self._by_decade) > KEPT:
            del self._by_decade[next(iter(self._by_decade))]

    def suffice(self, controls: Controls) -> bool:
        """Whether the best proves enough. The check may take back more than was left for it."""
        if not (self._best_clean and self.improving and self.best >= controls.enough):
            return False
        self._checks += 1
        return self._checks > EARLY_CHECKS or controls.proves_enough(self._best_clean)

    def ranked(self) -> list[Solution]:
        kept = [own for _, own in self._by_decade.values()] + [self._latest, self._best_clean]
        distinct = {id(own): own for own in kept if own}
        return sorted(distinct.values(), key=lambda own: -own.value)


class Trials:
    """Checks of iterates that are not clean. Many pass all the same, which spares the holds."""

    def __init__(self, controls: Controls) -> None:
        self._controls, self._failures, self.passing = controls, 0, False

    def passes(self, solution: Solution, progress: Progress, since_best: int) -> bool:
        """Tried only where holds would start, or the solve could end or be given up."""
        controls = self._controls
        first_late = progress.mu < LATE and not (self.passing or self._failures)
        final = _within(progress, controls, 1) or solution.value >= controls.enough
        due = first_late or final or (self.passing and since_best >= PATIENCE)
        if not (controls.loss and due and self._failures < EARLY_CHECKS):
            return False
        self.passing = controls.loss(solution) < ABSORBED * progress.gap
        self._failures += not self.passing
        return self.passing


def kernels_loaded() -> bool:
    """Whether this process has run the solver, so that nothing is left to compile."""
    return bool(factor_parts.signatures)


def solve_native(sdp: BlockSdp, controls: Controls) -> Outcome:
    candidates, count, held, inherited = Candidates(), 0, 0, 0.0
    trials = Trials(controls)
    checkpoint = Checkpoint(controls.checkpoint, sdp) if controls.checkpoint else None
    # Our threads each call BLAS, so its own would only compete with them.
    with blas_threads(1), ThreadPoolExecutor(controls.threads) as pool:
        try:
            iterate = Iterate(sdp, controls.shift, pool, controls.threads)
            if stored := checkpoint and checkpoint.load(iterate.state()):
                state, count, inherited = stored
                iterate.restore(state)
            else:
                iterate.start(controls.depth, controls.cautious)
            saved = began = time.monotonic()
            while True:
                progress = iterate.measure()
                if not np.isfinite([progress.sos_value, progress.mu]).all() or progress.mu <= 0:
                    ending = Ending.BREAKDOWN
                    break
                solution, residual = iterate.candidate(progress)
                passed = not iterate.clean and trials.passes(
                    solution, progress, candidates.since_best
                )
                candidates.offer(solution, 0.0 if passed else residual, progress.mu)
                controls.report(count, progress.sos_value)
                early_hold = progress.mu < LATE and held < HOLDS and not trials.passing
                hold = not iterate.clean and (early_hold or _within(progress, controls, 1))
                held += hold
                reason = _reason_to_stop(progress, candidates, controls, count, held)
                if count == PACED and not reason and controls.pace and not stored:
                    if not controls.pace((time.monotonic() - began) / PACED):
                        return Outcome([], Ending.MISJUDGED, count)
                due = reason or time.monotonic() > saved + CHECKPOINT_SECONDS
                if checkpoint and due and candidates.since_best == 0:
                    seconds = inherited + time.monotonic() - began
                    checkpoint.save(Saved(iterate.state(), count, seconds))
                    saved = time.monotonic()
                if reason or not iterate.step(hold):
                    ending = reason or _after_trouble(progress, controls)
                    break
                count += 1
        except KeyboardInterrupt:
            pool.shutdown(cancel_futures=True)
            ending = Ending.INTERRUPTED
    return Outcome(candidates.ranked(), ending, count, inherited)


def _reason_to_stop(
    progress: Progress, candidates: Candidates, controls: Controls, count: int, held: int
) -> Ending | None:
    if candidates.suffice(controls):
        return Ending.ENOUGH
    if held > 2 * HOLDS or _within(progress, controls, 1 if candidates.improving else 0.01):
        return Ending.SOLVED
    if time.monotonic() > controls.deadline:
        return Ending.TIME_LIMIT
    if count >= controls.most_iterations:
        return Ending.WORK_LIMIT
    hopeless = candidates.since_best > PATIENCE or progress.sos_residual > RUINED * progress.mu
    if count >= ITERATION_LIMIT or (hopeless and progress.mu < LATE):
        return _after_trouble(progress, controls)
    return None


def _after_trouble(progress: Progress, controls: Controls) -> Ending:
    return Ending.SOLVED if _within(progress, controls, 30) else Ending.BREAKDOWN


def _within(progress: Progress, controls: Controls, slack: float) -> bool:
    return progress.gap <= slack * controls.tolerance(progress.sos_value)
