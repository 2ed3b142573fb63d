"""A grid's equations, limits and cost as functions of its unknowns: Re v, Im v, p and q."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from minsparse.existence.enclosure import Array, Enclosure, Sums, joined, reciprocal, rotation
from minsparse.existence.polynomials import as_arrays, enclosed_terms, exact_rules, exact_value
from minsparse.grid.network import Network

_FAR = 1e100  # a finite limit beyond this is drawn in to it, so that its square is finite
exactly = Enclosure.exactly


class Refusal(Exception):
    """Why nothing is proved."""


class Rows:
    """Named sums under construction."""

    def __init__(self) -> None:
        self.count = 0
        self._pieces: list[tuple[Array, Enclosure]] = []
        self._families: list[tuple[int, str, Sequence[object] | Array]] = []

    def open(self, pattern: str, elements: Sequence[object] | Array, *terms: Enclosure) -> int:
        """Add a row for each element, with a term from each of `terms`. Returns the first row."""
        first, self.count = self.count, self.count + len(elements)
        self._families.append((first, pattern, elements))
        self._pieces += [(np.arange(first, self.count), own) for own in terms]
        return first

    def add(self, rows: Array, terms: Enclosure) -> None:
        self._pieces.append((rows, terms))

    def name(self, row: int) -> str:
        first, pattern, elements = next(own for own in self._families[::-1] if own[0] <= row)
        return pattern.format(elements[row - first])

    @cached_property
    def sums(self) -> Sums:
        return Sums(self._pieces, self.count)


class Constraints:
    """What does not depend on the point. `held` is by [p or q, generator], NaN where it is free."""

    def __init__(self, network: Network, held: Array) -> None:
        self.network, branches = network, network.branches
        self.ends = np.concatenate([branches.source, branches.target])
        self.admittance = reciprocal(branches.impedance.astype(complex))
        self.inverse_tap = rotation(-branches.shift) * reciprocal(branches.ratio.astype(float))
        self.end_shunts = exactly(branches.shunts.ravel())
        self._set_powers(held)
        self._set_moduli()
        self._set_angles()
        self._set_rules(held)

    def _set_powers(self, held: Array) -> None:
        made = self.network.generators
        low, high = np.array([made.pmin, made.qmin]), np.array([made.pmax, made.qmax])
        free = np.isnan(held)
        if len(broken := np.flatnonzero(~(free | ((low <= held) & (held <= high))).all(0))):
            raise Refusal(f"generator {broken[0]} is held outside its limits")
        # Rows of p - high and low - p, from the powers and then their negatives.
        limits = np.concatenate([high, -low], axis=None, dtype=float)
        self.bounded = np.flatnonzero(np.tile(free.ravel(), 2) & (limits != np.inf))
        self.power_limits = exactly(-np.minimum(limits[self.bounded], _FAR))

    def _set_moduli(self) -> None:
        buses, branches = self.network.buses, self.network.branches
        if not ((buses.vmax >= 0).all() and (branches.rate >= 0).all()):
            raise Refusal("a rating or a highest voltage is negative")
        fixed = buses.vmin == buses.vmax
        self.fixed = np.flatnonzero(fixed)
        self.floored = np.flatnonzero(~fixed & ~(buses.vmin <= 0))
        self.capped = np.flatnonzero(~fixed & (buses.vmax != np.inf))
        rate = np.tile(branches.rate, 2)
        self.rated = np.flatnonzero(rate != np.inf)
        limit = exactly(np.minimum(rate[self.rated], _FAR))
        if self.network.limits_current:  # on the series side of the tap
            limit = limit * exactly(np.append(branches.ratio, branches.ratio**0)[self.rated])
        vmin, vmax = exactly(buses.vmin.astype(float)), exactly(np.minimum(buses.vmax, _FAR))
        self.least_squares, self.most_squares = vmin * vmin, -(vmax * vmax)[self.capped]
        self.most_loads = -(limit * limit)

    def _set_angles(self) -> None:
        branches, (low, high) = self.network.branches, self.network.branches.arcs
        if not (low <= high).all():
            raise Refusal("a branch's angle limits leave no angle")
        closed = np.flatnonzero(low == high)
        pins = zip(branches.source[closed], branches.target[closed], low[closed], strict=True)
        distinct: dict[tuple[int, int, float], tuple[int, int, float]] = {}
        for a, b, angle in [*pins, *self.network.held_angles]:
            distinct.setdefault(min((a, b, angle), (b, a, -angle)), (a, b, angle))
        table = np.array(list(distinct.values())).reshape(-1, 3)
        self.pinned, self.pins = table[:, :2].T.astype(int), rotation(-table[:, 2])
        self.arcs = np.flatnonzero(np.isfinite(low) & (low < high))
        low, high = low[self.arcs], high[self.arcs]
        self.wide = np.flatnonzero(high - low > math.pi)
        self.sides = joined([-rotation(-low), rotation(-high)])

    def _set_rules(self, held: Array) -> None:
        kept = []
        for rule in exact_rules(self.network):
            value = exact_value(rule, held)
            if value is None:
                kept.append(rule)
            elif value > 0 or (rule.equality and value != 0):
                raise Refusal(f"the held powers break {rule.name}")
        self.rules = [[own for own in kept if own.equality == equal] for equal in (True, False)]
        self.polynomials = [as_arrays(self.network, [r.terms for r in own]) for own in self.rules]


class Evaluation:
    """The `equations`, which must be 0, and the `limits`, which must be negative."""

    def __init__(self, constraints: Constraints, unknowns: Enclosure) -> None:
        self._given = given = constraints
        count, branches = given.network.bus_count, given.network.branches
        self._voltage = unknowns[:count] + unknowns[count : 2 * count].times_i()
        self._square = self._voltage.squared_modulus()
        self._powers = unknowns[2 * count :]
        near = self._voltage[branches.source] * given.inverse_tap
        far = self._voltage[branches.target]
        series, ends = (near - far) * given.admittance, joined([near, far])
        self._current = joined([series, -series]) + given.end_shunts * ends
        self._flow = ends * self._current.conj()
        self.equations, self.limits = Rows(), Rows()
        self._add_balances()
        self._add_ranges()
        self._add_angles()
        self._add_rules()

    def _add_balances(self) -> None:
        network, rows = self._given.network, self.equations
        buses, count, made = network.buses, network.bus_count, network.generators.bus
        shunted = np.flatnonzero(buses.shunt)
        leaving = joined([self._flow, exactly(buses.shunt[shunted].conj()) * self._square[shunted]])
        at = np.concatenate([self._given.ends, shunted])
        rows.open("the active balance of bus {}", range(count), exactly(buses.load.real))
        rows.open("the reactive balance of bus {}", range(count), exactly(buses.load.imag))
        rows.add(at, leaving.real)
        rows.add(count + at, leaving.imag)
        rows.add(np.concatenate([made, count + made]), -self._powers)

    def _add_ranges(self) -> None:
        given, square, limits = self._given, self._square, self.limits
        network, least = given.network, given.least_squares
        if len(at := given.fixed):
            self.equations.open("the voltage of bus {}", at, square[at], -least[at])
        at = network.buses.references
        limits.open("the sign of reference bus {}", at, -self._voltage[at].real)
        at = given.floored
        limits.open("the lowest voltage of bus {}", at, least[at], -square[at])
        at = given.capped
        limits.open("the highest voltage of bus {}", at, square[at], given.most_squares)
        powers = joined([self._powers, -self._powers])[given.bounded]
        at = given.bounded % max(len(network.generators.bus), 1)
        limits.open("a limit of generator {}", at, powers, given.power_limits)
        load = (self._current if network.limits_current else self._flow)[given.rated]
        at = given.rated % max(len(network.branches.rate), 1)
        limits.open("the rating of branch {}", at, load.squared_modulus(), given.most_loads)

    def _add_angles(self) -> None:
        given, voltage, branches = self._given, self._voltage, self._given.network.branches
        ahead, behind = given.pinned
        if len(ahead):
            turned = voltage[ahead] * voltage[behind].conj() * given.pins
            self.equations.open("the fixed angle at bus {}", ahead, turned.imag)
            self.limits.open("the side of the fixed angle at bus {}", ahead, -turned.real)
        if count := len(arcs := given.arcs):
            cross = voltage[branches.source[arcs]] * voltage[branches.target[arcs]].conj()
            # Either half plane lies inside an arc of over half a turn, so the worse is dropped.
            excess = (cross.high * given.sides.high.reshape(2, -1)).imag[:, given.wide]
            kept = np.delete(np.arange(2 * count), given.wide + count * excess.argmax(0))
            turned = cross[kept % count] * given.sides[kept]
            self.limits.open("an angle limit of branch {}", arcs[kept % count], turned.imag)

    def _add_rules(self) -> None:
        targets, given = (self.equations, self.limits), self._given
        for rows, rules, arrays in zip(targets, given.rules, given.polynomials, strict=True):
            if rules:
                first = rows.open("{}", [rule.name for rule in rules])
                rows.add(first + arrays.row, enclosed_terms(arrays, self._measures))

    @cached_property
    def _measures(self) -> Enclosure:
        flow = self._flow
        return joined([self._square, self._powers, flow.real, flow.imag, exactly(np.ones(1))])

    def highest_cost(self) -> float:
        """At least the cost of every point in the ball."""
        network, costs, pieces = self._given.network, self._given.network.costs, []
        if len(priced := np.flatnonzero(costs.coefficients.any(0))):
            total, powers = exactly(costs.coefficients[-1, priced]), self._powers[priced]
            for coefficients in costs.coefficients[-2::-1, priced]:
                total = total * powers + exactly(coefficients)
            pieces.append(total)
        if count := len(costs.owner):
            heights = exactly(costs.slope) * self._powers[costs.owner] + exactly(costs.intercept)
            highest = Sums([(np.arange(count), heights)], count).highest()
            firsts = np.flatnonzero(np.diff(costs.owner, prepend=-1))
            pieces.append(exactly(np.maximum.reduceat(highest, firsts)))
        if network.objective:
            pieces.append(enclosed_terms(as_arrays(network, [network.objective]), self._measures))
        if not pieces:
            return 0.0
        return float(Sums([(np.zeros(len(own.high), int), own) for own in pieces], 1).highest()[0])
