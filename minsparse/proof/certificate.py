"""A certificate: the multipliers of one polynomial identity for each variable set."""

from dataclasses import dataclass, field

import numpy as np

from minsparse.algebra.balls import Array


@dataclass(frozen=True)
class SetProof:
    """One set's Gram matrices, and the polynomials q that multiply its constraints.

    An inequality g enters as |q|^2 * g, an equality h as q * h, and a disc with a constant q.
    """

    order: int
    variables: Array
    coordinates: Array  # the matrix of a Frame
    grams: list[Array]  # one for each of the set's Gram bases
    constraints: Array  # the constraint of each q
    starts: Array  # the q as compressed rows
    monomials: Array
    coefficients: Array


@dataclass(frozen=True)
class Transfer:
    """A polynomial in shared variables, taken from one set's identity and given to another's."""

    giver: int
    taker: int
    order: int
    variables: Array
    coordinates: Array
    monomials: Array
    coefficients: Array


@dataclass(frozen=True)
class Certificate:
    sets: list[SetProof]
    transfers: list[Transfer]
    spread: Array  # real equalities whose terms are shared out among the sets
    spread_multipliers: Array
    term_homes: Array  # the set of each term of the cost, then of each spread equality
    # For the upper bound, in the caller's own terms; empty if there is none. No proof uses it.
    point: Array = field(default_factory=lambda: np.zeros(0, complex))
