"""The wording of data checks."""

from minsparse.grid.network import Ints

_SHOWN = 8


def listed(message: str, noun: str, numbers: Ints) -> list[str]:
    """A note that names the first few elements concerned, or no note if there are none."""
    if not len(numbers):
        return []
    rest = f" and {len(numbers) - _SHOWN} more" if len(numbers) > _SHOWN else ""
    return [f"{message}: {noun} {', '.join(map(str, numbers[:_SHOWN]))}{rest}."]
