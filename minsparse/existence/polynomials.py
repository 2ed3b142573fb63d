"""The constraints that are lists of terms: DC lines, power factors, capabilities and rules."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

from minsparse.existence.enclosure import Array, Enclosure
from minsparse.grid.arrays import Polynomials
from minsparse.grid.network import Network
from minsparse.grid.rules import Measure, Rule, Term


def exact_rules(network: Network) -> Iterator[Rule]:
    """Unlike `Network.all_rules`, with the DC lines, and with no coefficient rounded."""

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


def as_arrays(network: Network, polynomials: Sequence[Sequence[Term]]) -> Polynomials:
    counts = network.bus_count, len(network.generators.bus), len(network.branches.source)
    return Polynomials.of(polynomials, *counts)


def enclosed_terms(polynomials: Polynomials, measures: Enclosure) -> Enclosure:
    product = Enclosure.exactly(polynomials.coefficient)
    for places in polynomials.factors:
        product = product * measures[places]
    return product
