"""A problem's variables and constraints by name: each has a kind, an element and parameters.

Elements count from 0 among those in service. An *output* is 2 * generator + side, with side 0 for
active and 1 for reactive power. An *end* is 2 * branch, plus 1 at its target, and a *flow* is
2 * end + side.
"""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.lists import Lists, starts_of
from minsparse.errors import InputError

DEEPEST = 64  # sums within sums; even groups of two reach no further


class Member(IntEnum):
    """What a sum may hold. A member is stored as 4 * element + kind."""

    OUTPUT = 0  # counts negative, as it enters its bus
    FLOW = 1
    TERM = 2  # of the user's constraints, numbered through all of them
    SUM = 3  # a variable that is itself a sum

    def of(self, elements: Array) -> Array:
        return 4 * elements + self.value


@dataclass(frozen=True, eq=False)
class Block:
    """Variables or constraints of one kind."""

    kind: str
    elements: Array
    parameters: Array  # a row for each
    members: Lists

    @staticmethod
    def of(kind: str, elements: Array, *parameters: Array, members: Lists | None = None) -> "Block":
        count = len(elements)
        columns = np.column_stack(parameters) if parameters else np.zeros((count, 0))
        none = Lists(np.zeros(count + 1, np.int64), np.zeros(0, np.int64))
        return Block(kind, elements, columns, none if members is None else members)

    def __len__(self) -> int:
        return len(self.elements)

    def select(self, rows: Array) -> "Block":
        members = self.members.select(rows)
        return Block(self.kind, self.elements[rows], self.parameters[rows], members)

    def require(self, holds: Array | bool | np.bool_, fault: str) -> None:
        """Raise InputError unless each row passes a test."""
        if not np.all(holds):
            row = int(np.argmin(holds))
            raise InputError(f"the certificate's {self.kind} {self.elements[row]} {fault}")


@dataclass(frozen=True)
class Catalogue:
    """Variables are numbered from 0 through the blocks, and constraints from 1, after the cost."""

    variables: list[Block] = field(default_factory=list)
    constraints: list[Block] = field(default_factory=list)

    def keeping(self, numbers: Array) -> "Catalogue":
        """With only the constraints of some rising numbers."""
        firsts = 1 + starts_of(np.array([len(block) for block in self.constraints]))
        ends = numbers.searchsorted(firsts).tolist()
        spans = zip(self.constraints, firsts.tolist(), ends, ends[1:], strict=False)
        kept = [block.select(numbers[a:b] - first) for block, first, a, b in spans if a < b]
        return Catalogue(self.variables, kept)


def leaves_of(members: Lists, of_variables: Lists, most: int) -> Lists:
    """With each sum replaced by its own members. Raises InputError if that takes over `most`."""
    for _ in range(DEEPEST):
        if not (sums := members.items % 4 == Member.SUM).any():
            return members
        inner = members.items[sums] // 4
        if inner.max() >= len(of_variables) or not of_variables.lengths[inner].all():
            raise InputError("the certificate has a member that is no sum")
        if (most := most - int(of_variables.lengths[inner].sum())) < 0:
            break
        found = of_variables.select(inner)
        owners = np.concatenate([members.owners[~sums], members.owners[sums][found.owners]])
        members = Lists.grouped(owners, np.append(members.items[~sums], found.items), len(members))
    raise InputError("the certificate has sums without end")
