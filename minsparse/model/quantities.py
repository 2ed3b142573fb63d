"""Bounded real powers, and the builder that the grid's formulation writes into."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from minsparse.algebra.balls import Array
from minsparse.algebra.problem import (
    Expression,
    Kind,
    ProblemBuilder,
    Sense,
    Variables,
    constant,
    product,
    scaled,
)

Value = Callable[[Array, Array], float]  # of the generators' powers and the branch ends' flows

NONE: Variables = frozenset()
SIDES = (1, -1j)  # Re(side * s) is the active, then the reactive power


class Quantity(NamedTuple):
    """A real power: its expression, the variables in it, its limits and its value at a point."""

    expression: Expression
    variables: Variables
    low: float
    high: float
    value: Value


Power = list[Quantity]  # active, then reactive


class GridBuilder(ProblemBuilder):
    def __init__(self, revision: int) -> None:
        super().__init__()
        self._revision = revision
        self.reals: dict[int, Quantity] = {}
        self.common: list[int] = []  # what every relaxation has, beside branches' limits

    def always(self, sense: Sense, expression: Expression) -> None:
        self.common.append(self.require(sense, expression))

    def inequalities(self, expressions: list[Expression]) -> list[int]:
        return [self.require(Sense.NONNEGATIVE, own) for own in expressions]

    def between(self, expression: Expression, low: float, high: float) -> None:
        if low == high:
            self.always(Sense.ZERO, expression + constant(-low))
            return
        self.always(Sense.NONNEGATIVE, expression + constant(-low))
        self.always(Sense.NONNEGATIVE, scaled(-1, expression) + constant(high))

    def real(self, low: float, high: float, value: Value) -> Quantity:
        if low == high:
            return Quantity(constant(low), NONE, low, high, value)
        variable = self.variable(Kind.EVEN, max(abs(low), abs(high)))
        own = self.form([(1, variable)])
        if self._revision == 1:
            above, below = own + constant(-low), scaled(-1, own) + constant(high)
        else:  # multiplied out, a thin range far from zero would be lost to rounding
            above, below = self._offset(1, variable, -low), self._offset(-1, variable, high)
        self.always(Sense.NONNEGATIVE, product(above, below))
        self.reals[variable] = Quantity(own, frozenset([variable]), low, high, value)
        return self.reals[variable]

    def balance(self, demand: Expression, supply: list[Power]) -> list[int]:
        rows = []
        for k, side in enumerate(SIDES):
            made = [term for power in supply for term in power[k].expression]
            rows.append(self.require(Sense.ZERO, scaled(side, demand) + scaled(-1, made)))
        return rows

    def _offset(self, sign: int, variable: int, offset: float) -> Expression:
        form = self.form([(sign, variable)])
        self._forms[-1].append((offset, ()))
        self._form_errors.append(0.0)
        return form


def variables_in(powers: Iterable[Iterable[Quantity]]) -> Variables:
    return NONE.union(*(quantity.variables for power in powers for quantity in power))


def total_of(members: Iterable[Quantity]) -> Quantity:
    listed = list(members)
    return Quantity(
        [term for member in listed for term in member.expression],
        variables_in([listed]),
        math.nextafter(math.fsum(member.low for member in listed), -math.inf),
        math.nextafter(math.fsum(member.high for member in listed), math.inf),
        lambda made, flows: sum(member.value(made, flows) for member in listed),
    )
