"""The anytime method: first order everywhere, then more wherever the solution stays loose."""

from dataclasses import replace

from minsparse.bounding.bracket import Bracket
from minsparse.bounding.branching import Branching
from minsparse.bounding.moves import any_moves, ranked_moves
from minsparse.bounding.planning import Planner
from minsparse.bounding.refinement import Refinement
from minsparse.bounding.screening import nearly_full
from minsparse.grid.power_flow import branch_loads
from minsparse.proof.gap import gap_percent
from minsparse.solvers.outcome import Ending

PRECISION = 0.02  # to which each relaxation is solved, as a share of the gap that it leaves
NEARLY = 3  # times the target gap
ROUNDING_GAP = 1e-3  # percent; a smaller gap with nothing loose is the solver's inaccuracy
# The first round, in units of the time that writing the polynomials took.
SHORTEST_ROUND, USUAL_ROUND = 4, 10
LEAST_PATIENCE = 0.5  # seconds that we always wait for the local solver


def tighten_until_settled(bracket: Bracket, order: int) -> Ending:
    """Solve stronger and stronger relaxations until the target gap or the time limit."""
    run, planner, branching = bracket.run, Planner(bracket.run), Branching(bracket, PRECISION)
    writing = run.timings["build"]
    patience = max(USUAL_ROUND * writing, LEAST_PATIENCE)
    bracket.await_point(max(min(patience, run.remaining - patience), min(run.remaining / 4, 1), 0))
    if bracket.settled:
        return Ending.ENOUGH
    if run.remaining < SHORTEST_ROUND * writing:
        return Ending.TIME_LIMIT
    with run.timing("build"):
        planned = planner.first(_watching(Refinement(bracket.formulation, order), bracket))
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
        if order > 1:
            branching.go_on(planned, took)
        if bracket.settled:
            return Ending.ENOUGH
        with run.timing("build"):
            planned = _next(bracket, planner, planned) or ending
    return planned


def _next(bracket: Bracket, planner: Planner, last: Refinement) -> Refinement | Ending | None:
    """The next relaxation, what stands in its way, or None if there is no stronger one."""
    network, base = bracket.formulation.network, _watching(last, bracket)
    prices = bracket.local.prices if bracket.local else None
    typical_price = (bracket.incumbent.scale or 1.0) / (abs(network.buses.load).sum() or 1.0)
    found, gap = bracket.extraction, gap_percent(bracket.lower, bracket.upper, bracket.gap_floor)
    moves = ranked_moves(last, found, prices, typical_price) if found else []
    if not moves and (found is None or (gap or 0) > ROUNDING_GAP):
        moves = any_moves(last)
    if moves or base.watched != last.watched or base.formulation is not last.formulation:
        return planner.next(base, moves, gap is not None and gap < NEARLY * bracket.run.target_gap)
    return None


def _watching(refinement: Refinement, bracket: Bracket) -> Refinement:
    """With the latest polynomials, and the rates that a solution has come near."""
    formulation, watched = bracket.formulation, refinement.watched
    if bracket.local:
        watched |= nearly_full(
            formulation, branch_loads(formulation.network, bracket.centre.voltage)
        )
    if bracket.extraction:
        watched |= nearly_full(formulation, bracket.extraction.branch_loads)
    return replace(refinement, formulation=formulation, watched=watched)
