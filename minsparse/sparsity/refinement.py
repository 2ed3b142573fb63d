"""One of `auto`'s relaxations: where it is stronger than order 1 on small cliques."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from minsparse.algebra.balls import Array
from minsparse.algebra.lists import Lists
from minsparse.relaxation.chordal import Cap, capped_cliques
from minsparse.relaxation.layout import Layout
from minsparse.relaxation.sets import Sets
from minsparse.sparsity.formulation import Formulation
from minsparse.sparsity.liftings import Lifting
from minsparse.sparsity.patterns import layout_over, listed_sets, network_groups
from minsparse.sparsity.screening import needed_limits

WIDER = 1.5
SMALLEST_CLIQUE = 5  # each set and each link takes some time, so smaller ones are joined
# A clique that holds an idle bus and its neighbours can use that no current enters there, which
# says more than that no power does. One is made for up to so many buses.
IDLE_NEIGHBOURHOOD = 4


class Kind(Enum):
    WIDEN = auto()  # lift the cap on the clique that a bus makes
    CUT = auto()  # put a bus and its neighbours in one clique, which can then bound its current
    RAISE = auto()  # give a bus its minimal sets at the higher order
    UNSPLIT = auto()  # the same, with all its lines in one set
    JOIN = auto()  # one higher-order set for several buses


class Move(NamedTuple):
    kind: Kind
    buses: frozenset[int]
    worth: float
    work: float


@dataclass(frozen=True)
class Refinement:
    formulation: Formulation
    order: int
    watched: frozenset[int] = frozenset()  # branches whose rate is stated in full
    caps: dict[int, Cap] = field(default_factory=dict)
    cut: frozenset[int] = frozenset()
    raised: frozenset[int] = frozenset()
    unsplit: frozenset[int] = frozenset()
    joined: tuple[frozenset[int], ...] = ()
    first_cap: Cap = Cap(exact=12, cut=8)

    @cached_property
    def layout(self) -> Layout:
        formulation, liftings = self.formulation, self._liftings
        sets = Sets.at_order(formulation.variables_of(self.cliques), 1)
        sets += Sets.at_order(self._high_sets, self.order)
        watched = _marked(self.watched, len(formulation.network.branches.row))
        raised = _marked(self.raised.union(*formulation.recipe.listed), len(liftings))
        return layout_over(formulation, sets, liftings, needed_limits(formulation, watched, raised))

    @property
    def cliques(self) -> Lists:
        return self._elimination[0]

    @property
    def crowded(self) -> Lists:
        """For each bus whose clique the cap has cut down, all the neighbours that it had."""
        return self._elimination[1]

    def cap_of(self, bus: int) -> Cap:
        return self.caps.get(bus, self.first_cap)

    def wider_cap(self, bus: int) -> Cap:
        cut = round(WIDER * self.cap_of(bus).cut)
        return Cap(cut + self.first_cap.exact - self.first_cap.cut, cut)

    def neighbourhoods(self, buses: Array) -> Lists:
        """Each with the bus itself."""
        far = self.formulation.unknowns.far.select(buses)
        return far.followed_by(Lists.of_rows(buses[:, None])).distinct()

    def joined_sets(self, regions: Lists) -> Lists:
        """For each list of buses, the union of their whole sets."""
        own = self.formulation.liftings.own_sets(regions.items, Lifting.WHOLE)
        return Lists(own.starts[regions.starts], own.items).distinct()

    def after(self, moves: list[Move]) -> "Refinement":
        def touched(*kinds: Kind) -> set[int]:
            return {bus for move in moves if move.kind in kinds for bus in move.buses}

        return replace(
            self,
            caps=self.caps | {bus: self.wider_cap(bus) for bus in touched(Kind.WIDEN)},
            cut=self.cut | touched(Kind.CUT),
            raised=self.raised | touched(Kind.RAISE, Kind.UNSPLIT, Kind.JOIN),
            unsplit=self.unsplit | touched(Kind.UNSPLIT, Kind.JOIN),
            joined=self.joined + tuple(move.buses for move in moves if move.kind is Kind.JOIN),
        )

    def __str__(self) -> str:
        sizes = self.cliques.lengths
        parts = [f"order 1 on {len(sizes)} cliques of up to {sizes.max()} buses"]
        parts += [f"current cuts at {len(self.cut)} buses"] if self.cut else []
        parts += [f"order {self.order} at {len(self.raised)} buses"] if self.raised else []
        return ", ".join(parts)

    @cached_property
    def _liftings(self) -> Array:
        liftings = np.full(self.formulation.network.bus_count, Lifting.DIRECT)
        liftings[list(self.raised)] = Lifting.CAPPED
        liftings[list(self.unsplit)] = Lifting.WHOLE
        return liftings

    @cached_property
    def _high_sets(self) -> Lists:
        found = [Lists.of([])]
        if self.raised:
            found.append(self.formulation.liftings.sets(self._liftings)[0])
            found.append(self.joined_sets(Lists.of(self.joined)))
        if self.formulation.recipe.listed:
            found.append(listed_sets(self.formulation))
        return Lists.joined(found)

    @cached_property
    def _elimination(self) -> tuple[Lists, Lists]:
        formulation, count = self.formulation, self.formulation.network.bus_count
        idle = self.neighbourhoods(formulation.rows("no_current")[1])
        groups = [
            network_groups(formulation, self._high_sets),
            idle.select(np.flatnonzero(idle.lengths <= IDLE_NEIGHBOURHOOD)),
            self.neighbourhoods(np.array(sorted(self.cut), np.int64)),
        ]
        far, ends = formulation.unknowns.far, formulation.unknowns.ends.items
        weights = 1 / np.abs(formulation.network.branches.impedance[ends // 2])
        ties = sp.csr_array((weights, far.items, far.starts), (count, count), copy=True)
        ties.sum_duplicates()
        caps = np.tile(self.first_cap, (count, 1))
        caps[list(self.caps)] = np.reshape(list(self.caps.values()), (-1, 2))
        return capped_cliques(Lists.joined(groups), ties, caps, SMALLEST_CLIQUE)


def _marked(numbers: Collection[int], count: int) -> Array:
    marked = np.zeros(count, bool)
    marked[list(numbers)] = True
    return marked
