"""The upper bound: a locally optimal operating point that passes our own feasibility check."""

import atexit
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from minsparse.grid.network import Network, OperatingPoint
from minsparse.grid.power_flow import FEASIBILITY_TOLERANCE, cost, gap_floor, violation
from minsparse.local.deadline import Deadline
from minsparse.local.interior import run_interior
from minsparse.local.problem import Outcome, Problem
from minsparse.local.solution import LocalSolution
from minsparse.local.start import Start, starts

_SAME_COST = 1e-6  # relative; two points this close are taken to share their prices
_Solver = Callable[[Problem, Deadline], Outcome]


def solve_local(
    network: Network, start: OperatingPoint | None = None, time_limit: float | None = None
) -> LocalSolution | None:
    """Wait for a `LocalSearch`. None means that it met no feasible point, for whatever cause."""
    search = LocalSearch(network, start, time_limit)
    try:
        search.wait()
    finally:
        search.cancel()
    return search.solution


class LocalSearch:
    """Tries solvers and starts in a background thread, until one converges or time runs out.

    `solution` is the cheapest feasible point met so far, `start` included. `failure` says what
    cut the search short: the time limit, or a solver's process. With neither, every try has ended
    without a feasible point.
    """

    def __init__(
        self, network: Network, start: OperatingPoint | None = None, time_limit: float | None = None
    ) -> None:
        self.solution: LocalSolution | None = None
        self.failure: str | None = None
        self.timed_out = False
        self.seconds = 0.0  # that the search took, once it is done
        self._network, self._start, self._deadline = network, start, Deadline(time_limit)
        self._error: Exception | None = None
        self._ended = threading.Event()
        atexit.register(self._stop, 10.0)  # Python may abort if it exits amid a factorisation
        threading.Thread(target=self._run, name="local search", daemon=True).start()

    def done(self) -> bool:
        return self.wait(0)

    def wait(self, seconds: float | None = None) -> bool:
        """Whether the search is done, after waiting at most so long for it."""
        patience = Deadline(seconds)
        # In short spells, because Ctrl-C does not break a wait on Windows.
        while not self._ended.wait(min(max(patience.remaining, 0), 0.2)):
            if patience.passed:
                return False
        if self._error:
            raise self._error
        return True

    def cancel(self) -> None:
        """Stop at the solver's next step, and give it a moment to end its process, if any."""
        self._stop(0.5)

    def _stop(self, patience: float) -> None:
        self._deadline.cancelled = True
        self._ended.wait(patience)

    def _run(self) -> None:
        began = time.monotonic()
        try:
            self._search()
        except (OSError, MemoryError) as error:
            self.failure = f"the local solver failed: {str(error) or 'out of memory'}"
        except Exception as error:  # a fault of ours, for the waiting thread to raise
            self._error = error
        finally:
            self.seconds = time.monotonic() - began
            atexit.unregister(self._stop)
            self._ended.set()

    def _search(self) -> None:
        if self._start is not None:
            self._keep(self._if_feasible(self._start))
        for solver, start in self._tries():
            if self._deadline.passed:
                break
            found = self._try(solver, start)
            if found:
                if solver is not run_interior:  # Ipopt's barrier leaves dear units not quite idle
                    self._try(run_interior, next(starts(self._network, found.point)))
                return
        if self._deadline.passed and not self._deadline.cancelled:
            self.timed_out, self.failure = True, "the local solver ran out of time"

    def _tries(self) -> Iterator[tuple[_Solver, Start]]:
        for start in starts(self._network, self._start):
            yield run_interior, start
            if start.warm:
                yield run_interior, replace(start, warm=False)
        if self._deadline.passed:
            return
        from minsparse.local.ipopt import run_ipopt  # Pyomo is slow to import

        for start in starts(self._network, self._start):
            yield run_ipopt, start

    def _try(self, solver: _Solver, start: Start) -> LocalSolution | None:
        """What the solver found, if it converged to a feasible point."""
        problem = Problem(self._network, start)
        outcome = solver(problem, self._deadline)
        found = self._if_feasible(problem.point(outcome.x))
        if found is None or outcome.of_equations is None or outcome.of_inequalities is None:
            self._keep(found)
            return None
        prices = problem.money * problem.prices(outcome.of_equations)
        multipliers = problem.multipliers(outcome.x, outcome.of_equations, outcome.of_inequalities)
        self._keep(replace(found, prices=prices, multipliers=multipliers))
        return found

    def _if_feasible(self, point: OperatingPoint) -> LocalSolution | None:
        worst = violation(self._network, point)
        if worst <= FEASIBILITY_TOLERANCE:
            return LocalSolution(point, cost(self._network, point), worst)
        return None

    def _keep(self, found: LocalSolution | None) -> None:
        if found is None:
            return
        best, other = sorted([found, self.solution or found], key=lambda solution: solution.cost)
        if best.prices is None and other.prices is not None:
            scale = max(abs(best.cost), gap_floor(self._network, best.point))
            if other.cost - best.cost <= _SAME_COST * scale:
                best = replace(best, prices=other.prices, multipliers=other.multipliers)
        self.solution = best
