"""The upper bound: a locally optimal operating point that passes our own feasibility check."""

from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from minsparse.grid.network import Network, OperatingPoint
from minsparse.grid.power_flow import FEASIBILITY_TOLERANCE, cost, gap_floor, violation
from minsparse.local.deadline import Deadline
from minsparse.local.interior import run_interior
from minsparse.local.problem import Problem
from minsparse.local.solution import LocalSolution
from minsparse.local.start import Start, starts

_SAME_COST = 1e-6  # relative; two points this close are taken to share their prices


class Solver(Enum):
    INTERIOR = auto()  # ours
    POUNCE = auto()  # far slower, but it has a line search


def solve_local(
    network: Network, start: OperatingPoint | None = None, time_limit: float | None = None
) -> LocalSolution | None:
    """Try both solvers. None means that they met no feasible point, for whatever cause."""
    search = LocalSearch(network, start, time_limit)
    search.run(*Solver)
    return search.solution


class LocalSearch:
    """Tries solvers and starts in a fixed order, until one converges or time runs out.

    `solution` is the cheapest feasible point met so far, `start` included. `failure` says what
    cut the search short: the time limit, or a solver's process. With neither, every try has ended
    without a feasible point. Searches of one network that share `tried` repeat no standard start.
    """

    def __init__(
        self,
        network: Network,
        start: OperatingPoint | None = None,
        time_limit: float | None = None,
        tried: set[tuple[Solver, int]] | None = None,
    ) -> None:
        self.solution: LocalSolution | None = None
        self.failure: str | None = None
        self.tries: list[tuple[Solver, bool]] = []  # and whether each converged
        self._network, self._start, self._deadline = network, start, Deadline(time_limit)
        self._tried = set() if tried is None else tried

    def run(self, *solvers: Solver) -> bool:
        """Whether one of them converged."""
        try:
            with np.errstate(all="ignore"):  # a try that diverges fails the feasibility check
                return any(map(self._search, solvers))
        except (OSError, MemoryError) as error:
            self.failure = f"the local solver failed: {str(error) or 'out of memory'}"
            return False

    def _search(self, solver: Solver) -> bool:
        if self._start is not None:
            self._keep(self._if_feasible(self._start))
        for start in self._starts(solver):
            if self._deadline.passed:
                break
            if found := self._try(solver, start):
                if solver is Solver.POUNCE:  # its barrier leaves dear units not quite idle
                    self._try(Solver.INTERIOR, next(starts(self._network, found.point)))
                return True
        if self._deadline.passed:
            self.failure = "the local solver ran out of time"
        return False

    def _starts(self, solver: Solver) -> Iterator[Start]:
        standard = 0
        for start in starts(self._network, self._start):
            if start.warm:
                yield start
                if solver is Solver.INTERIOR:
                    yield replace(start, warm=False)
                continue
            standard += 1
            if (solver, standard) not in self._tried:
                self._tried.add((solver, standard))
                yield start

    def _try(self, solver: Solver, start: Start) -> LocalSolution | None:
        """What the solver found, if it converged to a feasible point."""
        problem = Problem(self._network, start)
        if solver is Solver.POUNCE:
            from minsparse.local.ipopt import run_ipopt  # Pyomo is slow to import

            outcome = run_ipopt(problem, self._deadline)
        else:
            outcome = run_interior(problem, self._deadline)
        self.tries.append((solver, outcome.of_equations is not None))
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
