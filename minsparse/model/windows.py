"""Splits of the ranges of powers and flows, whose parts together hold every operating point."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from minsparse.errors import InputError
from minsparse.grid.network import Floats

MOST_SPLITS = 1000
FLOW = 2  # the active power that enters a branch at its source


class Split(NamedTuple):
    element: int
    side: int  # 0 and 1 for a generator's active and reactive power, or FLOW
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
        if kinds == [int, int, float] and min(item[:2]) >= 0 and item[1] <= FLOW:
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
    """The generators' limits in one part."""
    limits = limits.copy()
    for split, upper in window:
        if split.side != FLOW:
            _narrow(limits[:, split.side], split, upper)
    return limits


def flows_within(largest: Floats, window: Window) -> dict[int, list[float]]:
    """The ranges of the flows that were split, by rising branch."""
    ranges = np.column_stack([-largest, largest])
    splits = [(split, upper) for split, upper in window if split.side == FLOW]
    for split, upper in splits:
        _narrow(ranges, split, upper)
    return {k: ranges[k].tolist() for k in sorted({split.element for split, _ in splits})}


def _narrow(ranges: Floats, split: Split, upper: bool) -> None:
    element, _, at = split
    if element >= len(ranges) or not ranges[element, 0] < at < ranges[element, 1]:
        raise InputError("a split lies outside the range that it divides")
    ranges[element, 0 if upper else 1] = at
