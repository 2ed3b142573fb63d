"""How many moves each of `auto`'s rounds takes, so that it fits the time and memory left."""

from collections.abc import Callable
from typing import Any

import numpy as np

from minsparse.bounding.refinement import Move, Refinement
from minsparse.bounding.run import Run
from minsparse.grid.network import Floats
from minsparse.relaxation.size import estimate, memory_available_mb
from minsparse.solvers.outcome import Ending

GROWTH = 3  # of the work from one round to the next, at most
COVERED, COVERED_GROWTH = 0.98, 1.7  # less is enough if it takes this share of all moves' worth
SMALL_WORK = 4e9  # too little to be worth dividing into rounds
LEAST_GROWTH = 1.1  # when time is short, a smaller step is not worth a round
MORE_ITERATIONS = 1.2  # a stronger relaxation may take this many times the iterations,
FEWEST_ITERATIONS = 28  # and we plan for at least so many
# A last round is planned again if, as a share of the time left, it would take
AWKWARD = (0.3, 0.6)  # too little to use that time and too much to leave room for another,
OVERRUN = 1.15  # or too much to get near its end
TRIALS = 5  # layouts to price in search of the right size
ROOM_FOR_MORE = 2.7  # times a round must fit, or no larger one could follow it
MEMORY_SHARE = 0.5

Moves = Callable[[Refinement], list[Move]]  # those open to a refinement, best first


def fits_in_memory(refinement: Refinement) -> bool:
    size = estimate(refinement.formulation.problem, refinement.layout)
    return size.memory_mb < MEMORY_SHARE * memory_available_mb()


class Planner:
    """Time goes with `Size.work`, at the rate of the latest iterations."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._work = self._planned_work = 0.0  # of the last round that ended, and of this one
        self._seconds_per_work = self._overhead = 0.0
        self._iterations: float = FEWEST_ITERATIONS
        self._options: tuple[Refinement, Moves] | None = None  # until they are weighed again
        self._could_grow = self._nearly = False

    def first(self, refinement: Refinement) -> Refinement | Ending:
        size = estimate(refinement.formulation.problem, refinement.layout)
        self._planned_work = size.work
        return refinement if size.memory_mb < memory_available_mb() else Ending.OUT_OF_MEMORY

    def learn(self, seconds: float, entry: dict[str, Any]) -> None:
        """From a round that took so long, and its entry in the history."""
        self._work, self._overhead = self._planned_work, seconds - entry["solve_seconds"]
        self._seconds_per_work = entry["solve_seconds"] / (entry["iterations"] + 1) / self._work
        self._iterations = np.clip(MORE_ITERATIONS * entry["iterations"], FEWEST_ITERATIONS, 60)

    def next(self, base: Refinement, moves: Moves, nearly: bool = False) -> Refinement | Ending:
        """If the target is `nearly` reached, a modest round is the quickest way there."""
        self._options, self._nearly = (base, moves), nearly
        return self._plan(base, moves)

    def keeps_pace(self, seconds: float) -> bool:
        """False once in a round, if iterations of so many seconds call for another size."""
        share = seconds * (self._iterations - 2) / max(self._run.remaining - self._overhead, 1e-9)
        worth_more = self._could_grow and self._overhead < 0.05 * self._run.remaining
        too_small = worth_more and AWKWARD[0] < share < AWKWARD[1]
        if self._options is None or not (too_small or share > OVERRUN):
            return True
        self._seconds_per_work = seconds / self._planned_work
        return False

    def again(self) -> Refinement | Ending:
        assert self._options
        options, self._options = self._options, None
        return self._plan(*options, is_last=True)

    def _plan(
        self, base: Refinement, moves_of: Moves, is_last: bool = False
    ) -> Refinement | Ending:
        work, solving = self._work, self._run.remaining - 1.5 * self._overhead
        affordable = solving / (self._iterations * self._seconds_per_work)
        if affordable < LEAST_GROWTH * work:
            return Ending.TIME_LIMIT
        moves, self._could_grow = moves_of(base), False
        wanted = max(GROWTH * work, work + SMALL_WORK)
        wanted, room = ((wanted + work) / 2, 1.3) if self._nearly else (wanted, ROOM_FOR_MORE)
        useful = _most_of_the_worth(moves, (COVERED_GROWTH - 1) * work)
        if not is_last and affordable > room * min(wanted, work + _added(useful)[-1]):
            found = self._sized(base, useful, (wanted + 2 * work) / 3, 1.3 * wanted)
            if isinstance(found, Refinement) and affordable > room * self._planned_work:
                return found
        if work + 2 * _added(moves)[-1] < affordable:  # there is time for what these moves open up
            moves = moves + moves_of(base.after(moves))
        found = self._sized(base, moves, 0.8 * affordable, 1.05 * affordable)
        self._could_grow = self._planned_work >= affordable / 2
        return found

    def _sized(
        self, base: Refinement, moves: list[Move], low: float, high: float
    ) -> Refinement | Ending:
        """The first moves whose work is within a range, or as near below it as we find.

        Moves also make cliques and their links grow, which only the layout shows.
        """
        if moves and not (moves := [move for move in moves if move.work < high]):
            return Ending.TIME_LIMIT
        added, fitting, failing = _added(moves), 0, len(moves) + 1
        found: Refinement | Ending = Ending.TIME_LIMIT
        budget = (low + high) / 2 - self._work
        for trial in range(3 * TRIALS):
            count = int(np.searchsorted(added, budget, side="right")) - 1
            count = min(max(count, fitting + 1), failing - 1)
            stronger = base.after(moves[:count])
            size = estimate(stronger.formulation.problem, stronger.layout)
            memory = size.memory_mb / (MEMORY_SHARE * memory_available_mb())
            if size.work > high or memory > 1:
                failing = count
                if not fitting:
                    found = Ending.OUT_OF_MEMORY if memory > 1 else Ending.TIME_LIMIT
            else:
                fitting, found, self._planned_work = count, stronger, size.work
                if size.work >= low or trial >= TRIALS:
                    break
            if failing - fitting <= 1:
                break
            gained = max(size.work - self._work, added[count] / 4)
            budget = added[count] * min(((low + high) / 2 - self._work) / gained, 0.8 / memory)
        return found


def _added(moves: list[Move]) -> Floats:
    """The work of the first 0, 1, 2 and so on."""
    return np.cumsum([0.0] + [move.work for move in moves])


def _most_of_the_worth(moves: list[Move], least_work: float) -> list[Move]:
    worth = np.cumsum([0.0] + [move.worth for move in moves])
    covered = (worth >= COVERED * worth[-1]) & (_added(moves) >= least_work)
    return moves[: np.argmax(covered)] if covered.any() else moves
