"""The anytime method: first order everywhere, then more wherever the solution stays loose."""
import os
import numpy as np

from minsparse.bracket import Bracket
from minsparse.grid.refinement import Refinement
from minsparse.relaxation.layout import Layout
from minsparse.relaxation.size import estimate, memory_available_mb
from minsparse.solvers.outcome import Ending
def K(name, default): return float(os.environ.get(name, default))

PRECISION = 0.02  # to which each relaxation is solved, as a share of the gap that it leaves
GROWTH = K("GROW", 3)  # of the work from one round to the next
FIRST_STEP = K("FIRST", 4e9)  # work that is too little to be worth dividing into rounds
LEAST_GROWTH = 1.15  # when time is short, a smaller step is not worth a round
MORE_ITERATIONS = 1.25  # a stronger relaxation takes this many times the iterations,
FEWEST_ITERATIONS = 30  # and at least so many past the first order


def default_time_limit(bus_count: int) -> float:
    return 60 + bus_count / 4


def tighten_until_settled(bracket: Bracket, order: int) -> Ending:
    """Solve stronger and stronger relaxations until the target gap or the time limit."""
    run, problem = bracket.run, bracket.formulation.problem
    refinement = Refinement(bracket.formulation, order)
    with run.timing("build"):
        layout = refinement.layout()
    while True:
        run.say(f"{len(refinement.liftings)} buses raised, {len(layout.sets)} sets {len(refinement.merged)} {estimate(problem, layout)}")
        started = run.elapsed
        ending = bracket.tighten(layout, len(refinement.liftings), PRECISION)
        took, last = run.elapsed - started, bracket.history[-1]
        if bracket.settled or bracket.extraction is None or ending in STOPS or order == 1:
            return ending
        bracket.search_from_moments()
        if bracket.settled:
            return ending

        work = estimate(problem, layout).work
        iterations = max(FEWEST_ITERATIONS, MORE_ITERATIONS * last["iterations"])
        per_iteration = last["solve_seconds"] / (last["iterations"] + 1)
        expected = took - last["solve_seconds"] + iterations * per_iteration
        affordable = work * run.remaining / expected
        wanted = max(GROWTH * work, work + FIRST_STEP)
        if affordable < wanted * (1 + LEAST_GROWTH) and False:  # no time for another after it: use what is left
            wanted = affordable
        if affordable < LEAST_GROWTH * work:
            return Ending.TIME_LIMIT
        with run.timing("build"):
            stronger = _strengthen(bracket, refinement, work, min(wanted, affordable))
        if isinstance(stronger, Ending):
            return stronger
        refinement, layout = stronger


STOPS = (Ending.TIME_LIMIT, Ending.INTERRUPTED)


def _strengthen(
    bracket: Bracket, refinement: Refinement, work: float, allowed: float
) -> tuple[Refinement, Layout] | Ending:
    assert bracket.extraction is not None
    moves = refinement.moves(bracket.extraction)
    if not moves:
        return Ending.SOLVED
    added = np.cumsum([move.work for move in moves])
    count = max(int(np.searchsorted(added, allowed - work)), 1)
    while count:
        # Higher-order sets also make the cliques grow, which only the layout shows.
        stronger = refinement.after(moves[:count])
        layout = stronger.layout()
        size = estimate(bracket.formulation.problem, layout)
        if size.work <= 1.2 * allowed and size.memory_mb < memory_available_mb() / 3:
            return stronger, layout
        count = count * 2 // 3
    return Ending.TIME_LIMIT
