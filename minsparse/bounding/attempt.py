"""One relaxation of a grid, solved and checked."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from minsparse.bounding.extraction import Extraction, extract
from minsparse.bounding.incumbent import Incumbent
from minsparse.bounding.run import Run
from minsparse.bounding.tuning import TUNING
from minsparse.proof.check import cost_ceiling
from minsparse.proof.gap import gap_percent
from minsparse.relaxation.assembly import Relaxation
from minsparse.relaxation.certify import best_certificate
from minsparse.relaxation.sdp import Solution
from minsparse.relaxation.size import Size
from minsparse.solvers.dispatch import solve_sdp
from minsparse.solvers.outcome import SHIFT, Controls, Ending
from minsparse.sparsity.formulation import Formulation
from minsparse.verification.grid_bound import PartProof, on_the_grid

Pace = Callable[[float], bool]  # whether to go on, given the seconds of an iteration


@dataclass
class Attempt:
    """`precision` is the share of the gap that it leaves to which the relaxation is solved."""

    formulation: Formulation
    relaxation: Relaxation
    size: Size
    incumbent: Incumbent
    run: Run
    precision: float
    weaker_bound: float | None = None  # of the relaxation that this one strengthens

    def __post_init__(self) -> None:
        self.bound, self.proof = self.formulation.region.least_cost, PartProof()
        self.iterations = 0
        self._proved = -math.inf  # by the certificate alone
        self._solution: Solution | None = None
        self._checked: list[Solution] = []
        self._check_work = TUNING.checking_per_moment * self.size.moments
        self._work_reserve = 0.0
        building = TUNING.building_overhead + TUNING.building_per_moment * self.size.moments
        self.run.charge("build", building)

    @property
    def target(self) -> float:
        best = self.incumbent.best
        return best.cost - self.incumbent.scale * self.run.target_gap / 100 if best else math.inf

    @property
    def _finest(self) -> float:
        """The best relative accuracy to ask of a solver. A tiny target needs more than usual."""
        needed = TUNING.target_share * self.run.target_gap / 100
        return min(max(needed, TUNING.very_finest), TUNING.finest) if needed else TUNING.finest

    def extraction(self) -> Extraction | None:
        solution = self._solution
        with self.run.timing("check"):
            return extract(self.formulation, self.relaxation, solution) if solution else None

    def solve(self, reserve: float, pace: Pace | None = None) -> Ending:
        """Keep `reserve` seconds for the check. After a breakdown, try other ways.

        A round with a `pace` was sized to the budget. It gains nothing until its last iterations,
        so it may run a little over.
        """
        run, sdp = self.run, self.relaxation.sdp
        self._work_reserve = self._check_work / TUNING.work_per_unit
        if pace and run.work_limit is not None:
            self._work_reserve, pace = -TUNING.grace * run.work_limit, None
        elif pace:
            reserve = -TUNING.grace * (run.time_limit or 0)
        controls = Controls(
            shift=SHIFT * self._finest / TUNING.finest,
            threads=run.threads,
            deadline=time.monotonic() + run.remaining - reserve,
            enough=self._enough(),
            proves_enough=self._proves_enough,
            loss=self._loss if self._check_work < self.size.work else None,
            depth=self._depth(),
            tolerance=self._tolerance,
            report=self._report,
            checkpoint=run.checkpoint,
        )
        ending = self._try(run.solver, replace(controls, pace=pace))
        ways = [("native", "from a distant start")] if run.solver == "native" else []
        if ways and sum(len(part.cost) for part in sdp.parts) <= TUNING.clarabel_moments:
            ways.append(("clarabel", "with Clarabel"))
        for solver, how in ways:
            if ending != Ending.BREAKDOWN or run.limit_reached:
                break
            run.say(f"  numerical breakdown; trying again {how}")
            ending = self._try(solver, replace(controls, cautious=True, checkpoint=None))
        return ending

    def _try(self, solver: str, controls: Controls) -> Ending:
        run = self.run
        if run.by_work:
            affordable = (run.left - self._work_reserve) * TUNING.work_per_unit / self.size.work
            controls = replace(controls, most_iterations=affordable - 1)
        # The iterates of an infeasible problem may overflow, which the solver and the check notice.
        with run.timing("solve"), np.errstate(all="ignore"):
            outcome = solve_sdp(self.relaxation.sdp, solver, controls)
            run.inherited += outcome.inherited_seconds
        # An external solver's iterations may be thousands of cheap ones.
        most = math.inf if solver == "native" else TUNING.most_iterations
        run.charge("solve", (min(outcome.iterations, most) + 1) * self.size.work)
        self.iterations += outcome.iterations
        self._check(outcome.candidates)
        if self.bound >= self.target:
            return outcome.ending if outcome.ending == Ending.INTERRUPTED else Ending.ENOUGH
        if outcome.ending not in (Ending.SOLVED, Ending.ENOUGH):
            return outcome.ending
        claimed = self._solution.value if self._solution else math.inf
        loss = claimed - self._proved / self.relaxation.unit
        return (
            Ending.SOLVED
            if loss < TUNING.check_loss * self._tolerance(claimed)
            else Ending.BREAKDOWN
        )

    def _check(self, candidates: list[Solution]) -> None:
        fresh = [own for own in candidates if not any(own is old for old in self._checked)]
        self._checked += fresh
        if self.bound >= self.target:
            return
        self.run.charge("check", self._check_work if fresh else 0.0)
        with self.run.timing("check"):
            proved, certificate, solution = best_certificate(self.relaxation, fresh, self._proved)
            if certificate:
                self._proved, self._solution = proved, solution
                self.bound = on_the_grid(self.formulation.region, self.formulation.problem, proved)
                self.proof = self.formulation.proof(certificate)

    def _depth(self) -> float | None:
        best, weaker = self.incumbent.best, self.weaker_bound
        return (best.cost - weaker) / self.relaxation.unit if best and weaker is not None else None

    def _enough(self) -> float:
        best, unit = self.incumbent.best, self.relaxation.unit
        if best is None:
            return 2 * cost_ceiling(self.formulation.problem) / unit + 1
        return (best.cost - TUNING.aim * (best.cost - self.target)) / unit

    def _loss(self, solution: Solution) -> float:
        self._check([solution])
        return solution.value - self._proved / self.relaxation.unit

    def _proves_enough(self, solution: Solution) -> bool:
        self._check([solution])
        return self.bound >= self.target

    def _tolerance(self, value: float) -> float:
        best, unit = self.incumbent.best, self.relaxation.unit
        scale = self.incumbent.scale or unit * self.formulation.network.bus_count
        target, precision = scale * self.run.target_gap / 100, self.precision
        if best is None:
            rough = self.incumbent.hopeful and self.weaker_bound is None
            wanted = precision * TUNING.assumed_gap * scale if rough else 0.0
        else:
            left = min(best.cost - value * unit, TUNING.widest_gap * scale)
            # A gap well above the target need not be known more finely than the target,
            coarse = min(target, left * min(TUNING.coarsening * precision, TUNING.coarsest))
            # but a few more iterations are cheaper than another round.
            decisive = max(left - TUNING.aim * target, precision * left / TUNING.sharpening)
            wanted = min(max(precision * left, coarse), decisive)
        return max(self._finest * scale, wanted) / unit

    def _report(self, iteration: int, value: float) -> None:
        shown = described(value * self.relaxation.unit, self.incumbent)
        self.run.say_at_times(f"  iteration {iteration}: not yet certified, {shown}")


def described(bound: float, incumbent: Incumbent) -> str:
    gap = gap_percent(bound, incumbent.best.cost, incumbent.gap_floor) if incumbent.best else None
    return f"{bound:.8g}" + ("" if gap is None else f", gap {gap:.4f} %")
