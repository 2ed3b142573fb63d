"""A whole relaxation: one part for each set, and the rows that link them."""

from dataclasses import dataclass

import numpy as np

from minsparse.algebra.balls import Array, Terms, gather_rows, stack
from minsparse.algebra.frame import Batch, Frames
from minsparse.algebra.lists import Lists, is_first, ranks_of
from minsparse.algebra.problem import Problem
from minsparse.relaxation.layout import Layout
from minsparse.relaxation.links import Chosen, Coordinates, shared_moments
from minsparse.relaxation.moments import moments_of
from minsparse.relaxation.sdp import BlockSdp, Part, Rows
from minsparse.relaxation.set_relaxation import SetRelaxations
from minsparse.relaxation.sets import Sets


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Link rows come in this order: the layout's spread equalities, then the `links`' moments."""

    problem: Problem
    layout: Layout
    frames: Frames
    batches: list[SetRelaxations]
    links: Chosen  # for each of the layout's overlaps
    unit: float  # of the SDP's cost, in the problem's
    sdp: BlockSdp


def relax(
    problem: Problem, layout: Layout, coordinates: Coordinates, point: Array, unit: float | None
) -> Relaxation:
    """Build the SDP. `point` is where solvers start.

    Without a `unit`, the largest coefficient of the cost is one.
    """
    sets, overlaps, kinds = layout.sets, layout.overlaps, problem.kinds
    everything = coordinates(
        sets + Sets.at_order(Lists.joined([overlaps.shared, overlaps.tied]), 1)
    )
    ends = np.cumsum([len(sets), len(overlaps.shared)])
    frames, shared, tied = map(everything.select, np.split(np.arange(len(everything)), ends))
    links = shared_moments(kinds, overlaps, shared, tied)
    reader = _Reader(problem, layout, links)

    batches, costs = [], []
    for batch in frames.batches(kinds):
        cost, rows, numbers = reader.read(batch)
        costs.append(cost)
        batches.append(
            SetRelaxations(problem, batch, layout.held.select(batch.sets), rows, numbers)
        )
    unit = unit or max(float(np.abs(cost[:, 1:]).max()) for cost in costs) or 1.0
    parts: dict[int, Part] = {}
    for own, cost in zip(batches, costs, strict=True):
        parts |= zip(own.batch.sets.tolist(), own.parts(cost / unit, point), strict=True)
    sdp = BlockSdp([parts[k] for k in range(len(sets))], reader.link_count)
    return Relaxation(problem, layout, frames, batches, links, unit, sdp)


class _Reader:
    """Reads, in a set's moments, its share of the cost and of each row that links it to others."""

    def __init__(self, problem: Problem, layout: Layout, links: Chosen) -> None:
        self._forms, self._link_forms = problem.forms, links.frames.forms
        homes, overlaps, count = layout.homes, layout.overlaps, len(layout.sets)
        # One row for the pieces that a set has of one polynomial.
        order = homes.items.argsort(stable=True)
        pieces = problem.first_pieces[layout.spread][homes.owners] + ranks_of(homes.owners)
        terms = problem.pieces.select(pieces[order])
        sets, rows = homes.items[order], homes.owners[order]
        firsts = np.flatnonzero(is_first(sets) | is_first(rows))
        self._share_terms = terms._replace(starts=terms.starts[np.append(firsts, len(sets))])
        self._shares = Lists.grouped(sets[firsts], rows[firsts] - 1, count)  # -1 for the cost

        self._link_terms, self._first_link = links.terms(problem.kinds), len(layout.spread) - 1
        ends = np.column_stack([overlaps.later, overlaps.earlier])[links.monomials.owners].ravel()
        self._sides = Lists.grouped(ends, np.arange(len(ends)), count)  # odd in the earlier set
        self.link_count = self._first_link + len(links.weights)

    def read(self, batch: Batch) -> tuple[Array, Rows, Lists]:
        """Each set's cost, the link rows, and each set's numbers for those."""
        moments, shares = moments_of(batch.table.shape), self._shares.select(batch.sets)
        own = self._share_terms.select(gather_rows(self._shares.starts, batch.sets)[0])
        sides = self._sides.select(batch.sets)
        shared: Terms = self._link_terms.select(sides.items // 2)
        shared.coefficients[sides.items % 2 == 1] *= -1
        plain = np.zeros(len(shares.items) + len(sides.items), bool)
        polynomials = stack(
            [
                batch.expand(shares.starts, self._forms, own, plain, tidy=True),
                batch.expand(sides.starts, self._link_forms, shared, plain, tidy=True),
            ]
        )
        numbers = np.concatenate([shares.items, self._first_link + sides.items // 2])
        owners = np.concatenate([shares.owners, sides.owners])
        priced, linked = np.flatnonzero(numbers < 0), np.flatnonzero(numbers >= 0)
        costs = np.zeros((len(batch), len(moments)))
        costs[owners[priced]] = moments.means(polynomials, priced).dense(len(moments))
        rows = Lists.grouped(owners[linked], linked, len(batch))
        return (
            costs,
            moments.means(polynomials, rows.items),
            Lists(rows.starts, numbers[rows.items]),
        )
