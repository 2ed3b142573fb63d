"""The anytime method: first order everywhere, then more wherever the solution stays loose."""

from dataclasses import replace

from minsparse.bounding.bracket import Bracket
from minsparse.bounding.branching import Branching
from minsparse.bounding.moves import next_moves, watching
from minsparse.bounding.planning import Planner
from minsparse.bounding.tuning import TUNING
from minsparse.relaxation.chordal import Cap
from minsparse.solvers.outcome import Ending
from minsparse.sparsity.refinement import Move, Refinement


def tighten_until_settled(bracket: Bracket, order: int) -> Ending:
    """Solve stronger and stronger relaxations until the target gap or the end of the budget."""
    run, planner = bracket.run, Planner(bracket.run)
    if bracket.settled:
        return Ending.ENOUGH
    if run.left < TUNING.shortest_round * run.spent_on("build"):
        return run.out_of_budget
    with run.timing("build"):
        cap = TUNING.rough_cap if run.target_gap >= TUNING.rough_gap else TUNING.first_cap
        first = Refinement(bracket.formulation, order, first_cap=Cap(*cap))
        planned = planner.first(watching(first, bracket, None))
    while isinstance(planned, Refinement):
        run.say(f"round {1 + sum('parts' not in own for own in bracket.history)}: {planned}")
        aimless = bracket.incumbent.hopeful
        started, solving = run.spent, run.spent_on("solve")
        raised, cuts, pace = len(planned.raised), len(planned.cut), planner.keeps_pace
        ending = bracket.tighten(
            planned.layout, raised, TUNING.round_precision, pace, cuts, planner.size
        )
        if ending == Ending.MISJUDGED:
            with run.timing("build"):
                planned = planner.again()
            continue
        if ending not in (Ending.SOLVED, Ending.ENOUGH, Ending.BREAKDOWN):
            return ending
        took = run.spent - started
        planner.learn(took, run.spent_on("solve") - solving, bracket.history[-1]["iterations"])
        bracket.search_from_moments(more_rounds=True)
        if bracket.settled:
            return Ending.ENOUGH
        if branched := Branching(bracket, planned, planner.size, took).run():
            return branched
        with run.timing("build"):
            stronger = _next(bracket, planner, planned)
        if stronger is None and aimless:
            bracket.resort_to_pounce()
            if bracket.settled:
                return Ending.ENOUGH
            # Without a point, the first round is solved only roughly.
            rough = len(bracket.history) == 1 and not run.limit_reached
            stronger = _next(bracket, planner, planned) or (planned if rough else None)
        planned = stronger or ending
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

    return planner.next(
        base, moves, gap is not None and gap < TUNING.nearly * bracket.run.target_gap
    )
