"""The best bounds on one grid's cost so far, and the work of improving them."""

import math
from functools import cached_property
from typing import Any

from minsparse.bounding.attempt import Attempt, Pace, described
from minsparse.bounding.dispatch import clearing_price
from minsparse.bounding.extraction import Extraction
from minsparse.bounding.incumbent import Incumbent
from minsparse.bounding.run import Run
from minsparse.bounding.tuning import TUNING
from minsparse.grid.network import OperatingPoint
from minsparse.grid.power_flow import cost, gap_floor
from minsparse.local.proving import UpperProof, prove_upper
from minsparse.local.search import Solver
from minsparse.local.solution import LocalSolution
from minsparse.local.start import rough_point
from minsparse.proof.gap import gap_percent
from minsparse.relaxation.assembly import Relaxation, relax
from minsparse.relaxation.layout import Layout
from minsparse.relaxation.size import Size, estimate
from minsparse.solvers.outcome import Ending
from minsparse.sparsity.coordinates import GridCoordinates
from minsparse.sparsity.formulation import Formulation
from minsparse.verification.grid_bound import GridProof, PartProof, grid_bound

TOLERATED = 1e-3  # relative; a point that is further below a bound is no upper bound


class Bracket:
    def __init__(self, formulation: Formulation, run: Run) -> None:
        self.formulation, self.run = formulation, run
        self.incumbent = Incumbent(formulation.network, run)
        self.lower, self.proof = formulation.region.least_cost, GridProof(formulation.region)
        self.layout: Layout | None = None  # the one that gave the bound
        self.extraction: Extraction | None = None
        self.upper_proof = UpperProof()  # made last, for the final point
        self.history: list[dict[str, Any]] = []
        self._coordinates: GridCoordinates | None = None
        self._narrowed_for: LocalSolution | None = None
        self._without_cutoff = formulation
        self._dropped: float | None = None  # the cost of a point that a bound has refuted
        self.charge_writing()

    @property
    def local(self) -> LocalSolution | None:
        return self.incumbent.best

    @property
    def upper(self) -> float | None:
        if self.upper_proved:
            return self.upper_proof.upper_bound
        return self.local.cost if self.local else None

    @property
    def upper_proved(self) -> bool:
        return self.upper_proof.upper_bound is not None

    @property
    def gap_floor(self) -> float:
        return self.incumbent.gap_floor

    @property
    def gap_percent(self) -> float | None:
        return None if self.infeasible else gap_percent(self.lower, self.upper, self.gap_floor)

    @property
    def infeasible(self) -> bool:
        return self.lower == math.inf

    @property
    def settled(self) -> bool:
        if self.upper is None:
            return self.infeasible
        return self.lower >= self.upper - self.incumbent.scale * self.run.target_gap / 100

    @property
    def remarks(self) -> list[str]:
        """What a user should know beside the bounds."""
        if self._dropped is not None and (self.upper is None or self.lower <= self.upper):
            proved = "no point is exactly feasible" if self.infeasible else "the bound is higher"
            return [
                f"a point of cost {self._dropped:.8g} is feasible only within tolerance, "
                f"and is no upper bound: {proved}"
            ]
        if self.upper is None:
            cause = self.incumbent.failure or "the local solver found no feasible point"
            return [] if self.infeasible else [cause]
        if self.lower > self.upper:
            return ["the point is feasible only within tolerance, and costs less than the bound"]
        return []

    @property
    def centre(self) -> OperatingPoint:
        """The best guess at the optimum."""
        known = self.local or self.extraction
        return known.point if known else self._rough_point

    def charge_writing(self) -> None:
        self.run.charge("build", TUNING.writing_per_bus * self.formulation.network.bus_count)

    def search_locally(
        self, start: OperatingPoint | None = None, solver: Solver = Solver.INTERIOR
    ) -> None:
        """Look for a cheaper point, and narrow the ranges by its cost."""
        self.incumbent.search(start, solver)
        self.reconcile()
        if self.local and self.local is not self._narrowed_for and not self.settled:
            self._narrowed_for, wider = self.local, self.formulation
            cutoff = self.local.cost + TUNING.cutoff_margin * self.incumbent.scale
            with self.run.timing("build"):
                self.formulation = wider.below(cutoff)
            if self.formulation is not wider:
                self.charge_writing()

    def search_from_moments(self, more_rounds: bool = False) -> None:
        """Restart the local solvers from the relaxation's point, unless they had their share.

        POUNCE is slow to fail, so it waits for `more_rounds` while those are the cheaper way to
        find a point or prove that there is none.
        """
        incumbent, found, work = self.incumbent, self.extraction, self.run.work
        if self.settled:
            return
        cheap = work.get("local", 0.0) < TUNING.search_share * work.get("solve", 0.0)
        # A local solver that a user's point has led astray needs one more try, whatever it costs.
        misled = incumbent.searches == 1 and self.run.started_from_point
        if found and (found.rank_one or cheap or misled or not self.local):
            self.search_locally(found.point)
        pounce = incumbent.work_of(Solver.POUNCE) / TUNING.work_per_unit
        ample = self.run.left > TUNING.room_to_wait * pounce
        if more_rounds and ample and not self.local and work.get("solve", 0.0) < pounce:
            return
        self.resort_to_pounce(again=bool(found and (cheap or found.rank_one) and not self.local))

    def resort_to_pounce(self, again: bool = False) -> None:
        """If our own method has not converged, so that a point is missing, or its prices."""
        incumbent, known = self.incumbent, self.local or self.extraction
        due = (again or not incumbent.tried_pounce) and not self.run.limit_reached
        if due and not (incumbent.converged or self.infeasible):
            self.search_locally(known.point if known else None, Solver.POUNCE)

    def relaxation(self, layout: Layout, formulation: Formulation | None = None) -> Relaxation:
        formulation, point = formulation or self.formulation, self.centre
        network = formulation.network
        if self._coordinates is None or not self._coordinates.serves(formulation, point):
            self._coordinates = GridCoordinates(formulation, point)
        unit = max(abs(cost(network, point)), gap_floor(network, point)) / network.bus_count
        return relax(formulation.problem, layout, self._coordinates, self._coordinates.values, unit)

    def tighten(
        self,
        layout: Layout,
        raised: int,
        precision: float,
        pace: Pace | None = None,
        cuts: int = 0,
        size: Size | None = None,
    ) -> Ending:
        """Solve a relaxation to within `precision` of the gap that it leaves, and check it."""
        run, started, solving = self.run, self.run.elapsed, self.run.timings.get("solve", 0.0)
        with run.timing("build"):
            size = size or estimate(self.formulation.problem, layout)
            relaxation = self.relaxation(layout)
        weaker = self.lower if self.history else None
        attempt = Attempt(
            self.formulation, relaxation, size, self.incumbent, run, precision, weaker
        )
        ending = attempt.solve(run.elapsed - started, pace)  # checking is no slower than building
        if ending == Ending.MISJUDGED:
            return ending
        if attempt.bound > self.lower or self.layout is None:
            self.layout = layout
        if attempt.bound > self.lower:
            self.lower = attempt.bound
            self.proof = GridProof(self.formulation.region, (attempt.proof,))
        self.extraction = attempt.extraction() or self.extraction
        self.note_round(
            ending,
            raised_buses=raised,
            cut_buses=cuts,
            largest_clique=int(self.formulation.buses_in(layout.sets.variables).lengths.max()),
            iterations=attempt.iterations,
            solve_seconds=run.timings["solve"] - solving,
        )
        return ending

    def fall_back(self) -> None:
        """Take the bound that ignores the network, if no relaxation has got as far."""
        region = self.formulation.region
        proof = GridProof(region, (PartProof(price=clearing_price(region)),))
        if (bound := grid_bound(proof)) > self.lower:
            self.lower, self.proof = bound, proof

    def prove_upper(self, seconds: float) -> None:
        """Prove that an exactly feasible point is next to the best. Only retries heed `seconds`."""
        if self.local:
            try:
                with self.run.timing("prove"):
                    network = self.formulation.network
                    self.upper_proof = prove_upper(network, self.local.point, seconds)
            except (KeyboardInterrupt, MemoryError):
                self.upper_proof = UpperProof(reason="the proof was cut short")
        if (proved := self.upper_proof.upper_bound) is not None and self.lower > proved:
            raise ArithmeticError(
                f"the bound {self.lower!r} is above the cost {proved!r} of a point that is "
                "proved feasible; this is a fault in minsparse, please report it"
            )

    def note_round(self, ending: Ending, **details: float) -> None:
        self.reconcile()
        lower = None if self.infeasible else self.lower
        entry = {"seconds": self.run.elapsed, "lower_bound": lower, "gap_percent": self.gap_percent}
        entry["work"] = sum(self.run.work.values())
        self.history.append(entry | details | {"ending": str(ending)})
        proved = "that no point is feasible" if lower is None else described(lower, self.incumbent)
        unusual = "" if ending in (Ending.SOLVED, Ending.ENOUGH) else f" ({ending})"
        self.run.say(f"certified {proved}{unusual}")

    def reconcile(self) -> None:
        """Drop a point that is clearly below the bound, unless it proves the bound false."""
        while (best := self.local) and self.lower > best.cost + TOLERATED * self.incumbent.scale:
            self.prove_upper(self.run.remaining)
            self.run.say(f"the point of cost {best.cost:.8g} is feasible only within tolerance")
            self.incumbent.drop_best()
            self._dropped, self.upper_proof = best.cost, UpperProof()
            self.formulation = self._without_cutoff

    @cached_property
    def _rough_point(self) -> OperatingPoint:
        return rough_point(self.formulation.network)
