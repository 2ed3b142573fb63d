"""The moment relaxations of a batch of sets: their blocks, and their equalities solved."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from minsparse.algebra.balls import Array, stack
from minsparse.algebra.frame import Batch
from minsparse.algebra.lists import Lists, owners_of, spans, starts_of
from minsparse.algebra.problem import Problem, Sense
from minsparse.relaxation.equalities import Equalities, Held, Vanishing
from minsparse.relaxation.moments import DISC_IMAGINARY, DISC_REAL, MEAN, ONE, Basis, moments_of
from minsparse.relaxation.sdp import Part, Rows, packing

# The packed 2 x 2 block [[1, conj(p)], [p, 1]], and those of its entries that read p.
DISC = np.array([MEAN, DISC_REAL, MEAN, DISC_IMAGINARY])
READS_P = np.array([False, True, False, True])


class Blocks(NamedTuple):
    """One block on the same basis for each of some polynomials."""

    polynomials: Array
    owners: Array
    basis: Basis | None  # None for discs
    kept: Array  # [block, member of the basis]
    vanishing: Vanishing | None = None

    @property
    def hermitian(self) -> bool:
        return self.basis is None or self.basis.hermitian

    @property
    def entries(self) -> Array:
        """[block, packed entry on the whole basis]: whether the block has it."""
        rows, columns, _ = packing(self.kept.shape[1], self.hermitian)
        return np.asarray(self.kept[:, rows] & self.kept[:, columns])


class SetRelaxations:
    """Rows of `entries` and `links` go set by set, from their `*_starts`."""

    def __init__(
        self, problem: Problem, batch: Batch, constraints: Lists, links: Rows, link_rows: Lists
    ) -> None:
        self.batch, self.constraints = batch, constraints.items
        self.moments, self.links, self.link_rows = moments_of(batch.table.shape), links, link_rows
        self.held = _held(problem, batch, constraints)
        self.one = len(self.constraints)
        equalities = Equalities(self.moments, self.held, len(batch))
        self.blocks = list(self._blocks(equalities))
        self._place_blocks()
        linked = np.zeros((len(batch), len(self.moments)), bool)
        linked[link_rows.owners[links.owners], links.columns] = True
        self.solved, self._substitution = equalities.solve(linked)

    def parts(self, costs: Array, point: Array) -> Iterator[Part]:
        starts = self.moments.at(self.batch.symbol_values(point))
        limits = self._block_starts, self.entry_starts, self.solved.starts, self.link_rows.starts
        ends = np.column_stack(limits).tolist()
        for k, ((a, b, c, d), (e, f, g, h)) in enumerate(zip(ends, ends[1:], strict=False)):
            yield Part(
                cost=costs[k],
                sizes=self._sizes[a:e],
                hermitian=self._hermitian[a:e],
                entries=self.entries.between(b, f),
                pivots=self.solved.pivots[c:g],
                substitution=self._substitution.between(c, g),
                links=self.links.between(d, h),
                link_rows=self.link_rows.items[d:h],
                start=starts[k],
            )

    def _blocks(self, equalities: Equalities) -> Iterator[Blocks]:
        _, owners, senses, degrees, _ = self.held
        order, count = self.batch.table.shape.order, len(self.batch)
        if len(discs := np.flatnonzero(senses == Sense.DISC)):
            yield Blocks(discs, owners[discs], None, np.ones((len(discs), 2), bool))
        room = np.where(senses == Sense.NONNEGATIVE, order - (degrees + 1) // 2, -1)
        for degree in range(order, -1, -1):
            if degree == order:
                which, sets = np.full(count, self.one), np.arange(count)
            else:
                which = np.flatnonzero(room == degree)
                sets = owners[which]
            for basis in self.moments.bases[degree] if len(which) else ():
                found = equalities.vanishing(degree, basis) if degree else None
                kept = (
                    found.kept[sets] if found else np.ones((len(sets), len(basis.monomials)), bool)
                )
                yield Blocks(which, sets, basis, kept, found if degree == order else None)

    def _place_blocks(self) -> None:
        """Put each set's blocks together, and note where each one's packed entries begin."""
        counts = [len(own.owners) for own in self.blocks]
        owners = np.concatenate([own.owners for own in self.blocks])
        sizes = np.concatenate([own.kept.sum(axis=1) for own in self.blocks])
        hermitian = np.repeat([own.hermitian for own in self.blocks], counts) & (sizes > 1)
        lengths = np.where(hermitian, sizes**2, sizes * (sizes + 1) // 2)
        filled = np.flatnonzero(sizes)
        by_set = Lists.grouped(owners[filled], filled, len(self.batch))
        self._block_starts = by_set.starts
        self._sizes, self._hermitian = sizes[by_set.items], hermitian[by_set.items]
        starts, firsts = starts_of(lengths[by_set.items]), np.zeros(len(sizes), np.int64)
        firsts[by_set.items], self.entry_starts = starts[:-1], starts[by_set.starts]
        ends = np.cumsum([0, *counts]).tolist()
        self._spans = [(firsts[a:b], lengths[a:b]) for a, b in zip(ends, ends[1:], strict=False)]

        which, readings = np.zeros((2, starts[-1]), np.int64)
        for own, places in self.placed_blocks():
            block, entry = np.nonzero(own.entries)
            if own.basis is None:
                which[places] = np.where(READS_P[entry], own.polynomials[block], self.one)
                readings[places] = DISC[entry]
            else:
                which[places] = own.polynomials[block]
                readings[places] = own.basis.first_reading + entry
        self.entries = self.moments.rows(self.held.polynomials, which, readings)

    def placed_blocks(self) -> Iterator[tuple[Blocks, Array]]:
        """With the rows of `entries` that are theirs."""
        return ((own, spans(*span)) for own, span in zip(self.blocks, self._spans, strict=True))


def _held(problem: Problem, batch: Batch, constraints: Lists) -> Held:
    own = constraints.items
    terms, senses = problem.polynomials.select(own), problem.senses[own]
    expanded = batch.expand(constraints.starts, problem.forms, terms, problem.is_real[own], True)
    owners, scales = owners_of(expanded.starts), np.zeros(len(own))
    np.maximum.at(scales, owners, np.abs(expanded.mid))
    senses[scales == 0] = Sense.COST
    scales[senses == Sense.DISC] = 1
    polynomials = stack([expanded._replace(mid=expanded.mid / scales[owners]), ONE])
    return Held(polynomials, constraints.owners, senses, problem.degrees[own], scales)
