"""The anytime method: first order everywhere, then more wherever the solution stays loose."""

import numpy as np

from minsparse.bounding.bracket import Bracket
from minsparse.bounding.refinement import Move, Refinement
from minsparse.relaxation.layout import Layout
from minsparse.relaxation.size import estimate, memory_available_mb
from minsparse.solvers.outcome import Ending

PRECISION = 0.02  # to which each relaxation is solved, as a share of the gap that it leaves
GROWTH = 3  # of the work from one round to the next, at most
COVERED, COVERED_GROWTH = 0.98, 1.7  # less is enough if it takes this share of all moves' worth
SMALL_WORK = 4e9  # too little to be worth dividing into rounds
LEAST_GROWTH = 1.15  # when time is short, a smaller step is not worth a round
MORE_ITERATIONS = 1.3  # a stronger relaxation may take this many times the iterations,
FEWEST_ITERATIONS = 35  # and we plan for at least so many


def tighten_until_settled(bracket: Bracket, order: int) -> Ending:
    """Solve stronger and stronger relaxations until the target gap or the time limit."""
    run, refinement = bracket.run, Refinement(bracket.formulation, order)
    started = run.elapsed
    with run.timing("build"):
        layout = refinement.layout()
        work = estimate(bracket.formulation.problem, layout).work
    while True:
        run.say(f"{len(refinement.liftings)} buses raised, {len(layout.sets)} sets")
        ending = bracket.tighten(layout, len(refinement.liftings), PRECISION)
        took = run.elapsed - started
        if (
            bracket.settled
            or not bracket.extraction
            or ending in (Ending.TIME_LIMIT, Ending.INTERRUPTED)
        ):
            return ending
        bracket.search_from_moments(at_any_cost=bracket.extraction.rank_one)
        if bracket.settled or order == 1:
            return ending
        started = run.elapsed
        with run.timing("build"):
            prices = bracket.local.prices if bracket.local else None
            moves = refinement.moves(bracket.extraction, prices)
            if not moves:
                return ending
            stronger = _strengthen(refinement, moves, work, _affordable_growth(bracket, took))
        if isinstance(stronger, Ending):
            return stronger
        refinement, layout, work = stronger


def _affordable_growth(bracket: Bracket, took: float) -> float:
    """How many times the last round's work fits in the time that is left."""
    last = bracket.history[-1]
    iterations = max(FEWEST_ITERATIONS, MORE_ITERATIONS * last["iterations"])
    solving = last["solve_seconds"] * iterations / (last["iterations"] + 1)
    return float(bracket.run.remaining / (took - last["solve_seconds"] + solving))


def _strengthen(
    refinement: Refinement, moves: list[Move], work: float, affordable: float
) -> tuple[Refinement, Layout, float] | Ending:
    problem = refinement.formulation.problem
    growth = max(GROWTH, 1 + SMALL_WORK / work)
    if affordable < 2.5 * growth:  # no larger round would fit after it, so take all the time
        growth = affordable
    if growth < LEAST_GROWTH:
        return Ending.TIME_LIMIT
    added = np.cumsum([move.work for move in moves]) / work
    worth = np.cumsum([move.worth for move in moves])
    enough = (worth >= COVERED * worth[-1]) & (added >= COVERED_GROWTH - 1)
    count = min(1 + np.count_nonzero(~enough), np.count_nonzero(added < growth - 1)) or 1
    obstacle, shortened = Ending.TIME_LIMIT, False
    while count:
        # Higher-order sets also make the cliques grow, which only the layout shows.
        stronger = refinement.after(moves[:count])
        layout = stronger.layout()
        size = estimate(problem, layout)
        if size.memory_mb > memory_available_mb() / 3:
            obstacle = Ending.OUT_OF_MEMORY
        elif size.work <= min(1.5 * growth, affordable) * work:
            worthwhile = size.work > LEAST_GROWTH * work or not shortened
            return (stronger, layout, size.work) if worthwhile else obstacle
        count, shortened = count * 3 // 4, True
    return obstacle
