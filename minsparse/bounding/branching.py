"""Branch and bound, for looseness that no small set removes.

A relaxation mixes operating points, and gains from their spread: in a generator with a concave
cost, in a flow whose losses it needs, or in an angle whose arc is not convex. Splitting that range
leaves the spread less room.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from minsparse.bounding.attempt import Attempt, described
from minsparse.bounding.bracket import Bracket
from minsparse.bounding.extraction import Extraction
from minsparse.bounding.moves import branch_worths, next_moves, watching
from minsparse.bounding.planning import fits_in_memory, priced
from minsparse.bounding.run import Run
from minsparse.bounding.tuning import TUNING
from minsparse.model.windows import ANGLE, FLOW, MOST_SPLITS, OUTPUT, Split, Window, tree_of
from minsparse.relaxation.size import Size
from minsparse.solvers.outcome import Ending
from minsparse.sparsity.formulation import Formulation
from minsparse.sparsity.refinement import Kind, Move, Refinement
from minsparse.verification.grid_bound import GridProof, PartProof


@dataclass(frozen=True)
class Part:
    """It keeps no polynomials and no layout, which would soon fill the memory."""

    window: Window
    refinement: Refinement
    bound: float
    proof: PartProof
    extraction: Extraction | None
    took: float  # of the budget
    work: float
    moves: list[Move]
    needed_split: Split | None  # for what no move can mend
    flow_split: Split | None
    worth_splitting: bool = True


class Branching:
    """Starts from the `refinement` that the bracket has just solved, and the budget it `took`."""

    def __init__(self, bracket: Bracket, refinement: Refinement, size: Size, took: float) -> None:
        self._bracket, self._root = bracket, refinement.formulation
        self._start, self._size, self._took = refinement, size, took
        self._parts: list[Part] = []
        rounds = [own["lower_bound"] for own in bracket.history if "parts" not in own]
        self._round_gain = self._gain(*rounds[-2:]) if len(rounds) > 1 else math.inf
        self._iterations = 0

    def run(self) -> Ending | None:
        """Work on the part with the lowest bound to the end. None if a first split does not pay."""
        bracket, run, found = self._bracket, self._bracket.run, self._bracket.extraction
        if found is None or bracket.upper is None:
            return None
        if bracket.proof.region is not self._root.region or len(bracket.proof.parts) > 1:
            proved = self._root.region.least_cost, PartProof()
        else:
            proved = bracket.lower, bracket.proof.parts[0]
        needed = self._needed_split(self._root, found, bracket.lower)
        stalled = self._round_gain < TUNING.stalled_for_flows
        has_room = run.left > TUNING.room_to_branch * self._took
        if not (needed or (stalled and has_room and self._flow_split(self._root, found))):
            return None
        self._parts = [self._part((), self._start, *proved, found, self._size, self._took)]
        started, ending = run.elapsed, self._step()
        pays = needed or self._parts[0].worth_splitting
        while pays and not ending:
            ending = self._step()
        last = bracket.history[-1]
        bracket.note_round(
            ending or Ending.SOLVED,
            **{name: last[name] for name in ("raised_buses", "cut_buses", "largest_clique")},
            parts=len(self._parts),
            iterations=self._iterations,
            solve_seconds=run.elapsed - started,
        )
        if not pays:
            bracket.extraction = found
        return ending if pays or bracket.settled else None

    def _step(self) -> Ending | None:
        bracket, parts = self._bracket, self._parts
        place, part = min(enumerate(parts), key=lambda pair: pair[1].bound)
        room, needed = bracket.run.left / part.took, part.needed_split
        if bracket.run.limit_reached or room < TUNING.room_to_strengthen:
            return bracket.run.limit_reached or bracket.run.out_of_budget
        wanted = (needed or part.flow_split) if len(parts) <= MOST_SPLITS else None
        split = wanted if room > TUNING.room_to_split else None
        splitting = split and (needed or part.worth_splitting)
        with bracket.run.timing("build"):
            share = min(TUNING.moves_without_split, room / TUNING.room_to_strengthen - 1)
            stronger = None if splitting else _stronger(part, share, bracket.run)
        if stronger:
            again = self._solved(part, part.window, stronger)
            if again.bound < part.bound:
                again = replace(again, bound=part.bound, proof=part.proof)
            if _only_arcs(part.window):
                stalled = self._gain(part.bound, again.bound) < TUNING.stalled
                again = replace(again, worth_splitting=stalled)
            parts[place] = again
        elif split:
            moves = _best_moves(part, TUNING.moves_with_split if splitting and not needed else 0)
            parts[place : place + 1] = self._halves(part, split, moves)
        else:
            return bracket.run.out_of_budget if wanted else Ending.SOLVED
        self._report()
        bracket.search_from_moments()
        if bracket.settled:
            return Ending.ENOUGH
        return Ending.SOLVED if (bracket.gap_percent or 0) < TUNING.closed_gap else None

    def _halves(self, part: Part, split: Split, moves: list[Move]) -> list[Part]:
        if split.kind == FLOW:  # only order 2 can state what the split adds
            source = int(self._root.network.branches.source[split.element])
            moves = [*moves, Move(Kind.RAISE, frozenset([source]), 0, 0)]
        refinement = part.refinement.after(moves)
        windows = [(*part.window, (split, side)) for side in (False, True)]
        halves = [self._solved(part, window, refinement) for window in windows]
        mean = sum(min(own.bound, self._bracket.upper or 0) for own in halves) / 2
        pays = self._gain(part.bound, mean) > max(
            TUNING.least_split_gain, TUNING.split_share * min(self._round_gain, TUNING.stalled)
        )
        return [replace(own, worth_splitting=pays and not _only_arcs(own.window)) for own in halves]

    def _solved(self, parent: Part, window: Window, refinement: Refinement) -> Part:
        bracket, run = self._bracket, self._bracket.run
        started, spent = run.elapsed, run.spent
        bracket.charge_writing()
        with run.timing("build"):
            formulation = self._root.within(window)
            refinement = replace(refinement, formulation=formulation)
            size = priced(refinement, run)
            relaxation = bracket.relaxation(refinement.layout, formulation)
        attempt = Attempt(
            formulation,
            relaxation,
            size,
            bracket.incumbent,
            run,
            TUNING.round_precision,
            parent.bound,
        )
        if attempt.solve((run.elapsed - started) / 2) == Ending.INTERRUPTED:
            raise KeyboardInterrupt
        self._iterations += attempt.iterations
        found = attempt.bound, attempt.proof, attempt.extraction()
        return self._part(window, refinement, *found, size, run.spent - spent)

    def _part(
        self,
        window: Window,
        solved: Refinement,
        bound: float,
        proof: PartProof,
        found: Extraction | None,
        size: Size,
        took: float,
    ) -> Part:
        formulation, bracket = solved.formulation, self._bracket
        with bracket.run.timing("build"):
            return Part(
                window,
                watching(replace(solved, formulation=self._root), bracket, found),
                bound,
                proof,
                found,
                took,
                size.work,
                next_moves(bracket, solved, found),
                self._needed_split(formulation, found, bound) if found else None,
                self._flow_split(formulation, found) if found else None,
            )

    def _needed_split(
        self, formulation: Formulation, found: Extraction, bound: float
    ) -> Split | None:
        """Of the wide arc that the solution is furthest off, or else of a concave cost."""
        low, high = formulation.region.arcs.T
        wide = np.flatnonzero((high - low > np.pi) & np.isfinite(low))
        middles, halves = (low[wide] + high[wide]) / 2, (high[wide] - low[wide]) / 2
        off = abs(np.angle(found.cross[wide] * np.exp(-1j * middles))) - halves
        if off.max(initial=0) > TUNING.off_arc:
            return Split(ANGLE, int(wide[off.argmax()]), float(middles[off.argmax()]))
        saved = found.cost_looseness
        if (
            self._start.order < 2
            or not saved.sum() > TUNING.concave_share * ((self._bracket.upper or 0.0) - bound) > 0
        ):
            return None
        output = int(saved.argmax())
        power, ends = found.point.power[output // 2], formulation.region.ranges[output]
        return _split(OUTPUT, output, (power.real, power.imag)[output % 2], *ends)

    def _flow_split(self, formulation: Formulation, found: Extraction) -> Split | None:
        branches = formulation.network.branches
        worths = branch_worths(self._bracket, found.branch_looseness)
        if self._start.order < 2 or not worths.any():
            return None
        # Parallel branches share their spread.
        pairs = np.sort([branches.source, branches.target], axis=0)
        corridor = np.unique(pairs, axis=1, return_inverse=True)[1].ravel()
        branch = int(np.lexsort((worths, np.bincount(corridor, worths)[corridor]))[-1])
        ends = formulation.region.active_flows[branch]
        return _split(FLOW, branch, found.active_flows[branch], *ends)

    def _gain(self, before: float, after: float) -> float:
        upper = self._bracket.upper
        if upper is None or max(before, after) >= upper:
            return math.inf
        return math.log((upper - before) / (upper - after))

    def _report(self) -> None:
        bracket, parts = self._bracket, self._parts
        lowest = min(parts, key=lambda part: part.bound)
        bracket.extraction = lowest.extraction or bracket.extraction
        if lowest.bound > bracket.lower:
            proofs, tree = tuple(own.proof for own in parts), tree_of([own.window for own in parts])
            bracket.lower, bracket.proof = lowest.bound, GridProof(self._root.region, proofs, tree)
        proved = described(bracket.lower, bracket.incumbent)
        bracket.run.say_at_times(f"branch and bound, {len(parts)} parts: certified {proved}")


def _only_arcs(window: Window) -> bool:
    """Such a part is like a grid with usual arcs: its flows are split only once its moves stall."""
    return {split.kind for split, _ in window} == {ANGLE}


def _best_moves(part: Part, share: float) -> list[Move]:
    """Those that add up to a share of its work."""
    added = np.cumsum([move.work for move in part.moves])
    return part.moves[: np.searchsorted(added, share * part.work)]


def _stronger(part: Part, share: float, run: Run) -> Refinement | None:
    """With at least one move. None if there is none, or no memory for it."""
    stronger = part.refinement.after(_best_moves(part, share) or part.moves[:1])
    return stronger if part.moves and fits_in_memory(priced(stronger, run)) else None


def _split(kind: str, element: int, mean: float, low: float, high: float) -> Split | None:
    edge = TUNING.split_margin * (high - low)
    at = float(np.clip(mean, low + edge, high - edge))
    return Split(kind, element, at) if low < at < high else None
