"""One of `auto`'s relaxations: where it is stronger than order 1 on small cliques."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from minsparse.bounding.patterns import layout_over, network_groups, sets_of
from minsparse.bounding.screening import needed_limits
from minsparse.model.formulation import Formulation
from minsparse.model.splitting import Lifting
from minsparse.relaxation.chordal import Graph
from minsparse.relaxation.incomplete import Cap, capped_cliques
from minsparse.relaxation.layout import Layout, Variables, VariableSet

FIRST_CAP = Cap(exact=12, cut=8)
WIDER = 1.5
SMALLEST_CLIQUE = 8  # each set takes time to build and to check, so smaller ones are joined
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

    @cached_property
    def layout(self) -> Layout:
        formulation = self.formulation
        sets = [VariableSet(formulation.variables_of(clique), 1) for clique in self.cliques]
        sets += [VariableSet(variables, self.order) for variables in self._high_sets]
        # Higher moments can break a rate that the mean flow keeps, and it costs them one number.
        ends = (end for bus in self.raised for end in formulation.ends[bus])
        near = (formulation.branches[end.number % len(formulation.branches)] for end in ends)
        limits = {*needed_limits(formulation, self.watched), *(c for b in near for c in b.power)}
        return layout_over(formulation, sets, self._liftings, limits)

    @property
    def cliques(self) -> list[frozenset[int]]:
        return self._elimination[0]

    @property
    def crowded(self) -> Graph:
        """The buses whose clique the cap has cut down, with all the neighbours that they had."""
        return self._elimination[1]

    def cap_of(self, bus: int) -> Cap:
        return self.caps.get(bus, FIRST_CAP)

    def wider_cap(self, bus: int) -> Cap:
        cut = round(WIDER * self.cap_of(bus).cut)
        return Cap(cut + FIRST_CAP.exact - FIRST_CAP.cut, cut)

    def neighbourhood(self, bus: int) -> frozenset[int]:
        return frozenset([bus, *(end.far for end in self.formulation.ends[bus])])

    def joined_set(self, buses: Iterable[int]) -> Variables:
        return frozenset().union(*(self.formulation.buses[bus].whole.sets[0] for bus in buses))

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
        parts = [
            f"order 1 on {len(self.cliques)} cliques of up to {max(map(len, self.cliques))} buses"
        ]
        parts += [f"current cuts at {len(self.cut)} buses"] if self.cut else []
        parts += [f"order {self.order} at {len(self.raised)} buses"] if self.raised else []
        return ", ".join(parts)

    @cached_property
    def _liftings(self) -> dict[int, Lifting]:
        models = self.formulation.buses
        return {b: models[b].whole if b in self.unsplit else models[b].capped for b in self.raised}

    @cached_property
    def _high_sets(self) -> list[Variables]:
        return sets_of(self._liftings) + [self.joined_set(buses) for buses in self.joined]

    @cached_property
    def _elimination(self) -> tuple[list[frozenset[int]], Graph]:
        formulation, branches = self.formulation, self.formulation.network.branches
        idle = (bus for bus, model in enumerate(formulation.buses) if model.no_current is not None)
        groups = network_groups(formulation, self._high_sets)
        groups += [own for own in map(self.neighbourhood, idle) if len(own) <= IDLE_NEIGHBOURHOOD]
        groups += map(self.neighbourhood, sorted(self.cut))
        ties: dict[tuple[int, int], float] = {}
        pairs = zip(branches.source.tolist(), branches.target.tolist(), strict=True)
        for pair, weight in zip(pairs, (1 / np.abs(branches.impedance)).tolist(), strict=True):
            ties[pair] = ties.get(pair, 0.0) + weight
        return capped_cliques(groups, ties, self.cap_of, SMALLEST_CLIQUE)
