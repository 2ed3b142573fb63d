"""Arrays of functions on the unit ball, each known to first order, in pairs of doubles.

Every rounding error made here is added to `rest`. docs/upper-bound.md has the argument.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]

ROUNDOFF = 2.0**-53
UNDERFLOW = 2.0**-500
# Bounds come from fewer than 2**30 sums and products of non-negative numbers, rounded to nearest.
INFLATE = 1 + 2.0**-20
_BITS = 192  # of sines and cosines


@dataclass(slots=True)
class Enclosure:
    """Real or complex f, with |f(t) - high - low - sum(slopes * t[columns])| <= rest."""

    high: Array
    low: Array  # at most half a unit in the last place of `high`
    slopes: Array  # [any number, function]
    columns: Array
    span: Array  # at least sum(abs(slopes))
    rest: Array

    @staticmethod
    def exactly(values: Array) -> "Enclosure":
        zeros, none = np.zeros(len(values)), np.empty((0, len(values)), np.int32)
        return Enclosure(values, 0 * values, none, none, zeros, zeros)

    @staticmethod
    def unknowns(high: Array, low: Array, reach: Array | None) -> "Enclosure":
        """The functions high + low + reach * t. Without a reach, they are constants."""
        found = Enclosure.exactly(high)
        found.high, found.low = two_sum(high, low)
        if reach is not None:
            found.slopes, found.span = reach[None], abs(reach)
            found.columns = np.arange(len(high), dtype=np.int32)[None]
        return found

    def __getitem__(self, at: Array | slice) -> "Enclosure":
        if isinstance(at, slice):
            linear = self.slopes[:, at], self.columns[:, at]
        else:
            linear = self.slopes.take(at, 1), self.columns.take(at, 1)
        return Enclosure(self.high[at], self.low[at], *linear, self.span[at], self.rest[at])

    def _mapped(self, exact: Any) -> "Enclosure":
        parts = exact(self.high), exact(self.low), exact(self.slopes)
        return Enclosure(*parts, self.columns, self.span, self.rest)

    @property
    def real(self) -> "Enclosure":
        return self._mapped(np.real)

    @property
    def imag(self) -> "Enclosure":
        return self._mapped(np.imag)

    def conj(self) -> "Enclosure":
        return self._mapped(np.conj)

    def times_i(self) -> "Enclosure":
        return self._mapped(lambda part: 1j * part)

    def __neg__(self) -> "Enclosure":
        return self._mapped(np.negative)

    def __add__(self, other: "Enclosure") -> "Enclosure":
        head, tail = two_sum(self.high, other.high)
        rounding = 4 * ROUNDOFF**2 * (abs(self.high) + abs(other.high))
        return Enclosure(
            *two_sum(head, tail + (self.low + other.low)),
            np.concatenate([self.slopes, other.slopes]),
            np.concatenate([self.columns, other.columns]),
            self.span + other.span,
            self.rest + other.rest + rounding + UNDERFLOW,
        )

    def __sub__(self, other: "Enclosure") -> "Enclosure":
        return self + -other

    def __mul__(self, other: "Enclosure") -> "Enclosure":
        a, b = self.high, other.high
        head, tail = _product(a, b)
        size_a, size_b = abs(a), abs(b)
        span = size_a * other.span + size_b * self.span + UNDERFLOW
        rest = size_a * other.rest + size_b * self.rest
        rest += (self.span + self.rest) * (other.span + other.rest)
        rest += 32 * ROUNDOFF**2 * (size_a * size_b) + 8 * ROUNDOFF * span + UNDERFLOW
        return Enclosure(
            *two_sum(head, tail + (a * other.low + self.low * b)),
            np.concatenate([b * self.slopes, a * other.slopes]),
            np.concatenate([self.columns, other.columns]),
            span,
            rest,
        )

    def squared_modulus(self) -> "Enclosure":
        return (self * self.conj()).real


def joined(parts: list[Enclosure]) -> Enclosure:
    """One array after the other."""
    flat = [(own.high, own.low, own.span, own.rest) for own in parts]
    high, low, span, rest = map(np.concatenate, zip(*flat, strict=True))
    shape = max(len(own.slopes) for own in parts), len(high)
    slopes, columns, start = np.zeros(shape, high.dtype), np.zeros(shape, np.int32), 0
    for own in parts:
        at = slice(len(own.slopes)), slice(start, start := start + len(own.high))
        slopes[at], columns[at] = own.slopes, own.columns
    return Enclosure(high, low, slopes, columns, span, rest)


def reciprocal(values: Array) -> Enclosure:
    """1/z = g (1 + e + e^2 / (1 - e)), for a guess g and e = 1 - g z."""
    guess = Enclosure.exactly(1 / values)
    error = Enclosure.exactly(np.ones(len(values))) - guess * Enclosure.exactly(values)
    found, size = guess + guess * error, abs(error.high) + error.rest
    found.rest += np.where(size < 0.25, 2 * abs(guess.high) * size**2, np.inf)
    return found


def rotation(angles: Array) -> Enclosure:
    """exp(i angle)."""
    distinct, where = np.unique(angles, return_inverse=True)
    pairs = np.array([_rotation(angle) for angle in distinct.tolist()], complex).reshape(-1, 2)
    found = Enclosure.unknowns(pairs[where, 0], pairs[where, 1], None)
    found.rest = np.full(len(angles), 4 * ROUNDOFF**2)
    return found


@lru_cache(4096)
def _rotation(angle: float) -> tuple[complex, complex]:
    """Taylor's series at a halved angle, then squarings: right to 2^-140 before it is rounded."""
    if not abs(angle) < 2.0**30:
        return complex(math.nan), 0j
    halvings = max(math.frexp(angle)[1], 0)
    x = int(math.ldexp(angle, _BITS - halvings))
    cos, sin = 1 << _BITS, 0
    for k in range(42, 0, -1):
        cos, sin = (1 << _BITS) - (sin * x >> _BITS) // k, (cos * x >> _BITS) // k
    for _ in range(halvings):
        cos, sin = (cos * cos - sin * sin) >> _BITS, (2 * cos * sin) >> _BITS
    high = complex(cos, sin)
    low = complex(cos - int(high.real), sin - int(high.imag))
    return high * 2.0**-_BITS, low * 2.0**-_BITS


class Sums:
    """Real functions, each a sum of enclosures: |f(t) - value - (slopes @ t)| <= rest."""

    def __init__(self, pieces: list[tuple[Array, Enclosure]], count: int) -> None:
        """Each piece names the sum that each of its functions goes to."""
        self._pieces = pieces
        flat = [(rows, own.high, own.low, own.span, own.rest) for rows, own in pieces]
        rows, high, low, span, rest = map(np.concatenate, zip(*flat, strict=True))

        def total(terms: Array) -> Array:
            return np.bincount(rows, terms, count).astype(float)

        # Rounded to a grid this coarse, the terms add up exactly. 0 * size keeps an overflow.
        size = total(abs(high))
        coarse = (np.ldexp(4.0, np.frexp(size)[1]) + 0 * size)[rows]
        heads = (coarse + high) - coarse
        tails = (high - heads) + low
        self.value = total(heads) + total(tails)
        self.span = total(span)
        terms = np.bincount(rows, minlength=count) + 1
        width = max(len(own.slopes) for _, own in pieces)
        rounding = terms * (total(abs(tails)) + width * self.span) + abs(self.value)
        self.rest = total(rest) + ROUNDOFF * rounding + UNDERFLOW

    def highest(self) -> Array:
        """At least the maximum of each function on the ball."""
        return np.nextafter(self.value + INFLATE * (self.span + self.rest), np.inf)

    def slopes(self, unknowns: int, chosen: Array | None = None) -> sparse.csr_array:
        """As a matrix: of all the functions, or of those that a mask has `chosen`."""
        entries, places = [], np.arange(len(self.value)) if chosen is None else chosen.cumsum() - 1
        for rows, own in self._pieces:
            slopes, columns = own.slopes, own.columns
            if chosen is not None:
                kept = np.flatnonzero(chosen[rows])
                rows, slopes, columns = places[rows[kept]], slopes[:, kept], columns[:, kept]
            entries.append((slopes.ravel(), np.tile(rows, len(slopes)), columns.ravel()))
        values, *at = map(np.concatenate, zip(*entries, strict=True))
        matrix = sparse.csr_array((values, tuple(at)), (places[-1] + 1, unknowns))
        matrix.eliminate_zeros()
        return matrix


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum and its exact error (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _product(a: Array, b: Array) -> tuple[Array, Array]:
    """A head and a tail, whose sum is the product: exactly so (Dekker), unless both are complex."""
    if a.dtype.kind == b.dtype.kind == "c":
        (first, second), tails = _product(np.array([a.real, a.imag]), b)
        head, tail = two_sum(first, 1j * second)
        return head, tail + (tails[0] + 1j * tails[1])
    head, (a_top, a_bottom), (b_top, b_bottom) = a * b, _halves(a), _halves(b)
    return head, a_top * b_top - head + a_top * b_bottom + a_bottom * b_top + a_bottom * b_bottom


def _halves(a: Array) -> tuple[Array, Array]:
    """Two numbers of 26 bits that add up to it (Veltkamp)."""
    spread = (2.0**27 + 1) * a
    top = spread - (spread - a)
    return top, a - top
