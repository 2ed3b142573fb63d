"""Costs and polynomials in a grid's measures, laid out as arrays to be evaluated in bulk."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, zip_longest

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

from minsparse.grid.rules import Measure, Term

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

# An array of measures has a block for each of these, and then a 1.
ORDER = (Measure.VM2, Measure.PG, Measure.QG)
ORDER_OF_FLOWS = (Measure.P_FROM, Measure.P_TO, Measure.Q_FROM, Measure.Q_TO)
ONE = -1


@dataclass(frozen=True)
class Costs:
    """A cost for each power: a polynomial plus the maximum of its lines."""

    coefficients: Floats  # [degree, power], up to degree 2 at least
    owner: Ints  # of each line
    slope: Floats
    intercept: Floats

    @staticmethod
    def of(
        polynomials: Sequence[Sequence[float]], lines: Sequence[Sequence[tuple[float, float]]]
    ) -> "Costs":
        padded = np.array([*zip_longest((0, 0, 0), *polynomials, fillvalue=0)], float)[:, 1:]
        rows = [(k, *line) for k, own in enumerate(lines) for line in own]
        owner, slope, intercept = np.reshape(rows, (-1, 3)).T
        return Costs(padded, owner.astype(int), slope, intercept)

    def __call__(self, powers: Floats) -> Floats:
        highest = np.zeros(len(powers))
        highest[self.owner] = -np.inf
        np.maximum.at(highest, self.owner, self.slope * powers[self.owner] + self.intercept)
        return np.asarray(polyval(powers, self.coefficients, tensor=False) + highest)

    def sizes(self, powers: Floats) -> Floats:
        """What each would be if none of its terms cancelled."""
        unsigned = abs(self.coefficients), self.owner, abs(self.slope), abs(self.intercept)
        return Costs(*unsigned)(abs(powers))


@dataclass(frozen=True)
class Polynomials:
    """Several polynomials of an array of measures, term by term."""

    count: int
    row: Ints  # the polynomial that each term belongs to
    coefficient: Floats
    factors: Ints  # [factor, term]: places among the measures, padded with ONE

    @staticmethod
    def of(
        polynomials: Sequence[Sequence[Term]], buses: int, generators: int, branches: int
    ) -> "Polynomials":
        starts = np.cumsum([0, buses, generators, generators, branches, branches, branches])
        start = dict(zip(ORDER + ORDER_OF_FLOWS, starts.tolist(), strict=True))
        terms = [term for own in polynomials for term in own]
        places = ([start[kind] + at for kind, at in term.factors] for term in terms)
        return Polynomials(
            len(polynomials),
            np.repeat(np.arange(len(polynomials)), [len(own) for own in polynomials]),
            np.array([term.coefficient for term in terms], float),
            np.array([*zip_longest([ONE], *places, fillvalue=ONE)], int)[:, 1:],
        )

    def terms(self, measures: Floats) -> Floats:
        return np.asarray(self.coefficient * measures[self.factors].prod(axis=0))

    def __call__(self, measures: Floats) -> Floats:
        return sum_by(self.row, self.terms(measures), self.count)

    def accurately(self, measures: Floats) -> tuple[Floats, Floats]:
        """The values, with each sum rounded once, and how far rounding may have moved them."""
        terms = self.terms(measures)
        sizes = sum_by(self.row, abs(terms), self.count)
        listed = np.where(sizes[self.row] < 1e300, terms, np.nan).tolist()
        ends = np.searchsorted(self.row, np.arange(self.count + 1)).tolist()
        values = np.array([math.fsum(listed[start:stop]) for start, stop in pairwise(ends)])
        return values, (len(self.factors) + 1) * np.finfo(float).eps * sizes

    @cached_property
    def derivatives(self) -> tuple["Polynomials", Ints, Ints]:
        """Those that are not zero; and of which polynomial, and by which measure, each is."""
        factor, term = np.nonzero(self.factors != ONE)
        width = self.factors.max(initial=0) + 1
        keys, row = np.unique(
            self.row[term] * width + self.factors[factor, term], return_inverse=True
        )
        others = self.factors[:, term]
        others[factor, np.arange(len(term))] = ONE
        of, by = np.divmod(keys, width)
        return Polynomials(len(keys), row, self.coefficient[term], others), of, by

    def steepest(self, measures: Floats, signed: bool = True) -> Floats:
        """The largest slope of each by one measure; unless `signed`, as if nothing cancelled."""
        slopes, of, _ = self.derivatives
        terms, largest = slopes.terms(measures), np.zeros(self.count)
        sums = sum_by(slopes.row, terms if signed else abs(terms), slopes.count)
        np.maximum.at(largest, of, abs(sums))
        return largest


def sum_by(places: Ints, terms: Floats, count: int) -> Floats:
    return np.bincount(places, terms, count).astype(float, copy=False)  # of no terms it is int
