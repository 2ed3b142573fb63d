"""The best bounds on one grid's cost so far, and the work of improving them."""

import math
import time
from typing import Any

import numpy as np

from minsparse.bounding.coordinates import GridCoordinates
from minsparse.bounding.extraction import Extraction, extract
from minsparse.bounding.run import Run
from minsparse.grid.network import OperatingPoint
from minsparse.grid.power_flow import cost, gap_floor
from minsparse.local.search import LocalSolution, solve_local
from minsparse.model.formulation import Formulation
from minsparse.proof.check import cost_ceiling
from minsparse.proof.gap import gap_percent
from minsparse.relaxation.assembly import Relaxation, relax
from minsparse.relaxation.certify import best_certificate
from minsparse.relaxation.layout import Layout
from minsparse.solvers.dispatch import solve_sdp
from minsparse.solvers.outcome import Controls, Ending
from minsparse.verification.grid_bound import EMPTY_CERTIFICATE, on_the_grid

FINEST = 2e-7  # relative accuracy that we ask of a solver at most
CHECK_LOSS = 100  # tolerances that the check may take off a relaxation that counts as solved
REPORT_SECONDS = 2.0


class Bracket:
    def __init__(self, formulation: Formulation, run: Run) -> None:
        self.formulation, self.run = formulation, run
        self.local: LocalSolution | None = None
        self.gap_floor = 0.0
        self.lower, self.certificate = formulation.least_cost, EMPTY_CERTIFICATE
        self.proved_for = formulation  # a cutoff on the cost may since have changed the polynomials
        self.layout: Layout | None = None  # the one that gave the bound
        self.extraction: Extraction | None = None
        self.history: list[dict[str, Any]] = []
        self._coordinates: GridCoordinates | None = None

    @property
    def upper(self) -> float | None:
        return self.local.cost if self.local else None

    @property
    def infeasible(self) -> bool:
        return self.lower == math.inf

    @property
    def remarks(self) -> list[str]:
        """What a user should know beside the bounds."""
        if self.upper is None:
            return [] if self.infeasible else ["the local solver found no feasible point"]
        if self.lower > self.upper:
            return ["the point is feasible only within tolerance, and costs less than the bound"]
        return []

    @property
    def settled(self) -> bool:
        return self.lower >= self._target

    def search_locally(self, start: OperatingPoint | None = None) -> None:
        limit = None if self.run.time_limit is None else max(self.run.remaining / 2, 1.0)
        with self.run.timing("local"):
            found = solve_local(self.formulation.network, start, limit)
        if found and (self.upper is None or found.cost < self.upper - 1e-7 * abs(self.upper)):
            self.local = found
            self.gap_floor = gap_floor(self.formulation.network, found.point)
            with self.run.timing("build"):
                self.formulation = self.formulation.below(found.cost + self._scale / 10)
            self.run.say(f"feasible point of cost {found.cost:.8g}")

    def search_from_moments(self, at_any_cost: bool) -> None:
        """Restart the local solver from the relaxation's point, unless it has had its share."""
        cheap = self.run.timings["local"] < self.run.timings["solve"] / 4
        if self.extraction and (at_any_cost or cheap or not self.local):
            self.search_locally(self.extraction.point)

    def relaxation(self, layout: Layout) -> Relaxation:
        network = self.formulation.network
        known = self.local or self.extraction
        point = known.point if known else self._flat_point()
        if self._coordinates is None or not self._coordinates.serves(self.formulation, point):
            self._coordinates = GridCoordinates(self.formulation, point)
        coordinates = self._coordinates.for_layout(layout)
        unit = self._cost_scale(point) / network.bus_count
        return relax(self.formulation.problem, layout, coordinates, self._coordinates.values, unit)

    def tighten(self, layout: Layout, raised: int, precision: float) -> Ending:
        """Solve a relaxation to within `precision` of the gap that it leaves, and check it."""
        run, before = self.run, dict(self.run.timings)
        with run.timing("build"):
            relaxation = self.relaxation(layout)
        built = run.timings["build"] - before.get("build", 0.0)
        with run.timing("solve"):
            # Checking takes about as long as building.
            controls = self._controls(relaxation.unit, precision, run.remaining - built)
            outcome = solve_sdp(relaxation.sdp, run.solver, controls)
        with run.timing("check"):
            bound, certificate, solution = best_certificate(relaxation, outcome.candidates)
            if certificate and (proved := on_the_grid(self.formulation, bound)) > self.lower:
                self.lower, self.certificate = proved, certificate
                self.proved_for, self.layout = self.formulation, layout
            if solution:
                self.extraction = extract(self.formulation, relaxation, solution)
        ending = outcome.ending
        if ending in (Ending.SOLVED, Ending.ENOUGH) and not self.settled:
            claimed = solution.value if solution else math.inf
            if not claimed - bound / relaxation.unit < CHECK_LOSS * controls.tolerance(claimed):
                ending = Ending.BREAKDOWN
        if self.upper is not None and self.lower > self.upper + 1e-3 * self._scale:
            raise ArithmeticError(
                f"the bound {self.lower!r} is above the cost {self.upper!r} of a point that is "
                "feasible within tolerance; this is a fault in minsparse, please report it"
            )
        lower = None if self.infeasible else self.lower
        self.history.append(
            {
                "seconds": run.elapsed,
                "lower_bound": lower,
                "gap_percent": gap_percent(lower, self.upper, self.gap_floor),
                "raised_buses": raised,
                "iterations": outcome.iterations,
                "solve_seconds": run.timings["solve"] - before.get("solve", 0.0),
                "ending": str(ending),
            }
        )
        run.say(f"certified {self._described(self.lower)} ({ending})")
        return ending

    @property
    def _target(self) -> float:
        if self.upper is None:
            return math.inf
        return self.upper - self._scale * self.run.target_gap / 100

    @property
    def _scale(self) -> float:
        """What the gap is measured against."""
        return max(abs(self.upper or 0.0), self.gap_floor)

    def _controls(self, unit: float, precision: float, seconds: float) -> Controls:
        upper, last_report = self.upper, self.run.elapsed
        scale = unit * self.formulation.network.bus_count

        def tolerance(value: float) -> float:
            left = 0.0 if upper is None else min(upper - value * unit, 0.05 * scale)
            # A gap well above the target need not be known more finely than the target.
            coarse = min(scale * self.run.target_gap / 100, 50 * precision * left, left / 3)
            return max(FINEST * scale, precision * left, coarse) / unit

        def report(iteration: int, value: float) -> None:
            nonlocal last_report
            if self.run.elapsed > last_report + REPORT_SECONDS:
                last_report = self.run.elapsed
                self.run.say(f"  iteration {iteration}: unchecked {self._described(value * unit)}")

        # Aim a little past the target, since the check gives some of it back.
        ceiling = cost_ceiling(self.formulation.problem) if upper is None else 0
        enough = 2 * ceiling + scale if upper is None else 0.9 * self._target + 0.1 * upper
        return Controls(
            threads=self.run.threads,
            deadline=time.monotonic() + seconds,
            enough=enough / unit,
            tolerance=tolerance,
            report=report,
            checkpoint=self.run.checkpoint,
        )

    def _described(self, value: float) -> str:
        gap = gap_percent(value, self.upper, self.gap_floor)
        return f"{value:.8g}" + ("" if gap is None else f", gap {gap:.4f} %")

    def _flat_point(self) -> OperatingPoint:
        """A stand-in for a local solution: equal voltages, and the load shared evenly."""
        buses, generators = self.formulation.network.buses, self.formulation.network.generators
        share = buses.load.real.sum() / max(len(generators.bus), 1)
        active = np.clip(share, generators.pmin, generators.pmax)
        power = active + 1j * np.clip(0, generators.qmin, generators.qmax)
        return OperatingPoint(np.ones(len(buses.load), dtype=complex), power)

    def _cost_scale(self, point: OperatingPoint) -> float:
        """The total cost, unless that is near zero because its parts cancel or vanish."""
        network = self.formulation.network
        return max(abs(cost(network, point)), gap_floor(network, point))
