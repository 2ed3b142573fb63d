"""A primal-dual interior-point method, with Mehrotra's predictor and Gondzio's correctors.

It has no line search and no restoration phase: where it fails, Ipopt takes over.
"""

import logging
import math
from dataclasses import dataclass

import numpy as np

from minsparse.grid.network import Floats
from minsparse.grid.power_flow import FEASIBILITY_TOLERANCE, cost, gap_floor
from minsparse.local.deadline import Deadline
from minsparse.local.newton import NewtonSystem
from minsparse.local.problem import Outcome, Problem

_log = logging.getLogger(__name__)


def run_interior(problem: Problem, deadline: Deadline) -> Outcome:
    """A local optimum or, failing that, the last feasible point if there was one."""
    settings = problem.settings
    with np.errstate(all="ignore"):  # a run that diverges ends at its first factorisation of NaN
        iterate = _Iterate(problem)
        best, least_error, since_best = Outcome(iterate.at.x), math.inf, 0
        records, since_record = np.full(2, np.inf), 0
        for count in range(settings.most_steps):
            infeasibility, imbalance, gap = iterate.errors
            _log.debug("step %d: errors %.1e %.1e %.1e", count, infeasibility, imbalance, gap)
            error = max(
                infeasibility / settings.feasibility,
                imbalance / settings.stationarity,
                gap / iterate.gap_tolerance,
            )
            since_best += 1
            if infeasibility < FEASIBILITY_TOLERANCE and error < least_error:
                # Rounding may keep the last digits out of reach.
                close = imbalance < settings.loosest_stationarity and gap < 2 * settings.loosest_gap
                best = iterate.outcome() if close else Outcome(iterate.at.x)
                least_error, since_best = error if close else math.inf, 0
            progress = np.array([max(infeasibility, 1e-9), iterate.barrier])
            halved = progress < records / 2
            records[halved] = progress[halved]
            since_record = 0 if halved.any() else since_record + 1
            if since_record > settings.stall and gap < settings.near_gap:
                iterate.gap_tolerance = (
                    settings.loosest_gap
                )  # a degenerate optimum needs a firmer barrier
            settled = least_error < 1 or (least_error < math.inf and since_best > settings.stall)
            stuck = since_record > settings.patience
            if settled or stuck or deadline.passed or not iterate.advance():
                break
    return best


@dataclass(frozen=True)
class _Step:
    x: Floats
    of_equations: Floats
    slacks: Floats
    duals: Floats
    primal_reach: float  # the multiple of the step at which a slack vanishes
    dual_reach: float

    @property
    def lengths(self) -> tuple[float, float]:
        return min(1.0, self.primal_reach), min(1.0, self.dual_reach)


class _Iterate:
    def __init__(self, problem: Problem) -> None:
        self.problem, general = problem, slice(problem.general_count)
        self.settings = settings = problem.settings
        if problem.start.warm:
            # A dear unit stays nearer to its limit, where the barrier balances its price.
            given = problem.evaluate(problem.first_point(0.0))
            push = (problem.first_point(settings.warm_barrier) - given.x) / abs(
                given.gradient
            ).clip(1.0)
            self.at = problem.evaluate(given.x + push)
            self.slacks, barrier = (-self.at.inequalities).clip(1e-16), settings.warm_barrier
            self.slacks[general] = abs(self.slacks[general]).clip(settings.warm_barrier)
        else:
            # Ample slacks let the first steps cross limits, rather than jam against them.
            self.at = problem.evaluate(problem.first_point(settings.cold_margin))
            self.slacks = abs(self.at.inequalities).clip(settings.cold_bound_slack)
            self.slacks[general] = self.slacks[general].clip(settings.cold_slack)
            barrier = max(settings.cold_barrier, abs(self.at.gradient).max())
        self.duals = barrier / self.slacks
        self._level_prices = np.zeros(len(self.at.equations))
        self._level_prices[: problem.network.bus_count] = 1.0
        self.of_equations = self._level_prices
        by_size = settings.gap_per_limit * len(self.slacks)
        self.gap_tolerance = min(max(by_size, settings.tightest_gap), settings.loosest_gap)
        self._system = NewtonSystem(problem, self.at)
        self._scale, self._scaled_at = 0.0, self.at
        self._damping, self._pliancy, self._early = settings.least_damping, 1.0, True
        self._measure()

    def _measure(self) -> None:
        """Set `errors`: the worst violation, and the relative dual residual and duality gap."""
        at, problem = self.at, self.problem
        pull = at.equation_jacobian.T @ self.of_equations + at.inequality_jacobian.T @ self.duals
        self._imbalance = (at.gradient + pull) * ~problem.fixed
        gap = float((self.slacks * self.duals).sum())
        self.barrier = gap / max(len(self.slacks), 1)
        moved, then = abs(at.x - self._scaled_at.x), self._scaled_at.gradient
        if ((abs(at.gradient) + abs(then)) * moved).sum() >= self._scale:  # it may be stale
            network, point = problem.network, problem.point(at.x)
            self._scale = max(abs(cost(network, point)), gap_floor(network, point)) / problem.money
            self._scaled_at = at
        size = np.maximum(abs(at.gradient), abs(self.of_equations).max(initial=1.0))
        self.errors = (
            max(abs(at.equations).max(), at.inequalities.max(initial=0.0)),
            abs(self._imbalance / size).max(),
            (gap + abs((self.of_equations * at.equations).sum())) / self._scale,
        )

    def outcome(self) -> Outcome:
        return Outcome(self.at.x, self.of_equations, self.duals)

    def advance(self) -> bool:
        """Take a step, unless the method has broken down."""
        if not self._factor():
            return False
        problem, settings, step = self.problem, self.settings, self._corrected_step()
        turn = abs(step.x[problem.near] - step.x[problem.far]).max(initial=settings.most_turn)
        primal = min(settings.boundary * step.primal_reach, settings.most_turn / turn)
        dual = min(settings.boundary * step.dual_reach, 1.0)
        self.at = problem.evaluate(self.at.x + primal * step.x)
        self.of_equations = self.of_equations + dual * step.of_equations
        self.duals = self.duals + dual * step.duals
        slacks, room = self.slacks + primal * step.slacks, -self.at.inequalities
        self.slacks = np.where(room > 1e-9, np.maximum(slacks, room), slacks)
        self._measure()
        return self.barrier < 1e20

    def _factor(self) -> bool:
        at, (infeasibility, imbalance, gap) = self.at, self.errors
        settings = self.settings
        # The first duals are wild, and their curvature would make the steps so too.
        self._early &= self.barrier > settings.early_barrier
        self._early &= infeasibility > settings.early_infeasibility
        prices = self._level_prices if self._early else self.of_equations
        # The system's small constants suit duals near 1, whatever the prices turn out to be.
        self._unit = unit = max(1.0, float(abs(self.of_equations).mean()))
        # A limit that gives way a little to its dual cannot swamp the matrix when it binds.
        # It gives way less once that is all that keeps the point from being feasible.
        unbalanced = 10 * abs(at.equations).max() + settings.feasibility
        if gap < settings.firming_gap and at.inequalities.max(initial=0.0) > unbalanced:
            self._pliancy = max(self._pliancy / 10, settings.least_pliancy)
        limits = at.inequality_jacobian
        steepness = np.bincount(limits.row, limits.data**2, len(self.slacks))
        give = np.minimum(steepness / settings.most_stiffness, settings.most_give)
        self._give = give * (self._pliancy / unit)
        self._give[self.problem.general_count :] = 0.0
        self._cushion = self.slacks + self._give * self.duals
        # Once the cost has settled, drifting along a flat valley only spoils the equations.
        if gap < self.gap_tolerance and imbalance < settings.stationarity / 10:
            self._damping = min(max(10 * self._damping, settings.valley_damping), 1.0)
        elif imbalance > settings.stationarity:
            self._damping = max(self._damping / 10, settings.least_damping)
        hessian = self.problem.hessian(at, prices, self.duals) / unit
        return self._system.factor(at, hessian, self.duals / self._cushion / unit, self._damping)

    def _corrected_step(self) -> _Step:
        products, count = self.slacks * self.duals, max(len(self.slacks), 1)
        settings = self.settings
        step = self._newton_step(-products, settings.predictor_accuracy)
        primal, dual = step.lengths
        share = self._products(step, primal, dual).sum() / (products.sum() or 1.0)
        least = self.gap_tolerance / 3 * self._scale / count
        # A shifted step falls short, and the barrier must not run ahead of it.
        shifted = self._system.shift > settings.large_shift
        fastest = settings.shifted_fall if shifted else settings.fastest_fall
        target = max(min(max(share**2, fastest), 1.0) * self.barrier, least)
        change = target - products - primal * dual * step.slacks * step.duals
        step = self._newton_step(change, settings.step_accuracy)
        for _ in range(settings.correctors):
            if min(step.lengths) > settings.long_step:
                break
            # Aim further, and pull back towards the target the products that would stray.
            ahead = self._products(step, *(min(1.0, 1.5 * part + 0.1) for part in step.lengths))
            pulled = np.maximum(ahead.clip(target / 10, 10 * target) - ahead, -10 * target)
            trial = self._newton_step(change + pulled, settings.step_accuracy)
            if sum(trial.lengths) < 1.01 * sum(step.lengths):
                break
            step, change = trial, change + pulled
        return step

    def _products(self, step: _Step, primal: float, dual: float) -> Floats:
        return (self.slacks + primal * step.slacks) * (self.duals + dual * step.duals)

    def _newton_step(self, change: Floats, tolerance: float) -> _Step:
        """The step that clears the residuals, and changes each slack times its dual by so much."""
        at, excess = self.at, self.at.inequalities + self.slacks
        pull = at.inequality_jacobian.T @ ((change + self.duals * excess) / self._cushion)
        right = -np.concatenate([(self._imbalance + pull) / self._unit, at.equations])
        x, of_equations = self._system.solve(right, tolerance)
        slacks = -excess - at.inequality_jacobian @ x
        duals = (change - self.duals * slacks) / self._cushion
        slacks += self._give * duals
        reaches = _reach(self.slacks, slacks), _reach(self.duals, duals)
        return _Step(x, self._unit * of_equations, slacks, duals, *reaches)


def _reach(values: Floats, step: Floats) -> float:
    return -1 / float((step / values).min(initial=-1e-9))
