"""The wording of data checks."""

from collections.abc import Sequence

from minsparse.cases.fields import Mask, Table
from minsparse.grid.network import Ints

_SHOWN = 8


def listed(message: str, noun: str, numbers: Ints | Sequence[object]) -> list[str]:
    """A note that names the first few elements concerned, or no note if there are none."""
    if not len(numbers):
        return []
    rest = f" and {len(numbers) - _SHOWN} more" if len(numbers) > _SHOWN else ""
    shown = f"{noun} {', '.join(map(str, numbers[:_SHOWN]))}".lstrip()
    return [f"{message}: {shown}{rest}."]


def listed_rows(message: str, table: Table, chosen: Mask) -> list[str]:
    if table.elements:
        return listed(message, "", [table.elements[row - 1] for row in table.rows[chosen]])
    return listed(message, f"{table.name} row", table.rows[chosen])
