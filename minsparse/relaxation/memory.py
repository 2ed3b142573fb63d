"""Reuse of what depends only on a grid's wiring, as between its load scenarios."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

LARGEST_KEY = 2**20  # bytes; beside the solve of a larger grid, the saving is not worth the memory


def remembered(function: Callable[..., T]) -> Callable[..., T]:
    """For a pure function of flat arrays, whose result nobody changes.

    The key is every byte of them, so a result never depends on what was asked before.
    """

    @lru_cache(maxsize=16)
    def of_bytes(*keys: tuple[bytes, Any]) -> T:
        return function(*(np.frombuffer(*key).copy() for key in keys))

    @wraps(function)
    def recalling(*arrays: Any) -> T:
        if sum(own.nbytes for own in arrays) > LARGEST_KEY:
            return function(*arrays)
        return of_bytes(*((own.tobytes(), own.dtype) for own in arrays))

    return recalling
