"""The anytime method: first order everywhere, then more wherever the solution stays loose."""

from dataclasses import replace

from minsparse.bounding.bracket import Bracket
from minsparse.bounding.branching import Branching
from minsparse.bounding.moves import next_moves, watching
from minsparse.bounding.planning import Planner
from minsparse.bounding.refinement import Move, Refinement
from minsparse.solvers.outcome import Ending

PRECISION = 0.02  # to which each relaxation is solved, as a share of the gap that it leaves
NEARLY = 3  # times the target gap
# The first round, in units of the time that writing the polynomials took.
SHORTEST_ROUND, USUAL_ROUND = 4, 10
LEAST_PATIENCE = 0.5  # seconds that we always wait for the local solver


def tighten_until_settled(bracket: Bracket, order: int) -> Ending:
    """Solve stronger and stronger relaxations until the target gap or the time limit."""
    run, planner = bracket.run, Planner(bracket.run)
    writing = run.timings["build"]
    patience = max(USUAL_ROUND * writing, LEAST_PATIENCE)
    bracket.await_point(max(min(patience, run.remaining - patience), min(run.remaining / 4, 1), 0))
    if bracket.settled:
        return Ending.ENOUGH
    if run.remaining < SHORTEST_ROUND * writing:
        return Ending.TIME_LIMIT
    with run.timing("build"):
        planned = planner.first(watching(Refinement(bracket.formulation, order), bracket, None))
    while isinstance(planned, Refinement):
        run.say(f"round {1 + sum('parts' not in own for own in bracket.history)}: {planned}")
        started = run.elapsed
        ending = bracket.tighten(
            planned.layout, len(planned.raised), PRECISION, planner.keeps_pace, len(planned.cut)
        )
        if ending == Ending.MISJUDGED:
            with run.timing("build"):
                planned = planner.again()
            continue
        if ending in (Ending.TIME_LIMIT, Ending.INTERRUPTED, Ending.OUT_OF_MEMORY):
            return ending
        took = run.elapsed - started
        planner.learn(took, bracket.history[-1])
        # Without a point there is no gap to close, and no prices to say where it lies.
        patience = max(took / 4 if bracket.local else 10 * took, LEAST_PATIENCE)
        bracket.search_from_moments(min(patience, max(run.remaining, 0)))
        if bracket.settled:
            return Ending.ENOUGH
        if order > 1 and (branched := Branching(bracket, planned, took, PRECISION).run()):
            return branched
        with run.timing("build"):
            planned = _next(bracket, planner, planned) or ending
    return planned


def _next(bracket: Bracket, planner: Planner, last: Refinement) -> Refinement | Ending | None:
    """The next relaxation, what stands in its way, or None if there is no stronger one."""
    found, gap = bracket.extraction, bracket.gap_percent
    base = watching(replace(last, formulation=bracket.formulation), bracket, found)
    first = next_moves(bracket, last, found)  # from `last`, whose layout is known
    if not first and base.watched == last.watched and base.formulation is last.formulation:
        return None

    def moves(refinement: Refinement) -> list[Move]:
        return first if refinement is base else next_moves(bracket, refinement, found)

    return planner.next(base, moves, gap is not None and gap < NEARLY * bracket.run.target_gap)
