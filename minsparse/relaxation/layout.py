"""Which set holds each constraint, and each piece of the cost."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.lists import Lists, is_first, spans, starts_of
from minsparse.algebra.problem import COST, Problem, Sense
from minsparse.relaxation.overlaps import Overlaps, overlaps_of
from minsparse.relaxation.sets import Sets, best_of


@dataclass(frozen=True, eq=False)
class Layout:
    sets: Sets
    held: Lists  # the constraints of each set
    spread: Array  # the cost, then the equalities that are read across sets
    homes: Lists  # for each of those, the set of each of its pieces

    @cached_property
    def overlaps(self) -> Overlaps:
        return overlaps_of(self.sets)


def lay_out(problem: Problem, sets: Sets, constraints: Array, everywhere: bool = False) -> Layout:
    """Place the constraints. An inequality that no set can hold is left out, which is safe.

    An equality goes to all sets that can multiply it, and with `everywhere` so does an inequality.
    """
    degrees, senses = problem.degrees[constraints], problem.senses[constraints]
    options = sets.holding(problem.supports.select(constraints), degrees)
    multiplies = 2 * sets.orders[options.items] > degrees[options.owners]
    multiplied = options.sums(multiplies) > 0
    spread = (senses == Sense.ZERO) & ~multiplied
    to_all = multiplied & (everywhere | (senses == Sense.ZERO) | (senses == Sense.COMPLEX_ZERO))
    best = best_of(options, _merits(sets)[options.items])
    chosen = np.where(to_all[options.owners], multiplies, options.items == best[options.owners])
    chosen &= ~spread[options.owners]
    held = Lists.grouped(options.items[chosen], constraints[options.owners[chosen]], len(sets))
    shared = np.append(COST, constraints[spread])
    return Layout(sets, held, shared, _homes(problem, sets, shared))


def _merits(sets: Sets) -> Array:
    """A higher order is better. At order 1 the place changes only the work, so smaller is."""
    return np.where(sets.orders > 1, sets.orders, -sets.variables.lengths)


def _homes(problem: Problem, sets: Sets, polynomials: Array) -> Lists:
    counts = np.diff(problem.first_pieces)[polynomials]
    pieces = Lists(starts_of(counts), spans(problem.first_pieces[polynomials], counts))
    supports = problem.piece_supports.select(pieces.items)
    options = sets.holding(supports, problem.piece_degrees[pieces.items])
    if len(lost := np.flatnonzero((options.lengths == 0) & (supports.lengths > 0))):
        raise ValueError(f"no set holds a piece in the variables {supports[lost[0]].tolist()}")
    # An equality's row ties together all the sets that read it, so each piece joins the busiest.
    rows = pieces.owners[options.owners]
    keys = rows * len(sets) + options.items
    order = keys.argsort()
    runs, busy = np.cumsum(is_first(keys[order])) - 1, np.zeros(len(keys), np.int64)
    busy[order] = np.bincount(runs)[runs]
    homes = best_of(options, np.where(rows == 0, _merits(sets)[options.items], busy))
    anywhere = np.zeros(len(polynomials), np.int64)
    np.maximum.at(anywhere, pieces.owners, homes)
    return Lists(pieces.starts, np.where(homes < 0, anywhere[pieces.owners], homes))
