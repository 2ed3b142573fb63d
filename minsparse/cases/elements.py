"""What the rows of a case's matrices stand for in the pandapower net that they were made from."""

from dataclasses import dataclass
from typing import NamedTuple


class Element(NamedTuple):
    table: str
    key: int  # its index in that table
    part: str = ""  # the winding of a three-winding transformer, or a branch's end

    def __str__(self) -> str:
        return f"{self.table} {self.key}" + (f" ({self.part})" if self.part else "")


@dataclass(frozen=True)
class Elements:
    gen: tuple[Element, ...]
    branch: tuple[Element, ...]
    dcline: tuple[Element, ...]
    bus_of: dict[int, int]  # each bus of the net, and the one that closed switches merge it into
    inner: dict[int, Element]  # the buses that pandapower adds, at open switches and star points
    loads: dict[int, tuple[float, float]]  # MW and MVAr of the fixed loads alone, by bus of the net
