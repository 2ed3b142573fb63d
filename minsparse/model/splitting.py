"""The sets that hold a bus's balance. Past a cap, groups of flows or generators become sums."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple, TypeVar

from minsparse.algebra.problem import Expression, Sense, scaled
from minsparse.model.limits import SAFETY
from minsparse.model.quantities import (
    SIDES,
    GridBuilder,
    Power,
    Quantity,
    Variables,
    total_of,
    variables_in,
)

T = TypeVar("T")

SMALLEST_CAP = 6
POOLED = 4  # generators in one sum, when all of a bus's are pooled


class End(NamedTuple):
    """One end of a branch."""

    number: int  # of the branch, plus the branch count at its target
    far: int
    current: Expression  # through the series impedance, then to ground
    shunt: complex
    flow: Expression
    flow_limit: float
    carried: float  # a closer bound, which only the checker uses


@dataclass
class Lifting:
    """Sets that hold a bus's power balance, and the constraints that state it in them."""

    sets: list[Variables] = field(default_factory=list)
    constraints: list[int] = field(default_factory=list)


@dataclass
class Splitter:
    """With `tuned`, a bus's generators are always pooled and its parallel lines count once."""

    builder: GridBuilder
    voltages_of: Callable[[Iterable[int]], Variables]
    cap: int | None
    tuned: bool
    grouping: str  # lines share a group by "far" bus, or leaving then entering in "file" order
    added_variables: int = 0

    def pool(self, supply: list[Power], lifting: Lifting) -> list[Power]:
        while self.tuned and len(supply) > 1:
            supply = [self._sum_powers(group, lifting) for group in _groups(supply, POOLED)]
        return supply

    def split(
        self, bus: int, ends: list[End], supply: list[Power], lifting: Lifting
    ) -> tuple[list[Power], list[Power]]:
        """The paper's rule. Gives the supply, and the sums of flows if the lines were split."""
        sums: list[Power] = []
        if self.cap is None:
            return supply, sums
        room, size = self.cap // 2 - 1, self.cap // 2 - 2
        ordered = sorted(ends, key=lambda end: end.far)
        lines = [list(same) for _, same in groupby(ordered, lambda e: e.far if self.tuned else e)]
        if self.grouping == "file":
            lines.sort(key=lambda same: same[0].number)
        if lines and len(supply) + len(lines) > room:
            sums = [self._sum_flows(bus, sum(group, []), lifting) for group in _groups(lines, size)]
        if len(supply) > 1 and len(supply) + len(sums) > room:
            supply = [self._sum_powers(group, lifting) for group in _groups(supply, size)]
        while len(supply) + len(sums) > room:
            # A sum of sums has no voltage in its set, so even a cap of 6 makes progress.
            longer = max(supply, sums, key=len)
            longer[:] = [self._sum_powers(group, lifting) for group in _groups(longer, room)]
        return supply, sums

    def _sum_flows(self, bus: int, ends: list[End], lifting: Lifting) -> Power:
        numbers = [end.number for end in ends]
        reach = math.fsum(end.flow_limit for end in ends) * SAFETY

        def part(side: complex) -> Quantity:
            return self.builder.real(
                -reach, reach, lambda _, flows: (side * flows[numbers].sum()).real
            )

        total = [part(side) for side in SIDES]
        for own in filter(lambda own: own.variables, total):
            self.builder.bound_form(own.expression, math.fsum(end.carried for end in ends) * SAFETY)
        flow = [term for end in ends for term in end.flow]
        lifting.constraints += self.builder.balance(flow, [total])
        lifting.sets.append(self.voltages_of([bus, *(e.far for e in ends)]) | variables_in([total]))
        self.added_variables += 2
        return total

    def _sum_powers(self, powers: list[Power], lifting: Lifting) -> Power:
        total, sets = [], []
        for members in zip(*powers, strict=True):
            summed = own = total_of(members)
            if summed.variables:
                own = self.builder.real(summed.low, summed.high, summed.value)
                definition = summed.expression + scaled(-1, own.expression)
                lifting.constraints.append(self.builder.require(Sense.ZERO, definition))
            total.append(own)
            sets.append(summed.variables | own.variables)
        # Active and reactive powers do not meet here, but the paper keeps them in one set.
        lifting.sets += sets if self.tuned else [sets[0] | sets[1]]
        self.added_variables += 2
        return total


def _groups(items: list[T], largest: int) -> list[list[T]]:
    size = math.ceil(len(items) / math.ceil(len(items) / largest))
    return [items[first : first + size] for first in range(0, len(items), size)]
