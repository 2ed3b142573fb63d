"""Where to strengthen a relaxation next: the costliest looseness for the least work."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from minsparse.bounding.extraction import Extraction
from minsparse.bounding.patterns import mixed_layout
from minsparse.grid.network import Branches, Complexes, Floats
from minsparse.model.formulation import Formulation
from minsparse.model.splitting import Lifting
from minsparse.relaxation.layout import Layout, Variables
from minsparse.relaxation.size import moment_count, set_work

LARGEST_SET = 3600  # moments; ten voltages at order 2
TIGHT = 1e-5  # per unit; less looseness than this is the solver's own inaccuracy
BASE_STAKE = 0.002  # of the typical price: what any looseness is worth
UNTRIED = 0.3  # what unsplitting is worth at a bus whose capped sets were not tried yet


class Move(NamedTuple):
    worth: float
    work: float
    bus: int | None  # with the lifting that it gets; None for an extra set
    lifting: Lifting


@dataclass(frozen=True)
class Refinement:
    formulation: Formulation
    order: int
    liftings: dict[int, Lifting] = field(default_factory=dict)
    merged: tuple[Variables, ...] = ()

    def layout(self) -> Layout:
        return mixed_layout(self.formulation, self.liftings, self.order, self.merged)

    def moves(self, extraction: Extraction, prices: Complexes | None) -> list[Move]:
        """Worthwhile moves, best first: raise a bus, unsplit it, or join two buses' sets."""
        moves: list[Move] = []

        def offer(worth: float, bus: int | None, lifting: Lifting) -> None:
            problem = self.formulation.problem
            counts = [moment_count(problem, own, self.order) for own in lifting.sets]
            if worth > 0 and max(counts) <= LARGEST_SET:
                moves.append(Move(worth, sum(map(set_work, counts)), bus, lifting))

        models, branches = self.formulation.buses, self.formulation.network.branches
        looseness = extraction.branch_looseness
        worths = np.where(looseness > TIGHT, looseness * _stakes(branches, prices), 0.0)
        ends = np.concatenate([branches.source, branches.target])
        for bus, worth in enumerate(np.bincount(ends, np.tile(worths, 2), len(models)).tolist()):
            model = models[bus]
            if bus not in self.liftings:
                offer(worth, bus, model.capped)
            if model.whole is not model.capped and self.liftings.get(bus) is not model.whole:
                offer(worth * (1 if bus in self.liftings else UNTRIED), bus, model.whole)
        unions: dict[Variables, float] = {}
        for a, b, worth in zip(branches.source, branches.target, worths, strict=True):
            if all(self.liftings.get(bus) is models[bus].whole for bus in (a, b)):
                first, second = models[a].whole.sets[0], models[b].whole.sets[0]
                if not any(first | second <= held for held in (first, second, *self.merged)):
                    unions[first | second] = unions.get(first | second, 0) + worth
        for union, worth in unions.items():
            offer(worth, None, Lifting([union]))
        return sorted(moves, key=lambda move: -move.worth / move.work)

    def after(self, moves: list[Move]) -> "Refinement":
        liftings, merged = dict(self.liftings), list(self.merged)
        for _, _, bus, lifting in moves:
            if bus is None:
                merged += lifting.sets
            elif liftings.get(bus) is not self.formulation.buses[bus].whole:
                liftings[bus] = lifting
        return Refinement(self.formulation, self.order, liftings, tuple(merged))


def _stakes(branches: Branches, prices: Complexes | None) -> Floats:
    """What a unit of unexplained flow on each branch could save, at the local solution's prices.

    Where prices are level and reactive power is free, looseness is common and costs nothing.
    """
    if prices is None or not prices.any():
        return np.ones(len(branches.source))
    a, b = prices[branches.source], prices[branches.target]
    return np.asarray(abs(a - b) + abs(a.imag) + abs(b.imag) + BASE_STAKE * abs(prices).mean())
