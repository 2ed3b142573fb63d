"""Which sets must agree on which moments. Level l stands for the degrees 2l - 1 and 2l."""

from dataclasses import dataclass

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.lists import Lists, is_first, ranks_of, spans
from minsparse.relaxation.memory import remembered
from minsparse.relaxation.sets import Sets

WORD = 62  # variables in one integer of a bit mask


@dataclass(frozen=True, eq=False)
class Overlaps:
    later: Array
    earlier: Array
    shared: Lists
    levels: Array  # [overlap, level]: whether it ties the moments of that level
    # Subsets of an overlap's variables whose moments of some level other overlaps tie already.
    tied: Lists
    tied_overlaps: Array
    tied_levels: Array

    @property
    def orders(self) -> Array:
        return np.asarray((self.levels * np.arange(self.levels.shape[1])).max(axis=1))


def overlaps_of(sets: Sets) -> Overlaps:
    """Tie each moment of each set to one earlier set that has it, by as few overlaps as we can."""
    return _overlaps(sets.variables.starts, sets.variables.items, sets.orders)


@remembered
def _overlaps(starts: Array, items: Array, orders: Array) -> Overlaps:
    variables = Lists(starts, items)
    later, earlier, places = _meetings(variables)
    ranked = np.lexsort((earlier, -places.lengths, later))
    masks = np.zeros((len(later), int(variables.lengths.max()) // WORD + 1), np.int64)
    np.add.at(masks, (places.owners, places.items // WORD), 1 << places.items % WORD)

    levels = np.zeros((len(later), int(orders.max()) + 1), bool)
    repeats = []
    for level in range(1, levels.shape[1]):
        open_ = ranked[np.minimum(orders[later], orders[earlier])[ranked] >= level]
        chosen = _not_inside_another(open_, later, masks)
        levels[chosen, level] = True
        before = ranks_of(later[chosen])
        others = chosen[spans(np.arange(len(chosen)) - before, before)]
        repeats.append([chosen.repeat(before), others, np.full(len(others), level)])
    own, other, tied_levels = np.concatenate(repeats, axis=1)
    shared = Lists(places.starts, items[starts[later[places.owners]] + places.items])
    tied = shared.select(own)
    tied = tied.where(variables.has(earlier[other[tied.owners]], tied.items))
    kept, filled = np.flatnonzero(levels.any(axis=1)), np.flatnonzero(tied.lengths)
    return Overlaps(
        later[kept],
        earlier[kept],
        shared.select(kept),
        levels[kept],
        tied.select(filled),
        kept.searchsorted(own[filled]),
        tied_levels[filled],
    )


def _meetings(variables: Lists) -> tuple[Array, Array, Lists]:
    """The pairs of sets that meet, and the places in the later one of what they share."""
    owners, count = variables.owners, len(variables)
    by_variable = variables.items.argsort(stable=True)
    before = ranks_of(variables.items[by_variable])
    entries = by_variable.repeat(before)
    earlier = owners[by_variable[spans(np.arange(len(before)) - before, before)]]
    pairs = owners[entries] * count + earlier
    order = pairs.argsort(stable=True)
    firsts = np.flatnonzero(is_first(pairs[order]))
    places = Lists(np.append(firsts, len(pairs)), ranks_of(owners)[entries[order]])
    return *np.divmod(pairs[order[firsts]], count), places


def _not_inside_another(ranked: Array, later: Array, masks: Array) -> Array:
    """For each later set in turn, the pairs that share something which no better one does."""
    chosen = [np.zeros(0, np.int64)]
    while len(ranked):
        first = is_first(later[ranked])
        chosen.append(ranked[first])
        ranked = ranked[(masks[ranked] & ~masks[chosen[-1]][np.cumsum(first) - 1]).any(axis=1)]
    found = np.concatenate(chosen)
    return found[later[found].argsort(stable=True)]
