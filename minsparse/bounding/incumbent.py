"""The cheapest feasible point so far, and the local searches that run beside the relaxations."""

from minsparse.bounding.run import Run
from minsparse.grid.network import Network, OperatingPoint
from minsparse.grid.power_flow import gap_floor
from minsparse.local.search import LocalSearch
from minsparse.local.solution import LocalSolution

CHEAPER = 1e-7  # relative; a smaller gain is the same point, and not worth new coordinates


class Incumbent:
    def __init__(self, network: Network, run: Run) -> None:
        self._network, self._run = network, run
        self.best: LocalSolution | None = None
        self.gap_floor = 0.0
        self.failure: str | None = None  # why the latest search was cut short
        self.searches, self.seconds = 0, 0.0  # of those that have ended
        self._search: LocalSearch | None = None

    @property
    def scale(self) -> float:
        """What the gap is measured against."""
        return max(abs(self.best.cost), self.gap_floor) if self.best else 0.0

    @property
    def searching(self) -> bool:
        return self._search is not None

    def search(self, start: OperatingPoint | None) -> None:
        """Start a search in the background, unless one is running."""
        if self._search is None:
            limit = None if self._run.time_limit is None else max(self._run.remaining, 1.0)
            self._search = LocalSearch(self._network, start, limit)

    def wait(self, seconds: float | None = None) -> None:
        """Give the search so long to end, and take what it has found."""
        with self._run.timing("local"):
            if self._search:
                self._search.wait(seconds)
        self.poll()

    def poll(self) -> None:
        if search := self._search:
            done = search.done()
            self._offer(search.solution)
            if done:
                self._search, self.failure = None, search.failure
                self.searches, self.seconds = self.searches + 1, self.seconds + search.seconds

    def close(self) -> None:
        if search := self._search:
            search.cancel()
            self._offer(search.solution)
            self._search, self.failure = None, "the local solver was stopped before it ended"

    def _offer(self, found: LocalSolution | None) -> None:
        best = self.best
        if found is None or found is best:
            return
        gain = best.cost - found.cost if best else 0.0
        if best is None or gain > CHEAPER * self.scale:
            self._run.say(f"feasible point of cost {found.cost:.8g}")
        elif best.prices is not None or found.prices is None or gain < 0:
            return
        self.best, self.gap_floor = found, gap_floor(self._network, found.point)
