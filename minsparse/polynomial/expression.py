"""Real polynomials with exact coefficients, so that a bound is for the problem as written."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from fractions import Fraction
from numbers import Integral, Rational, Real
from typing import NamedTuple

from minsparse.errors import InputError

LARGEST_BOUND = 1e30


class Variable(NamedTuple):
    name: str
    lower: float
    upper: float


Monomial = tuple[Variable, ...]  # sorted, with repeats


class Polynomial:
    """Made from `variables` and real numbers with +, -, *, ** and division by a number."""

    def __init__(self, terms: Mapping[Monomial, Fraction]) -> None:
        self._terms = {monomial: c for monomial, c in terms.items() if c}

    @property
    def degree(self) -> int:
        return max(map(len, self._terms), default=0)

    def __call__(self, point: Mapping[str, float]) -> float:
        """The value, rounded once, where each variable's name has the given value."""
        names = {variable.name for variable in variables_in(self)}
        if missing := sorted(names - set(point.keys())):
            raise InputError(f"the point has no value for {', '.join(missing)}")
        values = {name: _exact(point[name]) for name in names}
        terms = self._terms.items()
        return float(sum(c * math.prod(values[v.name] for v in m) for m, c in terms))

    def __add__(self, other: "Operand") -> "Polynomial":
        if not isinstance(other, Polynomial | Real):
            return NotImplemented
        terms = dict(self._terms)
        for monomial, c in terms_of(other).items():
            terms[monomial] = terms.get(monomial, 0) + c
        return Polynomial(terms)

    def __mul__(self, other: "Operand") -> "Polynomial":
        if not isinstance(other, Polynomial | Real):
            return NotImplemented
        terms: dict[Monomial, Fraction] = {}
        for right, b in terms_of(other).items():
            for left, a in self._terms.items():
                monomial = tuple(sorted(left + right))
                terms[monomial] = terms.get(monomial, 0) + a * b
        return Polynomial(terms)

    __radd__ = __add__
    __rmul__ = __mul__

    def __pos__(self) -> "Polynomial":
        return self

    def __neg__(self) -> "Polynomial":
        return self * -1

    def __sub__(self, other: "Operand") -> "Polynomial":
        return -(-self + other)

    def __rsub__(self, other: "Operand") -> "Polynomial":
        return -self + other

    def __truediv__(self, divisor: float | Fraction) -> "Polynomial":
        return self * (1 / _exact(divisor))

    def __pow__(self, exponent: int) -> "Polynomial":
        if not isinstance(exponent, Integral) or exponent < 0:
            raise InputError(f"an exponent must be a whole number from 0 up, not {exponent!r}")
        return math.prod([self] * exponent, start=Polynomial({(): Fraction(1)}))

    def __repr__(self) -> str:
        text = ""
        for monomial, c in sorted(self._terms.items(), key=lambda term: (-len(term[0]), term[0])):
            powers = [v.name + f"**{n}" * (n > 1) for v, n in Counter(monomial).items()]
            number = [] if abs(c) == 1 and powers else [f"{float(abs(c)):.12g}"]
            text += (" - " if c < 0 else " + ") + "*".join(number + powers)
        return "-" * text.startswith(" -") + text[3:] or "0"


Operand = Polynomial | float | Fraction


def variables(
    names: str | Iterable[str], lower: float | None = None, upper: float | None = None
) -> tuple[Polynomial, ...]:
    """Real variables with the same bounds, such as `x, y = variables("x y", -1, 1)`."""
    split = names.replace(",", " ").split() if isinstance(names, str) else names
    listed = list(split) if isinstance(split, Iterable) else []
    if not listed or not all(isinstance(name, str) and name for name in listed):
        raise InputError(f"variables need names, such as 'x y', not {names!r}")
    if repeated := [name for name, count in Counter(listed).items() if count > 1]:
        raise InputError(f"the name {repeated[0]} is given twice")
    low, high = _bound(lower, -math.inf), _bound(upper, math.inf)
    if low > high:
        raise InputError(f"the lower bound {low} of {listed[0]} is above its upper bound {high}")
    return tuple(Polynomial({(Variable(name, low, high),): Fraction(1)}) for name in listed)


def terms_of(operand: Operand) -> dict[Monomial, Fraction]:
    return operand._terms if isinstance(operand, Polynomial) else {(): _exact(operand)}


def variables_in(polynomial: Polynomial) -> set[Variable]:
    return {variable for monomial in terms_of(polynomial) for variable in monomial}


def _exact(number: object) -> Fraction:
    if isinstance(number, Rational):
        return Fraction(int(number.numerator), int(number.denominator))
    if isinstance(number, Real) and math.isfinite(number):
        return Fraction(float(number))
    raise InputError(f"expected a finite real number, not {number!r}")


def _bound(value: float | None, absent: float) -> float:
    """Rounded outwards, where it is a fraction that no float equals."""
    if value is None or value == absent:
        return absent
    exact = _exact(value)
    if abs(exact) > LARGEST_BOUND:
        raise InputError(f"the bound {value} is beyond {LARGEST_BOUND:g}; use None for no bound")
    rounded = float(exact)
    inside = rounded > exact if absent < 0 else rounded < exact
    return math.nextafter(rounded, absent) if inside else rounded
