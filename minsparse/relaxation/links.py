"""The moments on which overlapping sets must agree."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from minsparse.algebra.balls import Array, Terms
from minsparse.algebra.frame import Frames
from minsparse.algebra.lists import Lists, starts_of
from minsparse.relaxation.elimination import eliminate_each
from minsparse.relaxation.moments import moments_of
from minsparse.relaxation.overlaps import Overlaps
from minsparse.relaxation.sets import Sets

Coordinates = Callable[[Sets], Frames]

# A shared moment counts as tied already only if the other ties fix it this firmly.
FIRM = 1e-9


@dataclass(frozen=True, eq=False)
class Chosen:
    """Some moments Re L(weight * monomial) of each of some sets."""

    frames: Frames
    monomials: Lists
    weights: Array

    @staticmethod
    def of(kinds: Array, frames: Frames, levels: Array) -> "Chosen":
        """Those of the levels that are marked in each set's row."""
        found = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, complex))]
        for table, sets in frames.by_shape(kinds):
            moments = moments_of(table.shape)
            owners, own = np.nonzero(levels[sets][:, moments.level])
            found.append((sets[owners], moments.monomial[own], moments.weight[own]))
        owners, monomials, weights = map(np.concatenate, zip(*found, strict=True))
        places = Lists.grouped(owners, np.arange(len(owners)), len(frames))
        return Chosen(frames, Lists(places.starts, monomials[places.items]), weights[places.items])

    def terms(self, kinds: Array) -> Terms:
        """A row for each moment, in the forms of `frames`."""
        terms = self.frames.terms(kinds, self.monomials, self.weights)
        return terms._replace(starts=np.arange(len(self.weights) + 1))


def shared_moments(kinds: Array, overlaps: Overlaps, shared: Frames, tied: Frames) -> Chosen:
    """For each overlap, the moments to tie, in the coordinates of its `shared` variables."""
    frames = replace(shared, orders=overlaps.orders)
    wanted = Chosen.of(kinds, frames, overlaps.levels)
    if not len(tied):
        return wanted
    levels = overlaps.tied_levels[:, None] == np.arange(overlaps.levels.shape[1])
    known = Chosen.of(kinds, replace(tied, orders=overlaps.tied_levels), levels)
    terms, subsets = known.terms(kinds), known.monomials.owners
    rows = Lists.grouped(overlaps.tied_overlaps[subsets], np.arange(len(subsets)), len(frames))
    crowded, kept = np.flatnonzero(rows.lengths), np.ones(len(wanted.weights), bool)
    for batch in frames.select(crowded).batches(kinds):
        links, moments = crowded[batch.sets], moments_of(batch.table.shape)
        own = rows.select(links)
        plain = np.zeros(len(own.items), bool)
        expanded = batch.expand(
            own.starts, known.frames.forms, terms.select(own.items), plain, True
        )
        dense = moments.means(expanded, np.arange(len(plain))).dense(len(moments))
        places = overlaps.levels[links][:, moments.level].cumsum(axis=1) - 1
        row_levels = overlaps.tied_levels[subsets[own.items]]
        for level in np.unique(row_levels).tolist():
            here, preference = (
                row_levels == level,
                np.ones((len(links), 1)) * (moments.level == level),
            )
            pivots = eliminate_each(dense[here], starts_of(here)[own.starts], preference, FIRM)
            owners, pivots = own.owners[here][pivots >= 0], pivots[pivots >= 0]
            kept[wanted.monomials.starts[links[owners]] + places[owners, pivots]] = False
    return Chosen(frames, wanted.monomials.where(kept), wanted.weights[kept])
