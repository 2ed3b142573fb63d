"""Partial sums, which keep sets small: of a bus's flows or outputs, and of a user's terms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import TypeVar

from minsparse.model.catalogue import Member

T = TypeVar("T")
Power = tuple[list[int], list[int]]  # the members that make up an active and a reactive power

POOLED = 4  # generators in one sum, when all of a bus's are pooled
CHAINED = 32  # terms of a user's constraint in one sum


@dataclass
class Sums:
    """Sum k is variable `first` + k. With `tuned`, a bus's parallel lines count once."""

    first: int
    is_fixed: list[bool]  # by output
    cap: int | None
    tuned: bool
    grouping: str  # lines share a group by "far" bus, or leaving then entering in "file" order
    members: list[list[int]] = field(default_factory=list)
    # Each set that defines some sums: its bus, whether it only pools generators, and those sums.
    sets: list[tuple[int, bool, list[int]]] = field(default_factory=list)
    added_variables: int = 0  # as the paper counts them

    def pool(self, bus: int, supply: list[Power]) -> list[Power]:
        while len(supply) > 1:
            supply = [self._sum_powers(bus, group, True) for group in groups_of(supply, POOLED)]
        return supply

    def split(self, bus: int, ends: list[tuple[int, int]], supply: list[Power]) -> list[Power]:
        """The paper's rule. From the bus's ends, each after its far bus, to what its set holds."""
        assert self.cap
        room, size = self.cap // 2 - 1, self.cap // 2 - 2
        by_line = groupby(sorted(ends), lambda own: own[0] if self.tuned else own)
        lines = [[end for _, end in same] for _, same in by_line]
        if self.grouping == "file":
            lines.sort(key=lambda same: (same[0] % 2, same[0]))
        flows, sums = [_flows(same) for same in lines], []
        if lines and len(supply) + len(lines) > room:
            flows, sums = [], [self._sum_flows(bus, group) for group in groups_of(flows, size)]
        if len(supply) > 1 and len(supply) + len(sums) > room:
            supply = [self._sum_powers(bus, group) for group in groups_of(supply, size)]
        while len(supply) + len(sums) > room:
            # A sum of sums has no voltage in its set, so even a cap of 6 makes progress.
            longer = max(supply, sums, key=len)
            longer[:] = [self._sum_powers(bus, group) for group in groups_of(longer, room)]
        return flows + sums + supply

    def chain(self, terms: list[int]) -> int:
        """One member for a long list of them."""
        while True:
            terms = [self._add(list(group)) for group in groups_of(terms, CHAINED)]
            if len(terms) == 1:
                return terms[0]

    def _sum_flows(self, bus: int, flows: Sequence[Power]) -> Power:
        active, reactive = (self._add(own) for own in joined(flows))
        self.sets.append((bus, False, [active // 4, reactive // 4]))
        self.added_variables += 2
        return [active], [reactive]

    def _sum_powers(self, bus: int, powers: Sequence[Power], pools: bool = False) -> Power:
        total, made = joined(powers), []
        for members in total:
            if any(own % 4 != Member.OUTPUT or not self.is_fixed[own // 4] for own in members):
                members[:] = [self._add(members.copy())]
                made.append(members[0] // 4)
        # Active and reactive powers do not meet here, but the paper keeps them in one set.
        sets = [[own] for own in made] if self.tuned else [made] * bool(made)
        self.sets += [(bus, pools, own) for own in sets]
        self.added_variables += 2
        return total

    def _add(self, members: list[int]) -> int:
        self.members.append(members)
        return 4 * (self.first + len(self.members) - 1) + Member.SUM


def made_by(generator: int) -> Power:
    return [8 * generator + Member.OUTPUT], [8 * generator + 4 + Member.OUTPUT]


def joined(powers: Sequence[Power]) -> Power:
    return [m for own in powers for m in own[0]], [m for own in powers for m in own[1]]


def groups_of(items: Sequence[T], largest: int) -> list[Sequence[T]]:
    size = math.ceil(len(items) / math.ceil(len(items) / largest))
    return [items[first : first + size] for first in range(0, len(items), size)]


def _flows(ends: list[int]) -> Power:
    return [8 * end + Member.FLOW for end in ends], [8 * end + 4 + Member.FLOW for end in ends]
