"""Branch and bound on concave costs.

A relaxation replaces such a cost by its chord. No small set can undo that, since all generators
share the load; but each split of the range quarters the chord's error.
"""

from dataclasses import dataclass, replace

import numpy as np

from minsparse.bounding.attempt import Attempt
from minsparse.bounding.bracket import Bracket
from minsparse.bounding.extraction import Extraction
from minsparse.bounding.refinement import Refinement
from minsparse.model.formulation import Formulation
from minsparse.model.windows import MOST_SPLITS, Leaf, Split, Window
from minsparse.proof.certificate import Certificate
from minsparse.solvers.outcome import Ending
from minsparse.verification.grid_bound import joined

WORTHWHILE = 0.3  # the share of a part's gap that its chords must explain
EDGE = 0.1  # of a range, at each end, where it is not split


@dataclass
class Part:
    window: Window
    refinement: Refinement  # as `auto` planned it, for the whole ranges
    formulation: Formulation
    bound: float
    certificate: Certificate
    extraction: Extraction | None


class Branching:
    def __init__(self, bracket: Bracket, precision: float) -> None:
        self._bracket, self._precision = bracket, precision
        self._root = bracket.formulation
        self._parts: list[Part] = []
        self._iterations = 0

    def go_on(self, refinement: Refinement, seconds: float) -> None:
        """Work on the part with the lowest bound, until only a stronger relaxation can raise it.

        `refinement` has just been solved for the whole ranges, in so many `seconds`.
        """
        bracket, run = self._bracket, self._bracket.run
        if len(self._parts) < 2:
            self._root = root = refinement.formulation
            whole = Part(
                (), refinement, root, bracket.lower, bracket.certificate, bracket.extraction
            )
            self._parts = [whole]
        parts, started, self._iterations = self._parts, run.elapsed, 0
        while len(parts) <= MOST_SPLITS and run.remaining > 2 * seconds and not bracket.settled:
            place, part = min(enumerate(parts), key=lambda pair: pair[1].bound)
            if split := _best_split(part, bracket):
                windows = [(*part.window, (split, upper)) for upper in (False, True)]
                parts[place : place + 1] = [self._solved(own, part.refinement) for own in windows]
            elif part.refinement is not refinement:
                again = self._solved(part.window, refinement)
                parts[place] = (
                    again if again.bound > part.bound else replace(part, refinement=refinement)
                )
            else:
                break
            _report(bracket, self._root, parts)
            bracket.search_from_moments(seconds)
        if len(parts) > 1:
            _report(bracket, self._root, parts)
            self._note(run.elapsed - started)

    def _solved(self, window: Window, refinement: Refinement) -> Part:
        bracket, run = self._bracket, self._bracket.run
        with run.timing("build"):
            formulation = self._root.within(window)
            layout = replace(refinement, formulation=formulation).layout
            relaxation = bracket.relaxation(layout, formulation)
        attempt = Attempt(formulation, relaxation, bracket.incumbent, run, self._precision)
        if attempt.solve(0) == Ending.INTERRUPTED:
            raise KeyboardInterrupt
        self._iterations += attempt.iterations
        found = attempt.bound, attempt.certificate, attempt.extraction()
        return Part(window, refinement, formulation, *found)

    def _note(self, seconds: float) -> None:
        bracket, count = self._bracket, len(self._parts)
        bracket.run.say(f"the ranges of concave costs are split into {count} parts")
        last = bracket.history[-1]
        bracket.note_round(
            Ending.ENOUGH if bracket.settled else Ending.SOLVED,
            **{name: last[name] for name in ("raised_buses", "cut_buses", "largest_clique")},
            parts=count,
            iterations=self._iterations,
            solve_seconds=seconds,
        )


def _best_split(part: Part, bracket: Bracket) -> Split | None:
    if part.extraction is None or bracket.upper is None:
        return None
    saved = part.extraction.cost_looseness
    if not saved.sum() > WORTHWHILE * (bracket.upper - part.bound) > 0:
        return None
    generator, side = map(int, np.unravel_index(saved.argmax(), saved.shape))
    power, (low, high) = (
        part.extraction.point.power[generator],
        part.formulation.limits[generator, side],
    )
    edge = EDGE * (high - low)
    at = float(np.clip((power.real, power.imag)[side], low + edge, high - edge))
    return Split(generator, side, at) if low < at < high else None


def _report(bracket: Bracket, root: Formulation, parts: list[Part]) -> None:
    """The parts are in the order of their tree, where a split comes just before its first leaf."""
    lowest = min(parts, key=lambda part: part.bound)
    bracket.extraction = lowest.extraction or bracket.extraction
    if lowest.bound <= bracket.lower:
        return
    tree: list[Split | Leaf] = []
    for part in parts:
        first = max((k + 1 for k, (_, upper) in enumerate(part.window) if upper), default=0)
        own = part.certificate
        tree += [split for split, _ in part.window[first:]]
        tree.append(Leaf(len(own.sets), len(own.transfers), len(own.spread), len(own.term_homes)))
    bracket.lower, bracket.proved_for = lowest.bound, root.split(tuple(tree))
    bracket.certificate = joined([part.certificate for part in parts])
