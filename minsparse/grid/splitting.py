"""The paper's rule for capping a bus's set: replace groups of flows or generators by their sum."""

import math
from typing import TypeVar

T = TypeVar("T")

SMALLEST_CAP = 6


def groups_of(items: list[T], cap: int) -> list[list[T]]:
    """Groups small enough that each fits in a set with its sum and one voltage."""
    count = math.ceil(len(items) / (cap // 2 - 2))
    size = math.ceil(len(items) / count)
    return [items[first : first + size] for first in range(0, len(items), size)]


def groups_of_sums(items: list[T], cap: int) -> list[list[T]]:
    """For later rounds: a sum of sums needs no voltage, so that even a cap of 6 makes progress."""
    return groups_of(items, cap + 2)
