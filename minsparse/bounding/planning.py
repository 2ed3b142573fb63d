"""How many moves each of `auto`'s rounds takes, so that it fits the budget and memory left."""

import math
from collections.abc import Callable

import numpy as np

from minsparse.bounding.run import Run
from minsparse.bounding.tuning import TUNING
from minsparse.grid.network import Floats
from minsparse.relaxation.size import Size, estimate, memory_available_mb
from minsparse.solvers.native.settings import DEFAULTS as SOLVER
from minsparse.solvers.outcome import Ending
from minsparse.sparsity.refinement import Move, Refinement

Moves = Callable[[Refinement], list[Move]]  # those open to a refinement, best first


def priced(refinement: Refinement, run: Run) -> Size:
    size = estimate(refinement.formulation.problem, refinement.layout)
    run.charge("build", TUNING.sizing_per_moment * size.moments)
    return size


def fits_in_memory(size: Size) -> bool:
    return size.memory_mb < TUNING.memory_share * memory_available_mb()


class Planner:
    """The budget goes with `Size.work`, at the rate of the latest iterations."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.size = Size(0, 0, 0.0, 0.0)  # of the round last planned
        self._work = 0.0  # of the last round that ended
        self._rate = self._overhead = 0.0  # the budget for a unit of work, and beside the solver
        self._usual = self._iterations = TUNING.usual_iterations  # the latter without growth
        self._options: tuple[Refinement, Moves] | None = None  # until they are weighed again
        self._could_grow = self._nearly = False

    def first(self, refinement: Refinement) -> Refinement | Ending:
        self.size = priced(refinement, self._run)
        larger = refinement.formulation.network.bus_count / TUNING.usual_buses
        self._usual = TUNING.usual_iterations * max(larger, 1) ** TUNING.iterations_by_buses
        return refinement if self.size.memory_mb < memory_available_mb() else Ending.OUT_OF_MEMORY

    def learn(self, took: float, solving: float, iterations: int) -> None:
        """From a round that took so much of the budget, and so much of that in the solver."""
        iterations = min(iterations, TUNING.most_iterations) + 1  # the start costs as much as one
        self._work, self._overhead = self.size.work, took - solving
        self._rate = solving / iterations / self._work
        self._iterations = math.sqrt(iterations * self._usual)

    def next(self, base: Refinement, moves: Moves, nearly: bool = False) -> Refinement | Ending:
        """If the target is `nearly` reached, a modest round is the quickest way there."""
        self._options, self._nearly = (base, moves), nearly
        return self._plan(base, moves)

    def keeps_pace(self, seconds: float) -> bool:
        """False once in a round, if iterations of so many seconds call for another size."""
        if self._options is None:
            return True
        left, growth = self._run.left, self.size.work / self._work
        iterations = self._iterations * growth**TUNING.iterations_by_growth
        share = seconds * (iterations - SOLVER.paced_iterations) / max(left - self._overhead, 1e-9)
        worth_more = self._could_grow and self._overhead < TUNING.cheap_rebuild * left
        too_small = worth_more and TUNING.awkward[0] < share < TUNING.awkward[1]
        if not (too_small or share > TUNING.overrun):
            return True
        self._rate = seconds / self.size.work
        return False

    def again(self) -> Refinement | Ending:
        assert self._options
        options, self._options = self._options, None
        return self._plan(*options, is_last=True)

    def _plan(
        self, base: Refinement, moves_of: Moves, is_last: bool = False
    ) -> Refinement | Ending:
        run, work = self._run, self._work
        solving = run.left - TUNING.more_overhead * self._overhead
        repeats = max(solving, 0) / (self._iterations * self._rate * work)
        affordable = work * repeats ** (1 / (1 + TUNING.iterations_by_growth))
        if run.limit_reached or affordable < TUNING.least_growth * work:
            return run.limit_reached or run.out_of_budget
        moves, self._could_grow = moves_of(base), False
        wanted, room = max(TUNING.growth * work, work + TUNING.small_work), TUNING.room_for_more
        if self._nearly:
            wanted, room = (wanted + work) / 2, TUNING.room_when_nearly
        useful = _most_of_the_worth(moves, (TUNING.covered_growth - 1) * work)
        if not is_last and affordable > room * min(wanted, work + _added(useful)[-1]):
            least, most = TUNING.growth_range
            found = self._sized(base, useful, work + least * (wanted - work), most * wanted)
            if isinstance(found, Refinement) and affordable > room * self.size.work:
                return found
        if work + TUNING.opening * _added(moves)[-1] < affordable:
            moves = moves + moves_of(base.after(moves))
        least, most = TUNING.last_round
        found = self._sized(base, moves, least * affordable, most * affordable)
        self._could_grow = self.size.work >= TUNING.could_grow * affordable
        return found

    def _sized(
        self, base: Refinement, moves: list[Move], low: float, high: float
    ) -> Refinement | Ending:
        """The first moves whose work is within a range, or as near below it as we find.

        Moves also make cliques and their links grow, which only the layout shows.
        """
        if moves and not (moves := [move for move in moves if move.work < high]):
            return self._run.out_of_budget
        added, fitting, failing = _added(moves), 0, len(moves) + 1
        found: Refinement | Ending = self._run.out_of_budget
        goal = (low + high) / 2 - self._work
        for trial in range(TUNING.most_trials):
            count = int(np.searchsorted(added, goal, side="right")) - 1
            count = min(max(count, fitting + 1), failing - 1)
            stronger = base.after(moves[:count])
            size = priced(stronger, self._run)
            memory = size.memory_mb / (TUNING.memory_share * memory_available_mb())
            if size.work > high or memory > 1:
                failing = count
                if not fitting:
                    found = Ending.OUT_OF_MEMORY if memory > 1 else self._run.out_of_budget
            else:
                fitting, found, self.size = count, stronger, size
                if size.work >= low or trial >= TUNING.trials:
                    break
            if failing - fitting <= 1:
                if failing > len(moves) or memory > 1 or not fitting:
                    break
                # The next move is too large, but smaller ones after it may fill the range.
                spare = high - self.size.work
                moves = moves[:fitting] + [own for own in moves[failing:] if own.work < spare]
                if len(moves) == fitting:
                    break
                added, failing, count, size = _added(moves), len(moves) + 1, fitting, self.size
            gained = max(size.work - self._work, TUNING.least_yield * added[count])
            factor = ((low + high) / 2 - self._work) / gained
            goal = added[count] * min(factor, TUNING.memory_aim / memory)
        return found


def _added(moves: list[Move]) -> Floats:
    """The work of the first 0, 1, 2 and so on."""
    return np.cumsum([0.0] + [move.work for move in moves])


def _most_of_the_worth(moves: list[Move], least_work: float) -> list[Move]:
    worth = np.cumsum([0.0] + [move.worth for move in moves])
    covered = (worth >= TUNING.covered * worth[-1]) & (_added(moves) >= least_work)
    return moves[: np.argmax(covered)] if covered.any() else moves
