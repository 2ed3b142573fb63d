"""Splits of the ranges of outputs, flows and angles, whose parts hold every operating point."""

from collections.abc import Iterator
from typing import NamedTuple

from minsparse.errors import InputError

MOST_SPLITS = 1000
SPLIT_KINDS = OUTPUT, FLOW, ANGLE = "output", "flow", "angle"


class Split(NamedTuple):
    kind: str
    element: int  # an output, or a branch: the active flow at its source, or its angle
    at: float


# Each split is followed by its lower part, then by its upper. None is a part that is not split.
Tree = tuple[Split | None, ...]
Window = tuple[tuple[Split, bool], ...]  # the splits above a part, and whether it is the upper one


def windows_of(tree: Tree) -> Iterator[Window]:
    """Raises InputError in the end, unless the parts cover everything."""
    open_windows: list[Window] = [()]
    for split in tree:
        if not open_windows:
            raise InputError("the splits have more parts than they make")
        window = open_windows.pop()
        if split:
            open_windows += [(*window, (split, True)), (*window, (split, False))]
        else:
            yield window
    if open_windows:
        raise InputError("a part that the splits make has no proof")


def tree_of(windows: list[Window]) -> Tree:
    """From the parts in the order of their tree, where a split comes just before its first."""
    tree: list[Split | None] = []
    for window in windows:
        first = max((k + 1 for k, (_, upper) in enumerate(window) if upper), default=0)
        tree += [*(split for split, _ in window[first:]), None]
    return tuple(tree)
