"""One relaxation of a grid, solved and checked."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from minsparse.bounding.extraction import Extraction, extract
from minsparse.bounding.incumbent import Incumbent
from minsparse.bounding.run import Run
from minsparse.model.formulation import Formulation
from minsparse.proof.check import cost_ceiling
from minsparse.proof.gap import gap_percent
from minsparse.relaxation.assembly import Relaxation
from minsparse.relaxation.certify import best_certificate
from minsparse.relaxation.sdp import Solution
from minsparse.solvers.dispatch import solve_sdp
from minsparse.solvers.outcome import Controls, Ending
from minsparse.verification.grid_bound import EMPTY_CERTIFICATE, on_the_grid

FINEST = 2e-7  # relative accuracy that we ask of a solver at most
UNAIMED = 1e-4  # and while the local solver has yet to say how large the gap is
CHECK_LOSS = 100  # tolerances that the check may take off a relaxation that counts as solved
CLARABEL_MOMENTS = 4000  # in all; it takes minutes on much more

Pace = Callable[[float], bool]  # whether to go on, given the seconds of an iteration


@dataclass
class Attempt:
    """`precision` is the share of the gap that it leaves to which the relaxation is solved."""

    formulation: Formulation
    relaxation: Relaxation
    incumbent: Incumbent
    run: Run
    precision: float
    weaker_bound: float | None = None  # of the relaxation that this one strengthens
    tries_early: bool = False  # whether a check costs less than an iteration

    def __post_init__(self) -> None:
        self.bound, self.certificate = self.formulation.least_cost, EMPTY_CERTIFICATE
        self.iterations = 0
        self._proved = -math.inf  # by the certificate alone
        self._solution: Solution | None = None
        self._checked: list[Solution] = []

    @property
    def target(self) -> float:
        best = self.incumbent.best
        return best.cost - self.incumbent.scale * self.run.target_gap / 100 if best else math.inf

    def extraction(self) -> Extraction | None:
        solution = self._solution
        with self.run.timing("check"):
            return extract(self.formulation, self.relaxation, solution) if solution else None

    def solve(self, reserve: float, pace: Pace | None = None) -> Ending:
        """Keep `reserve` seconds for the check. After a breakdown, try other ways."""
        run, sdp = self.run, self.relaxation.sdp
        controls = Controls(
            threads=run.threads,
            deadline=time.monotonic() + run.remaining - reserve,
            enough=self._enough(),
            proves_enough=self._proves_enough,
            loss=self._loss if self.tries_early else None,
            depth=self._depth(),
            tolerance=self._tolerance,
            report=self._report,
            checkpoint=run.checkpoint,
        )
        ending = self._try(run.solver, replace(controls, pace=pace))
        ways = [("native", "from a distant start")] if run.solver == "native" else []
        if ways and sum(len(part.cost) for part in sdp.parts) <= CLARABEL_MOMENTS:
            ways.append(("clarabel", "with Clarabel"))
        for solver, how in ways:
            if ending != Ending.BREAKDOWN or time.monotonic() > controls.deadline:
                break
            run.say(f"  numerical breakdown; trying again {how}")
            ending = self._try(solver, replace(controls, cautious=True, checkpoint=None))
        return ending

    def _try(self, solver: str, controls: Controls) -> Ending:
        with self.run.timing("solve"):
            outcome = solve_sdp(self.relaxation.sdp, solver, controls)
            self.run.inherited += outcome.inherited_seconds
        self.iterations += outcome.iterations
        self._check(outcome.candidates)
        if self.bound >= self.target:
            return outcome.ending if outcome.ending == Ending.INTERRUPTED else Ending.ENOUGH
        if outcome.ending not in (Ending.SOLVED, Ending.ENOUGH):
            return outcome.ending
        claimed = self._solution.value if self._solution else math.inf
        loss = claimed - self._proved / self.relaxation.unit
        return Ending.SOLVED if loss < CHECK_LOSS * self._tolerance(claimed) else Ending.BREAKDOWN

    def _check(self, candidates: list[Solution]) -> None:
        fresh = [own for own in candidates if not any(own is old for old in self._checked)]
        self._checked += fresh
        if self.bound >= self.target:
            return
        with self.run.timing("check"):
            proved, certificate, solution = best_certificate(self.relaxation, fresh, self._proved)
            if certificate:
                self._proved, self._solution = proved, solution
                self.bound, self.certificate = on_the_grid(self.formulation, proved), certificate

    def _depth(self) -> float | None:
        best, weaker = self.incumbent.best, self.weaker_bound
        return (best.cost - weaker) / self.relaxation.unit if best and weaker is not None else None

    def _enough(self) -> float:
        best, unit = self.incumbent.best, self.relaxation.unit
        if best is None:
            return 2 * cost_ceiling(self.formulation.problem) / unit + 1
        # A little past the target, since the check gives some of it back.
        return (0.95 * self.target + 0.05 * best.cost) / unit

    def _loss(self, solution: Solution) -> float:
        self._check([solution])
        return solution.value - self._proved / self.relaxation.unit

    def _proves_enough(self, solution: Solution) -> bool:
        self._check([solution])
        return self.bound >= self.target

    def _tolerance(self, value: float) -> float:
        best, unit = self.incumbent.best, self.relaxation.unit
        scale = self.incumbent.scale or unit * self.formulation.network.bus_count
        target = scale * self.run.target_gap / 100
        if best is None:
            wanted = max(target / 10, UNAIMED * scale) if self.incumbent.searching else 0.0
        else:
            left = min(best.cost - value * unit, 0.05 * scale)
            # A gap well above the target need not be known more finely than the target,
            wanted = max(self.precision * left, min(target, 50 * self.precision * left, left / 6))
            # but a few more iterations are cheaper than another round.
            wanted = min(wanted, max(left - 0.95 * target, self.precision * left / 4))
        return max(FINEST * scale, wanted) / unit

    def _report(self, iteration: int, value: float) -> None:
        self.incumbent.poll()
        shown = described(value * self.relaxation.unit, self.incumbent)
        self.run.say_at_times(f"  iteration {iteration}: not yet certified, {shown}")


def described(bound: float, incumbent: Incumbent) -> str:
    gap = gap_percent(bound, incumbent.best.cost, incumbent.gap_floor) if incumbent.best else None
    return f"{bound:.8g}" + ("" if gap is None else f", gap {gap:.4f} %")
