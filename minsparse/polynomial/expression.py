"""Real polynomials with exact coefficients, so that a bound is for the problem as written."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from numbers import Integral, Rational, Real
from typing import Any, Literal, NamedTuple

from minsparse.errors import InputError
from minsparse.polynomial import display

LARGEST_BOUND = 1e30


class Variable(NamedTuple):
    name: str
    lower: float
    upper: float


Monomial = tuple[Variable, ...]  # sorted, with repeats


class Polynomial:
    """A real polynomial with exact coefficients.

    It is made from `variables` and real numbers with +, -, *, ** and division by a number, also
    inside numpy arrays. Comparing it with <=, >= or == gives a `Constraint`.

    Parameters
    ----------
    terms : mapping
        The coefficient of each monomial. Arithmetic fills this in; `Polynomial({})` is 0.

    Examples
    --------
    >>> x, y = variables("x y")
    >>> (x - 2 * y) ** 2 + 1
    x**2 - 4*x*y + 4*y**2 + 1
    """

    # Above a numpy scalar's, which would turn a comparison into a bool, and below an array's.
    __array_priority__ = -1

    def __init__(self, terms: Mapping[Monomial, Fraction]) -> None:
        self._own = {monomial: c for monomial, c in terms.items() if c}
        # A sum is put off until it is read, or adding n terms one by one would take n² steps.
        self._added_to: Polynomial | None = None

    @property
    def _terms(self) -> dict[Monomial, Fraction]:
        if self._added_to is not None:
            summands = [self]
            while (earlier := summands[-1]._added_to) is not None:
                summands.append(earlier)
            terms = dict(summands.pop()._own)
            for summand in reversed(summands):
                for monomial, c in summand._own.items():
                    terms[monomial] = terms[monomial] + c if monomial in terms else c
            self._own, self._added_to = {m: c for m, c in terms.items() if c}, None
        return self._own

    @property
    def degree(self) -> int:
        """The largest degree of a term, and 0 for a constant.

        Examples
        --------
        >>> x, y = variables("x y")
        >>> (x**2 * y + 1).degree
        3
        """
        return max(map(len, self._terms), default=0)

    def __call__(self, point: Mapping[str, float]) -> float:
        """Evaluate the polynomial.

        Parameters
        ----------
        point : mapping
            The value of each variable, by its name.

        Returns
        -------
        float
            The exact value, rounded once.

        Examples
        --------
        >>> x, y = variables("x y")
        >>> (x * y + 1)({"x": 2, "y": 0.25})
        1.5
        """
        names = {variable.name for variable in variables_in(self)}
        if missing := sorted(names - set(point.keys())):
            raise InputError(f"the point has no value for {', '.join(missing)}")
        values = {name: _exact(point[name]) for name in names}
        terms = self._terms.items()
        return float(sum(c * math.prod(values[v.name] for v in m) for m, c in terms))

    def __add__(self, other: "Operand") -> "Polynomial":
        if not isinstance(other, Polynomial | Real):
            return NotImplemented
        first, second = self, other
        if isinstance(other, Polynomial) and other._added_to and not self._added_to:
            first, second = other, self
        total = Polynomial(terms_of(second))
        total._added_to = first
        return total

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
        if not isinstance(other, Polynomial | Real):
            return NotImplemented
        return self + Polynomial({monomial: -c for monomial, c in terms_of(other).items()})

    def __rsub__(self, other: "Operand") -> "Polynomial":
        return -self + other

    def __truediv__(self, divisor: float | Fraction) -> "Polynomial":
        return self * (1 / _exact(divisor))

    def __pow__(self, exponent: int) -> "Polynomial":
        if not isinstance(exponent, Integral) or exponent < 0:
            raise InputError(f"an exponent must be a whole number from 0 up, not {exponent!r}")
        return math.prod([self] * exponent, start=Polynomial({(): Fraction(1)}))

    def __le__(self, other: "Operand") -> "Constraint":
        return self._compared("<=", other)

    def __ge__(self, other: "Operand") -> "Constraint":
        return self._compared(">=", other)

    def __eq__(self, other: "Operand") -> "Constraint":  # type: ignore[override]
        if isinstance(other, float) and not math.isfinite(other):
            return NotImplemented
        return self._compared("==", other)

    __hash__ = object.__hash__

    def _compared(self, sense: "Relation", other: "Operand") -> "Constraint":
        if not isinstance(other, Polynomial | Real):
            return NotImplemented
        difference = dict(terms_of(self - other))
        bound = -difference.pop((), Fraction(0))
        return Constraint(Polynomial(difference), sense, bound)

    def __getstate__(self) -> dict[str, Any]:
        return {"_terms": self._terms}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._own, self._added_to = state["_terms"], None

    def terms(self) -> list[display.Term]:
        """List the terms, those of the highest degree first.

        Returns
        -------
        list of tuple
            Each term's exact coefficient, and the names of its variables, with repeats.

        Examples
        --------
        >>> x, y = variables("x y")
        >>> (3 * x**2 - y).terms()
        [(Fraction(3, 1), ['x', 'x']), (Fraction(-1, 1), ['y'])]
        """
        ordered = sorted(self._terms.items(), key=lambda term: (-len(term[0]), term[0]))
        return [(c, [variable.name for variable in monomial]) for monomial, c in ordered]

    def __repr__(self) -> str:
        return display.plain(self.terms())

    def _repr_latex_(self) -> str:
        return f"${display.latex(self.terms())}$"


Operand = Polynomial | float | Fraction
Relation = Literal["<=", ">=", "=="]


@dataclass(frozen=True, eq=False, repr=False)
class Constraint:
    """What comparing a polynomial with <=, >= or == gives: `body` `sense` `bound`.

    Parameters
    ----------
    body : Polynomial
        The left side less the right, without the constant.
    sense : {"<=", ">=", "=="}
    bound : Fraction
        The constant, moved to the right.

    Examples
    --------
    >>> x, y = variables("x y")
    >>> x + 1 <= 4 - y
    x + y <= 3
    """

    body: Polynomial
    sense: Relation
    bound: Fraction

    @property
    def slack(self) -> Polynomial:
        """The polynomial that must be at least 0, or for an equality 0.

        Examples
        --------
        >>> x, y = variables("x y")
        >>> (x + y <= 3).slack
        -x - y + 3
        """
        return self.bound - self.body if self.sense == "<=" else self.body - self.bound

    def __bool__(self) -> bool:
        """Whether the sides of == are one polynomial, so that `x in [x, y]` works."""
        if self.sense != "==":
            raise InputError(
                f"the constraint {self} is neither true nor false; "
                "write a <= x <= b as two constraints, and compare arrays entry by entry"
            )
        return not terms_of(self.slack)

    def __repr__(self) -> str:
        return f"{self.body} {self.sense} {display.plain([(self.bound, [])])}"

    def _repr_latex_(self) -> str:
        sign = {"<=": r"\le", ">=": r"\ge", "==": "="}[self.sense]
        left, right = display.latex(self.body.terms()), display.latex([(self.bound, [])])
        return f"${left} {sign} {right}$"


def variables(
    names: str | Iterable[str], lower: float | None = None, upper: float | None = None
) -> tuple[Polynomial, ...]:
    """Make real variables with the same bounds.

    Parameters
    ----------
    names : str or list of str
        Such as "x y". Only names in a list may hold spaces or commas.
    lower, upper : float, optional
        The bounds; None for no bound.

    Returns
    -------
    tuple of Polynomial
        One for each name.

    Examples
    --------
    >>> x, y = variables("x y", -1, 1)
    >>> x * (y + 2)
    x*y + 2*x
    """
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
