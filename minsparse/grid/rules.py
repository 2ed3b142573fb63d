"""A user's constraints and objective: polynomials in a grid's outputs, voltages and flows."""

from enum import IntEnum
from typing import NamedTuple


class Measure(IntEnum):
    """A real quantity of a generator, a bus or a branch, in per unit."""

    PG = 0
    QG = 1
    VM2 = 2  # the squared voltage magnitude
    P_FROM = 3  # the power that enters a branch at each end
    Q_FROM = 4
    P_TO = 5
    Q_TO = 6


class Term(NamedTuple):
    """A coefficient times some measures, each with its element's position in the network."""

    coefficient: float
    factors: tuple[tuple[Measure, int], ...] = ()


class Rule(NamedTuple):
    """The sum of the terms is at most 0, or is 0. It is in the user's own unit."""

    name: str
    terms: tuple[Term, ...]
    equality: bool = False
