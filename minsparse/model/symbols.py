"""A grid's voltages, currents and powers as arrays of polynomials, for the families to use.

They are written in *forms*, so that a difference of close voltages is taken before it meets a large
admittance: each variable's own, each branch's drop, each bus's current to ground, and each real
variable's distance from its two limits.
"""

from functools import cached_property

import numpy as np

from minsparse.algebra.balls import Array, Terms
from minsparse.algebra.bulk import Polynomials
from minsparse.algebra.lists import Lists, owners_of, ranks_of
from minsparse.algebra.problem import COEFFICIENT_ERROR, Kind
from minsparse.model.own_terms import OwnTerms
from minsparse.model.variables import Variables

SIDES = np.array([1, -1j])  # Re(side * s) is the active, then the reactive power


class Symbols:
    def __init__(self, variables: Variables) -> None:
        self.variables, self.region = variables, variables.region
        self.network = network = self.region.network
        buses, branches = network.buses, network.branches
        self.l, self.u = buses.vmin.clip(0), buses.vmax  # noqa: E741
        self.near = branches.end_buses  # by end
        self.rate = branches.rate.repeat(2)
        self.ends = Lists.grouped(self.near, np.arange(len(self.near)), network.bus_count)
        self._forms: list[Polynomials] = []
        self._errors: list[Array] = []
        self._reach: list[Array] = []

        own = Polynomials.symbols(np.arange(variables.count))
        if (variables.voltage >= 0).all():
            voltage = own[variables.voltage]
        else:
            has = np.flatnonzero(variables.imaginary_part >= 0)
            imaginary = own[variables.imaginary_part[has]].placed(has, network.bus_count)
            voltage = own[variables.real_part] + 1j * imaginary
        self.v = self._new(voltage)
        self.w = self.v.squared()
        even = np.flatnonzero(variables.kinds == Kind.EVEN)
        x, (low, high) = own[even], variables.ranges[even].T
        # Multiplied out, a thin range far from zero would be lost to rounding.
        self.x, self.above_low, self.below_high = (
            self._new(form).placed(even, variables.count) for form in (x, x - low, high - x)
        )

        inverse_tap, admittance = (
            np.exp(-1j * branches.shift) / branches.ratio,
            1 / branches.impedance,
        )
        sending = voltage[branches.source] * inverse_tap
        drop = sending - voltage[branches.target]
        owners = owners_of(drop.starts)
        tapped = ((branches.ratio != 1) | (branches.shift != 0))[owners]
        drop = self._new(
            drop, tapped & (ranks_of(owners) < sending.lengths[owners]), self.region.drops
        )
        series = np.column_stack([admittance * inverse_tap.conj(), -admittance]).ravel()
        self._series = drop[np.arange(len(series)) // 2] * series
        shunts = (branches.shunts / [branches.ratio**2, np.ones(len(inverse_tap))]).T.ravel()
        near = self.v[self.near]
        self.current = self._series + near * shunts  # by end, into the branch
        self.flow = near * self.current.conj()

        # One form for all that flows to ground at a bus keeps the square of its current short.
        at_ends = voltage[self.ends.owners] * shunts[self.ends.items]
        self._to_ground = self._new(voltage * buses.shunt + at_ends.summed(self.ends.starts), True)

    def forms(self) -> tuple[Terms, Array]:
        """In the variables, and a bound on each."""
        forms = Polynomials.joined(self._forms)
        return forms.terms(COEFFICIENT_ERROR * np.concatenate(self._errors)), np.concatenate(
            self._reach
        )

    def cross(self, branch: Array) -> Polynomials:
        """v_source * conj(v_target)."""
        return self.v[self.near[2 * branch]] * self.v[self.near[2 * branch + 1]].conj()

    def injected_current(self, bus: Array) -> Polynomials:
        ends = self.ends.select(bus)
        return self._series[ends.items].summed(ends.starts) + self._to_ground[bus]

    def own_demand(self, balance: Array) -> Polynomials:
        """The load and the shunt's power, for each 2 * bus + side."""
        buses, (bus, side) = self.network.buses, np.divmod(balance, 2)
        return (self.w[bus] * buses.shunt[bus].conj() + buses.load[bus]) * SIDES[side]

    def flows_at(self, balance: Array) -> Lists:
        ends = self.ends.select(balance // 2)
        return Lists(ends.starts, 2 * ends.items + (balance % 2)[ends.owners])

    @cached_property
    def output(self) -> Polynomials:
        variables, count = self.variables, len(self.region.outputs)
        own = np.flatnonzero(variables.output >= 0)
        output = self.x[variables.output[own]].placed(own, count)
        output += self.region.ranges[:, 0] * variables.is_fixed
        if len(given := np.flatnonzero(variables.is_substituted)):
            balances = self.region.outputs.balances[given]
            flows = self.flows_at(balances)
            demand = self.own_demand(balances) + self._sides[flows.items].summed(flows.starts)
            output += demand.real().placed(given, count)
        return output

    def plus_members(self, own: Polynomials, members: Lists) -> Polynomials:
        """The pieces of some sums: `own`, and then each member."""
        found = Polynomials.joined(
            [own, self._members[self.variables.member_numbers(members.items)]]
        )
        order = np.append(np.arange(len(own)), members.owners).argsort(stable=True)
        return found[order]

    def own_terms(self, terms: OwnTerms) -> Polynomials:
        if not len(terms.coefficients):
            return Polynomials.constants(terms.coefficients)
        one, (first, *others) = Polynomials.constants(np.ones(1)), terms.measures.T

        def measures(flows: Polynomials, column: Array) -> Polynomials:
            table = Polynomials.joined([self.output, flows, self.w, one])
            return table[column % len(table)]

        product = measures(self._sides, first) * terms.coefficients
        for column in others:  # Re(a) * b is Re(a * b) only for a real b
            product *= measures(self._sides.real(), column)
        return product

    @cached_property
    def _sides(self) -> Polynomials:
        """The flows, each the real part of its polynomial."""
        flows = np.arange(2 * len(self.flow))
        return self.flow[flows // 2] * SIDES[flows % 2]

    @cached_property
    def _members(self) -> Polynomials:
        terms = self.own_terms(self.region.rule_terms)
        return Polynomials.joined([-self.output, self._sides, terms, self.x])

    def _new(
        self, forms: Polynomials, rounded: Array | bool = False, reach: Array | float = np.inf
    ) -> Polynomials:
        """Make forms of polynomials in the variables, some of whose terms may be `rounded`."""
        first = sum(map(len, self._forms))
        self._forms.append(forms)
        self._errors.append(np.zeros(len(forms.coefficients)) + rounded)
        self._reach.append(np.zeros(len(forms)) + reach)
        filled = np.flatnonzero(forms.lengths)
        return Polynomials.symbols(first + filled).placed(filled, len(forms))
