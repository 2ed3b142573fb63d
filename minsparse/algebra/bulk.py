"""Arrays of polynomials, with arithmetic that acts on all of them at once.

As everywhere in a `Problem`, terms are never merged.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from minsparse.algebra.balls import Array, Terms, gather_rows
from minsparse.algebra.lists import owners_of, spans, starts_of

_USUAL_WIDTH = 4  # factors of a term; wider tables are worth compacting


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Factor 2k of a term is symbol k, 2k + 1 its conjugate, and a negative one is padding."""

    starts: Array
    coefficients: Array
    factors: Array

    __array_ufunc__ = None  # an array on the left leaves the operation to us

    @staticmethod
    def symbols(numbers: Array) -> "Polynomials":
        count = len(numbers)
        return Polynomials(np.arange(count + 1), np.ones(count, complex), 2 * numbers[:, None])

    @staticmethod
    def constants(values: Array) -> "Polynomials":
        kept = values != 0
        coefficients = values[kept].astype(complex)
        return Polynomials(starts_of(kept), coefficients, np.zeros((len(coefficients), 0), int))

    @staticmethod
    def joined(parts: Sequence["Polynomials"]) -> "Polynomials":
        starts = starts_of(np.concatenate([own.lengths for own in parts]))
        factors = np.full((starts[-1], max(own.factors.shape[1] for own in parts)), -1)
        end = 0
        for own in parts:
            start, end = end, end + len(own.factors)
            factors[start:end, : own.factors.shape[1]] = own.factors
        return Polynomials(starts, np.concatenate([own.coefficients for own in parts]), factors)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, rows: Array) -> "Polynomials":
        terms, starts = gather_rows(self.starts, np.ascontiguousarray(rows))
        return Polynomials(starts, self.coefficients[terms], self.factors.take(terms, axis=0))

    @property
    def lengths(self) -> Array:
        return np.asarray(self.starts[1:] - self.starts[:-1])

    def __add__(self, other: Any) -> "Polynomials":
        if not isinstance(other, Polynomials):
            other = Polynomials.constants(np.zeros(len(self)) + other)
        starts = self.starts + other.starts
        coefficients = np.empty(starts[-1], complex)
        factors = np.full((starts[-1], max(self.factors.shape[1], other.factors.shape[1])), -1)
        for own, shift in ((self, other.starts[:-1]), (other, self.starts[1:])):
            at = shift.repeat(own.lengths) + np.arange(len(own.coefficients))
            coefficients[at], factors[at, : own.factors.shape[1]] = own.coefficients, own.factors
        return Polynomials(starts, coefficients, factors)

    def __mul__(self, other: Any) -> "Polynomials":
        if isinstance(other, Polynomials):
            return self._times(other)
        weights = np.repeat(other, self.lengths) if np.ndim(other) else other
        coefficients = self.coefficients * weights
        if np.all(other):
            return Polynomials(self.starts, coefficients, self.factors)
        kept = np.broadcast_to(weights != 0, len(coefficients))
        return Polynomials(starts_of(kept)[self.starts], coefficients[kept], self.factors[kept])

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Polynomials":
        return Polynomials(self.starts, -self.coefficients, self.factors)

    def __sub__(self, other: Any) -> "Polynomials":
        return self + -other

    def __rsub__(self, other: Any) -> "Polynomials":
        return -self + other

    def conj(self) -> "Polynomials":
        return Polynomials(self.starts, self.coefficients.conj(), self.factors ^ 1)

    def real(self) -> "Polynomials":
        return (self + self.conj()) * 0.5

    def squared(self) -> "Polynomials":
        """The squared modulus."""
        return self * self.conj()

    def summed(self, starts: Array) -> "Polynomials":
        """The sums of consecutive polynomials, from each of `starts` to the next."""
        return Polynomials(self.starts[starts], self.coefficients, self.factors)

    def placed(self, rows: Array, count: int) -> "Polynomials":
        """At the rising `rows` of an array that is zero elsewhere."""
        return self.summed(rows.searchsorted(np.arange(count + 1)))

    def at(self, values: Array) -> Array:
        """The value of each, given those of the symbols."""
        both = np.append(np.column_stack([values, values.conj()]), [1, 1])
        terms, owners = self.coefficients * both[self.factors].prod(axis=1), owners_of(self.starts)
        real, imaginary = (np.bincount(owners, own, len(self)) for own in (terms.real, terms.imag))
        return np.asarray(real + 1j * imaginary)

    def terms(self, error: Any) -> Terms:
        """With an `error` relative to each coefficient."""
        factors = self.factors if self.factors.size else np.full((len(self.factors), 1), -1)
        return Terms(self.starts, self.coefficients, error * np.abs(self.coefficients), factors)

    def _times(self, other: "Polynomials") -> "Polynomials":
        repeats = other.lengths.repeat(self.lengths)
        right = spans(other.starts[:-1].repeat(self.lengths), repeats)
        left = self.factors.repeat(repeats, axis=0)
        factors = np.concatenate([left, other.factors.take(right, axis=0)], axis=1)
        if factors.shape[1] > _USUAL_WIDTH:
            factors = -np.sort(-factors, axis=1)
            factors = factors[:, (factors >= 0).any(axis=0)]
        coefficients = self.coefficients.repeat(repeats) * other.coefficients[right]
        return Polynomials(starts_of(self.lengths * other.lengths), coefficients, factors)
