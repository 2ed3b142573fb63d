"""The constraints that are lists of terms: DC lines, power factors, capabilities and rules."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from minsparse.existence.enclosure import Array, Enclosure
from minsparse.grid.network import Network
from minsparse.grid.rules import Measure, Rule, Term


def all_rules(network: Network) -> Iterator[Rule]:
    def term(coefficient: float, measure: Measure, generator: int) -> Term:
        return Term(coefficient, ((measure, generator),))

    for k, line in enumerate(network.dc_lines):
        sent, received = term(1.0, Measure.PG, line.source), term(1.0, Measure.PG, line.target)
        lost = term(-line.loss_rate, Measure.PG, line.source)
        yield Rule(f"DC line {k}", (sent, lost, received, Term(line.fixed_loss)), True)
    for k, active, reactive in network.power_factors:
        terms = term(active, Measure.QG, k), term(-reactive, Measure.PG, k)
        yield Rule(f"the power factor of generator {k}", terms, True)
    for k, active, reactive, limit in network.capabilities:
        sides = term(active, Measure.PG, k), term(reactive, Measure.QG, k), Term(-limit)
        yield Rule(f"the capability of generator {k}", sides)
    yield from network.rules


def exact_value(rule: Rule, held: Array) -> Fraction | None:
    """The sum of its terms, if it depends on held powers alone. `held` is NaN for the others."""
    products = []
    for coefficient, factors in rule.terms:
        if coefficient:
            powers = [held[kind, k] if kind <= Measure.QG else math.nan for kind, k in factors]
            if any(map(math.isnan, powers)):
                return None
            products.append([coefficient, *powers])
    return Fraction(sum(math.prod(map(Fraction, own)) for own in products))


class Polynomials:
    """Lists of terms, as arrays by degree."""

    def __init__(self, network: Network, polynomials: Sequence[Sequence[Term]]) -> None:
        sizes = [len(network.generators.bus)] * 2 + [network.bus_count]
        sizes += [len(network.branches.source)] * 4
        starts = np.cumsum([0, *sizes]).tolist()
        by_degree: dict[int, list[tuple[int, float, list[int]]]] = {}
        for row, terms in enumerate(polynomials):
            for coefficient, factors in terms:
                if not all(0 <= k < sizes[kind] for kind, k in factors):
                    raise IndexError("a term names an element that the grid lacks")
                places = [starts[kind] + k for kind, k in factors]
                by_degree.setdefault(len(places), []).append((row, coefficient, places))
        self._groups = [tuple(map(np.array, zip(*own, strict=True))) for own in by_degree.values()]

    def __bool__(self) -> bool:
        return bool(self._groups)

    def terms(self, measures: Enclosure) -> Iterator[tuple[Array, Enclosure]]:
        """Each with its polynomial's position. `measures` has all of each `Measure` in turn."""
        for rows, coefficients, places in self._groups:
            product = Enclosure.exactly(coefficients.astype(float))
            for factor in places.T:
                product = product * measures[factor]
            yield rows, product
