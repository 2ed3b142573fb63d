"""The monomials of one variable set, and how they multiply."""

import math
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from minsparse.algebra.lists import Lists
from minsparse.errors import InputError

Indices = NDArray[np.int64]

LARGEST_TABLE = 2**26  # far above any set whose SDP fits in memory


class Shape(NamedTuple):
    """How many variables of each kind a set has, and its relaxation order."""

    complex_count: int
    odd_count: int
    even_count: int
    order: int


def table_size(symbol_count: int, order: int) -> float:
    """A bound on the integers in any array of `Monomials`; inf if its keys would overflow."""
    if 2 * order * math.log2(max(symbol_count, 2)) > 62:
        return math.inf
    return 4 * order * math.comb(symbol_count - 1 + order, order) ** 2


class Monomials:
    """All monomials of degree at most twice the order, by rising degree.

    Symbol 0 is the constant 1; then come the complex variables, their conjugates, the odd
    and the even real variables. A monomial is a sorted row of symbols, padded with zeros,
    so monomial number s is symbol s.
    """

    def __init__(self, shape: Shape) -> None:
        rotating, odd, even, order = self.shape = shape
        self.symbol_count = 1 + 2 * rotating + odd + even
        if order < 1 or table_size(self.symbol_count, order) > LARGEST_TABLE:
            count = rotating + odd + even
            raise InputError(f"a set of {count:,} variables at order {order:,} is out of range")
        rows = combinations_with_replacement(range(self.symbol_count), 2 * order)
        self.symbols: Indices = np.array(list(rows), dtype=np.int64)
        self._digits = self.symbol_count ** np.arange(2 * order - 1, -1, -1)
        self._keys = self.symbols @ self._digits
        self.degree: Indices = np.count_nonzero(self.symbols, axis=1)

        plain, real = np.arange(rotating), np.arange(rotating, rotating + odd + even)
        mirror = np.concatenate([[0], 1 + rotating + plain, 1 + plain, 1 + rotating + real])
        self.conjugate = self._find(mirror[self.symbols])
        # Each monomial as factors of a term: twice the variable, plus one if conjugated.
        self.factors = np.concatenate([[-1], 2 * plain, 2 * plain + 1, 2 * real])[self.symbols]
        charges = np.repeat([0, 1, -1, 1, 0], [1, rotating, rotating, odd, even])
        total = charges[self.symbols].sum(axis=1)
        self.charge: Indices = total % 2 if odd else total
        self._charged: dict[tuple[int, int], Indices] = {}
        # times[m, s] is monomial m times symbol s, for each m below the top degree.
        lower = self.symbols[: self.count_up_to(2 * order - 1)]
        extended = np.repeat(lower[:, None], self.symbol_count, axis=1)
        extended[:, :, 0] = np.arange(self.symbol_count)
        self.times = self._find(extended)

    def __len__(self) -> int:
        return len(self.symbols)

    def count_up_to(self, degree: int) -> int:
        return int(np.searchsorted(self.degree, degree, side="right"))

    def with_charge(self, charge: int, degree: int) -> Indices:
        charge = charge % 2 if self.shape.odd_count else charge
        if (charge, degree) not in self._charged:
            found = np.flatnonzero(self.charge[: self.count_up_to(degree)] == charge)
            self._charged[charge, degree] = found
        return self._charged[charge, degree]

    def charges_up_to(self, degree: int) -> list[int]:
        """The charges of Gram bases. A negative one would only conjugate a positive one."""
        return [int(c) for c in np.unique(self.charge[: self.count_up_to(degree)]) if c >= 0]

    def product(self, left: Indices, right: Indices) -> Indices:
        """Entry by entry, with broadcasting. No product may pass the top degree."""
        symbols = self.symbols[right]
        for position in range(symbols.shape[-1]):
            symbol = symbols[..., position]
            left = np.where(symbol, self.times[np.where(symbol, left, 0), symbol], left)
        return left

    @cached_property
    def gram_bases(self) -> Lists:
        order = self.shape.order
        return Lists.of(self.with_charge(charge, order) for charge in self.charges_up_to(order))

    @cached_property
    def gram_entries(self) -> Indices:
        """For each Gram basis b in turn, the monomials conj(b[i]) * b[j], by rows."""
        bases = map(np.array, self.gram_bases)
        squares = [self.product(self.conjugate[b][:, None], b[None, :]) for b in bases]
        return np.concatenate(squares, axis=None)

    def _find(self, symbols: Indices) -> Indices:
        return np.searchsorted(self._keys, np.sort(symbols, axis=-1) @ self._digits)


@lru_cache(maxsize=512)
def monomials_of(shape: Shape) -> Monomials:
    return Monomials(shape)
