"""The rows that tie sets together: shared moments, and equalities read across sets."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from minsparse.algebra.balls import Array, Terms
from minsparse.algebra.frame import Frame
from minsparse.algebra.monomials import Shape
from minsparse.algebra.problem import Problem
from minsparse.relaxation.elimination import eliminate
from minsparse.relaxation.layout import Overlap, Variables
from minsparse.relaxation.moments import Moments, moments_of, singles
from minsparse.relaxation.sdp import Rows

Coordinates = Callable[[Variables], Frame]

# A shared moment counts as tied already only if the other ties fix it this firmly.
FIRM = 1e-9


@dataclass(frozen=True)
class Link:
    """Moments, in the coordinates of the shared variables, that two sets must agree on."""

    overlap: Overlap
    frame: Frame
    order: int
    moments: Array


def moments_in(frame: Frame, order: int) -> Moments:
    return moments_of(Shape(*frame.kind_counts, order))


def make_link(overlap: Overlap, coordinates: Coordinates) -> Link:
    frame, order = coordinates(overlap.shared), max(overlap.levels)
    moments = moments_in(frame, order)
    wanted = np.zeros(len(moments), dtype=bool)
    for level, tied in overlap.levels.items():
        at_level = (moments.degree + 1) // 2 == level
        wanted |= at_level
        known = []
        for subset in tied:
            inner = coordinates(subset)
            chosen = np.flatnonzero((moments_in(inner, order).degree + 1) // 2 == level)
            known.append(shared_rows(frame, order, inner, order, chosen).dense(len(moments)))
        if known:
            wanted[eliminate(np.vstack(known), at_level.astype(float), FIRM)[1]] = False
    return Link(overlap, frame, order, np.flatnonzero(wanted))


def shared_rows(frame: Frame, order: int, inner: Frame, inner_order: int, chosen: Array) -> Rows:
    """Some moments of a subset, in terms of the moments of a set."""
    source = moments_in(inner, inner_order)
    count = len(chosen)
    factors = source.table.factors[source.monomial[chosen]]
    terms = Terms(np.arange(count + 1), source.weight[chosen], np.zeros(count), factors)
    return _read_rows(frame, order, inner.forms, terms)


def term_rows(problem: Problem, frame: Frame, order: int, groups: list[list[int]]) -> Rows:
    """Sums of terms of the problem's polynomials, in terms of the moments of a set."""
    starts = np.cumsum([0] + [len(group) for group in groups])
    chosen = np.array([term for group in groups for term in group], dtype=np.int64)
    return _read_rows(frame, order, problem.forms, problem.polynomials.select(chosen, starts))


def _read_rows(frame: Frame, order: int, forms: Terms, terms: Terms) -> Rows:
    count = len(terms.starts) - 1
    polynomials = frame.expand(order, forms, terms, np.zeros(count, dtype=bool), tidy=True)
    plain = singles(np.zeros(count, np.int64), np.ones(count))
    return moments_in(frame, order).rows(polynomials, np.arange(count), plain)
