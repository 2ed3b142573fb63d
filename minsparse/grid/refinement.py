"""Where to strengthen a relaxation next: most looseness removed for the least work."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from minsparse.grid.extraction import Extraction
from minsparse.grid.formulation import Formulation
from minsparse.grid.patterns import mixed_layout
from minsparse.grid.splitting import Lifting
from minsparse.relaxation.layout import Layout, Variables
from minsparse.relaxation.size import moment_count, set_work

LARGEST_SET = 3600  # moments; ten voltages at order 2
TIGHT = 1e-5  # per unit; less looseness than this is the solver's own inaccuracy
COVERED = 0.98  # the share of all looseness that one round tries to remove at most
UNTRIED = 0.3  # what unsplitting is worth at a bus whose capped sets were not tried yet


class Move(NamedTuple):
    looseness: float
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

    def moves(self, extraction: Extraction) -> list[Move]:
        """Worthwhile moves, best first: raise a bus, unsplit it, or join two buses' sets."""
        moves: list[Move] = []

        def offer(looseness: float, bus: int | None, lifting: Lifting) -> None:
            problem = self.formulation.problem
            counts = [moment_count(problem, own, self.order) for own in lifting.sets]
            if looseness > TIGHT and max(counts) <= LARGEST_SET:
                moves.append(Move(looseness, sum(map(set_work, counts)), bus, lifting))

        models, branches = self.formulation.buses, self.formulation.network.branches
        for bus, (model, looseness) in enumerate(
            zip(models, extraction.bus_looseness, strict=True)
        ):
            if bus not in self.liftings:
                offer(looseness, bus, model.capped)
            if model.whole is not model.capped and self.liftings.get(bus) is not model.whole:
                offer(looseness * (1 if bus in self.liftings else UNTRIED), bus, model.whole)
        unions: dict[Variables, float] = {}
        for a, b, looseness in zip(
            branches.source, branches.target, extraction.branch_looseness, strict=True
        ):
            if all(self.liftings.get(bus) is models[bus].whole for bus in (a, b)):
                first, second = models[a].whole.sets[0], models[b].whole.sets[0]
                if not any(first | second <= held for held in (first, second, *self.merged)):
                    unions[first | second] = unions.get(first | second, 0) + looseness
        for union, looseness in unions.items():
            offer(looseness, None, Lifting([union]))

        moves.sort(key=lambda move: -move.looseness / move.work)
        removed = np.cumsum([move.looseness for move in moves])
        return moves[: int(np.searchsorted(removed, COVERED * removed[-1])) + 1] if moves else []

    def after(self, moves: list[Move]) -> "Refinement":
        liftings, merged = dict(self.liftings), list(self.merged)
        for _, _, bus, lifting in moves:
            if bus is None:
                merged += lifting.sets
            elif liftings.get(bus) is not self.formulation.buses[bus].whole:
                liftings[bus] = lifting
        return Refinement(self.formulation, self.order, liftings, tuple(merged))
