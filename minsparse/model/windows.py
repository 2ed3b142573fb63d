"""Splits of generators' ranges, whose parts together hold every operating point."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from minsparse.errors import InputError
from minsparse.grid.network import Floats

MOST_SPLITS = 1000


class Split(NamedTuple):
    generator: int
    side: int  # 0 for active power, 1 for reactive
    at: float


class Leaf(NamedTuple):
    """The lengths of one part's share of a certificate's lists."""

    sets: int
    transfers: int
    spread: int
    term_homes: int


Tree = tuple[Split | Leaf, ...]  # each split is followed by its lower part, then by its upper
Window = tuple[tuple[Split, bool], ...]  # the splits above a leaf, and whether it is the upper part


def read_tree(stored: Any) -> Tree:
    """From a certificate's header."""
    if not isinstance(stored, list) or len(stored) > 2 * MOST_SPLITS + 1:
        raise InputError("the splits are not a list, or are too many")
    tree: list[Split | Leaf] = []
    for item in stored:
        kinds = [type(x) for x in item] if isinstance(item, list) else []
        if kinds == [int, int, float] and min(item[:2]) >= 0 and item[1] < 2:
            tree.append(Split(*item))
        elif kinds == [int] * 4 and min(item) >= 0:
            tree.append(Leaf(*item))
        else:
            raise InputError(f"{item!r} is neither a split nor a part")
    return tuple(tree)


def leaves(tree: Tree) -> Iterator[tuple[Window, Leaf]]:
    """Raises InputError in the end, unless the leaves cover everything."""
    open_windows: list[Window] = [()]
    for item in tree:
        if not open_windows:
            raise InputError("the splits have more parts than they make")
        window = open_windows.pop()
        if isinstance(item, Split):
            open_windows += [(*window, (item, True)), (*window, (item, False))]
        else:
            yield window, item
    if open_windows:
        raise InputError("a part that the splits make has no proof")


def within(limits: Floats, window: Window) -> Floats:
    limits = limits.copy()
    for (generator, side, at), upper in window:
        if (
            generator >= len(limits)
            or not limits[generator, side, 0] < at < limits[generator, side, 1]
        ):
            raise InputError("a split lies outside its generator's range")
        limits[generator, side, 0 if upper else 1] = at
    return limits
