"""A user's constraints and objective: as `Case.changes` holds them, and as a network's rules.

In `changes` they keep the user's units, rows and bus numbers, and are plain JSON. A polynomial is
a list of terms such as [0.5, "pg[1]", "vm2[7]"]. A certificate's header feeds this code, so it
takes nothing on trust.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import zip_longest
from numbers import Real
from typing import Any

from minsparse.cases.costs import MAX_DEGREE
from minsparse.cases.fields import LARGEST_NUMBER
from minsparse.errors import InputError
from minsparse.grid.network import Cost, Network
from minsparse.grid.rules import Measure, Rule, Term

OWN_KEYS = ("constraints", "objective")
COST = "cost"  # stands for the case's costs where they are no polynomial in the outputs
SMALLEST_COEFFICIENT = 1e-100  # in per unit, it is still far from an underflow
LONGEST_NAME = 200
SHOWN_CONSTRAINTS, SHOWN_TERMS = 8, 10

Terms = list[list[Any]]
_OUTPUTS = (Measure.PG, Measure.QG)


class Quantities:
    """The names, such as "pg[3]", of what is in service in a network."""

    def __init__(self, network: Network, bus_numbers: Mapping[int, int]) -> None:
        self.network = network
        buses, made, branches = (
            {number: at for at, number in enumerate(own.tolist())}
            for own in (network.buses.number, network.generators.row, network.branches.row)
        )
        made.pop(0, None)  # the terminals of DC lines
        buses = {own: buses[number] for own, number in bus_numbers.items() if number in buses}
        self.positions = dict.fromkeys(Measure, branches) | dict.fromkeys(_OUTPUTS, made)
        self.positions[Measure.VM2] = buses
        self.by_name = {
            f"{kind.name.lower()}[{number}]": (kind, at)
            for kind, positions in self.positions.items()
            for number, at in positions.items()
        }

    @property
    def losses(self) -> Terms:
        rows = self.positions[Measure.P_FROM]
        return [[1.0, f"{end}[{row}]"] for end in ("p_from", "p_to") for row in rows]

    def checked(self, polynomial: Any, may_hold_cost: bool = False) -> Terms:
        """From a `Polynomial`, a number or a list of terms, to a sorted list of terms."""
        if callable(getattr(polynomial, "terms", None)):
            polynomial = [[coefficient, *names] for coefficient, names in polynomial.terms()]
        elif isinstance(polynomial, Real):
            polynomial = [[polynomial]]
        if not isinstance(polynomial, list):
            raise InputError(f"{polynomial!r:.60} is not a polynomial")
        terms = [self._term(term, may_hold_cost) for term in polynomial]
        return sorted(
            (term for term in terms if term[0]),
            key=lambda term: (-len(term), [self.by_name.get(name, ()) for name in term[1:]]),
        )

    def _term(self, term: Any, may_hold_cost: bool) -> list[Any]:
        if not (isinstance(term, list) and term and all(type(own) is str for own in term[1:])):
            raise InputError(f"{term!r:.60} is not a number followed by names")
        coefficient, names = _number(term[0]), term[1:]
        if COST in names:
            if not may_hold_cost or len(names) > 1 or coefficient < 0:
                raise InputError(
                    "this case's cost is piecewise linear or has a part for DC lines, "
                    "so it can only be added to an objective, times a positive number"
                )
            return [coefficient, COST]
        for name in names:
            if name not in self.by_name:
                raise InputError(f"{name!r:.60} is no quantity in service in {self.network.name}")
        degree = sum(1 if self.by_name[name][0] in _OUTPUTS else 2 for name in names)
        if degree > MAX_DEGREE:
            raise InputError(
                f"{_product(names):.80} has degree {degree}, above the limit of {MAX_DEGREE}; "
                "a flow or a squared voltage counts for 2"
            )
        return [coefficient, *sorted(names, key=self.by_name.__getitem__)]

    def per_unit(self, terms: Terms, sign: int = 1) -> list[Term]:
        """With like terms added up, as those of buses that switches merge."""
        like: dict[tuple[tuple[Measure, int], ...], list[float]] = {}
        for coefficient, *names in terms:
            like.setdefault(tuple(sorted(map(self.by_name.__getitem__, names))), []).append(
                coefficient
            )
        base = self.network.base_mva
        return [
            Term(sign * total * base ** sum(kind != Measure.VM2 for kind, _ in factors), factors)
            for factors, own in like.items()
            if (total := math.fsum(own))
        ]


def own_changes(
    quantities: Quantities, earlier: Mapping[str, Any], constraints: Any, objective: Any
) -> dict[str, Any]:
    """The earlier ones and then these. A constraint replaces an earlier one of its name."""
    by_name = {own["name"]: own for own in earlier.get("constraints", ())}
    by_name |= _constraints(quantities, {} if constraints is None else constraints)
    changes: dict[str, Any] = {"constraints": list(by_name.values())} if by_name else {}
    objective = earlier.get("objective", COST) if objective is None else objective
    with _about("the objective"):
        if not isinstance(objective, str):
            terms = quantities.checked(objective, may_hold_cost=True)
            objective = "losses" if terms and terms == quantities.losses else terms
        elif objective not in (COST, "losses"):
            raise InputError(f"it must be 'cost', 'losses' or a polynomial, not {objective!r:.60}")
    return changes if objective == COST else changes | {"objective": objective}


def with_own_problem(quantities: Quantities, changes: Mapping[str, Any]) -> Network:
    """The quantities' network, which has the case's costs, with these changes."""
    rules = []
    for own in changes.get("constraints", ()):
        sign = -1 if own["sense"] == ">=" else 1
        terms = quantities.per_unit([*own["terms"], [-own["bound"]]], sign)
        if not any(term.factors for term in terms):
            raise InputError(f"constraint {own['name']!r}: it depends on no quantity of the grid")
        rules.append(Rule(own["name"], tuple(terms), own["sense"] == "=="))
    network = replace(quantities.network, rules=tuple(rules))
    if (objective := changes.get("objective")) is None:
        return network
    stated = quantities.losses if objective == "losses" else objective
    share = math.fsum(term[0] for term in stated if COST in term)
    return _minimising(network, share, quantities.per_unit([t for t in stated if COST not in t]))


def own_words(changes: Mapping[str, Any]) -> list[str]:
    """Phrases that name the objective and the constraints. Only `changes` has long ones in full."""
    words, constraints = [], changes.get("constraints", ())
    if (objective := changes.get("objective")) == "losses":
        words.append("the losses in MW as its cost")
    elif objective is not None:
        words.append(f"{_written(objective)} as its cost")
    for own in constraints[:SHOWN_CONSTRAINTS]:
        relation = f"{_written(own['terms'])} {own['sense']} {own['bound']:.12g}"
        words.append(f"the constraint {own['name']!r} ({relation})")
    if len(constraints) > SHOWN_CONSTRAINTS:
        words.append(f"{len(constraints) - SHOWN_CONSTRAINTS} more constraints")
    return words


def _constraints(quantities: Quantities, given: Any) -> dict[str, dict[str, Any]]:
    keys = ("name", "terms", "sense", "bound")
    if isinstance(given, Mapping):
        rows = [(name, *_sides(name, own)) for name, own in given.items()]
    elif isinstance(given, list) and all(type(own) is dict and {*own} == {*keys} for own in given):
        rows = [tuple(own[key] for key in keys) for own in given]
    else:
        raise InputError("constraints must be a dictionary such as {'cap': opf.pg[1] <= 50}")
    checked = {}
    for name, body, sense, bound in rows:
        if not (isinstance(name, str) and name.isprintable() and 0 < len(name) <= LONGEST_NAME):
            cause = f"one line of up to {LONGEST_NAME} characters"
            raise InputError(f"a constraint's name must be {cause}, not {name!r:.60}")
        with _about(f"constraint {name!r}"):
            if name in checked:
                raise InputError("its name is given twice")
            if sense not in ("<=", ">=", "=="):
                raise InputError(f"{sense!r:.60} is not <=, >= or ==")
            row = str(name), quantities.checked(body), sense, _number(bound)
            checked[name] = dict(zip(keys, row, strict=True))
    return checked


def _sides(name: Any, constraint: Any) -> tuple[Any, ...]:
    try:
        return constraint.body, constraint.sense, constraint.bound
    except AttributeError:
        cause = f"{constraint!r:.60} is not a <=, >= or == between polynomials of minsparse.opf"
        raise InputError(f"constraint {name!r:.60}: {cause}") from None


@contextmanager
def _about(subject: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


def _number(value: Any) -> float:
    size: Any = abs(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (size == 0 or SMALLEST_COEFFICIENT <= size <= LARGEST_NUMBER):
        sizes = f"{SMALLEST_COEFFICIENT:g} to {LARGEST_NUMBER:g}"
        raise InputError(f"a number must be 0 or of size {sizes}, not {value!s:.40}")
    return float(value)


def _minimising(network: Network, share: float, terms: list[Term]) -> Network:
    """With `share` of the costs. Terms in one power of one generator join its cost."""
    generators, count = network.generators, len(network.generators.bus)
    added: dict[int, list[float]] = {}
    rest = [term for term in terms if not _in_one_power(term)]
    if not any(term.factors for term in rest):  # a constant alone needs no objective
        added[0], rest = [math.fsum(term.coefficient for term in rest)] + [0.0] * MAX_DEGREE, []
    for coefficient, factors in filter(_in_one_power, terms):
        kind, at = factors[0]
        own = added.setdefault(at + count * (kind == Measure.QG), [0.0] * (MAX_DEGREE + 1))
        own[len(factors)] = coefficient
    before = generators.active_cost + generators.reactive_cost
    costs = tuple(_combined(share, cost, added.get(k, ())) for k, cost in enumerate(before))
    generators = replace(generators, active_cost=costs[:count], reactive_cost=costs[count:])
    return replace(network, generators=generators, objective=tuple(rest))


def _in_one_power(term: Term) -> bool:
    return len(set(term.factors)) == 1 and term.factors[0][0] in _OUTPUTS


def _combined(share: float, cost: Cost, added: Sequence[float]) -> Cost:
    coefficients = [share * a + b for a, b in zip_longest(cost.coefficients, added, fillvalue=0.0)]
    while coefficients and not coefficients[-1]:
        coefficients.pop()
    lines = [(share * slope, share * intercept) for slope, intercept in cost.lines if share]
    return Cost(tuple(coefficients), tuple(lines))


def _product(names: Sequence[str]) -> str:
    counts = {name: names.count(name) for name in dict.fromkeys(names)}
    return "*".join(name + f"**{count}" * (count > 1) for name, count in counts.items())


def _written(terms: Terms) -> str:
    text = ""
    for coefficient, *names in terms[:SHOWN_TERMS]:
        factors = ["" if abs(coefficient) == 1 and names else f"{abs(coefficient):.12g}"]
        product = "*".join(filter(None, [*factors, _product(names)]))
        text += f" {'-' if coefficient < 0 else '+'} {product}"
    if len(terms) > SHOWN_TERMS:
        text += f" + {len(terms) - SHOWN_TERMS} more terms"
    return "-" * text.startswith(" -") + text[3:] or "0"
