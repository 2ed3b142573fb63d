"""The cheapest feasible point so far, and the local searches that look for it."""

from minsparse.bounding.run import Run
from minsparse.bounding.tuning import TUNING
from minsparse.grid.network import Network, OperatingPoint
from minsparse.grid.power_flow import gap_floor
from minsparse.local.search import LocalSearch, Solver
from minsparse.local.solution import LocalSolution


class Incumbent:
    def __init__(self, network: Network, run: Run) -> None:
        self._network, self._run = network, run
        self.best: LocalSolution | None = None
        self.gap_floor = 0.0
        self.failure: str | None = None  # why the latest search was cut short
        self.searches = 0
        self.converged = False  # whether any search has
        self.tried_pounce = False
        self._tried: set[tuple[Solver, int]] = set()
        self._earlier: list[LocalSolution] = []

    @property
    def scale(self) -> float:
        """What the gap is measured against."""
        return max(abs(self.best.cost), self.gap_floor) if self.best else 0.0

    @property
    def hopeful(self) -> bool:
        """Whether no point is known, but POUNCE has yet to look for the first."""
        return not (self.best or self.converged or self.tried_pounce)

    def work_of(self, solver: Solver, converges: bool = True) -> float:
        """For one start."""
        usual = TUNING.search_overhead + TUNING.search_per_bus * self._network.bus_count
        if solver is Solver.POUNCE:
            return TUNING.pounce_search * usual
        return usual if converges else TUNING.failed_search * usual

    def search(self, start: OperatingPoint | None, solver: Solver = Solver.INTERIOR) -> None:
        """From `start`, then from the standard starts that this solver has not had."""
        run = self._run
        if self.best and run.limit_reached:
            return
        seconds = run.remaining if self.best else max(run.remaining, TUNING.least_search_seconds)
        search = LocalSearch(self._network, start, seconds, self._tried)
        self.searches += 1
        self.tried_pounce |= solver is Solver.POUNCE
        try:
            with run.timing("local"):
                self.converged |= search.run(solver)
        finally:  # Ctrl-C loses no point
            run.charge("local", sum(self.work_of(*own) for own in search.tries))
            self.failure = search.failure
            self._offer(search.solution)

    def drop_best(self) -> None:
        """Go back to the point before it, if any."""
        self._take(self._earlier.pop() if self._earlier else None)

    def _offer(self, found: LocalSolution | None) -> None:
        best = self.best
        if found is None:
            return
        gain = best.cost - found.cost if best else 0.0
        if best is None or gain > TUNING.cheaper * self.scale:
            self._run.say(f"feasible point of cost {found.cost:.8g}")
        elif best.prices is not None or found.prices is None or gain < 0:
            return
        self._earlier += [best] if best else []
        self._take(found)

    def _take(self, found: LocalSolution | None) -> None:
        self.best = found
        self.gap_floor = gap_floor(self._network, found.point) if found else 0.0
