"""AC-OPF in polar voltages as a smooth program, with its derivatives as arrays.

The variables are the angles, magnitudes, active powers, reactive powers, a height for each
piecewise cost, and a level for each rule. The equations are the active and reactive balances, the
DC lines, then each rule's polynomial less its level. The inequalities, each at most 0, are the
rates, then the linear ones: angles, cost lines and bounds.

A rule is thus a bound on its level. As an inequality, a long one would fill the Newton system.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from minsparse.grid.network import Complexes, Floats, Ints, Network, OperatingPoint
from minsparse.local.entries import Entries
from minsparse.local.rule_rows import RuleRows, RulesAt
from minsparse.local.settings import DEFAULTS, LocalSettings
from minsparse.local.solution import Multipliers
from minsparse.local.start import Start

_FIRST, _SECOND = np.triu_indices(4)  # the pairs of a branch end's four variables


@dataclass(frozen=True)
class Outcome:
    """Where a solver stopped and, if it converged, its duals in the problem's unit of money."""

    x: Floats
    of_equations: Floats | None = None
    of_inequalities: Floats | None = None  # those of the bounds may be left off


@dataclass(frozen=True)
class Evaluation:
    x: Floats
    gradient: Floats
    equations: Floats
    inequalities: Floats
    equation_jacobian: Entries  # both keep their entries' order from point to point
    inequality_jacobian: Entries
    flow: Complexes  # by branch end
    slopes: Complexes  # of the flow, by [near angle, far angle, near magnitude, far magnitude]
    rotated: Complexes  # the flow's cross term at magnitudes of 1
    rules: RulesAt | None  # None without rules and objective


class Problem:
    def __init__(self, network: Network, start: Start, settings: LocalSettings = DEFAULTS) -> None:
        self.network, self.start, self.settings = network, start, settings
        count, rules = network.bus_count, len(network.all_rules)
        self.piecewise = np.unique(network.costs.owner)
        self.powers = slice(2 * count, 2 * count + 2 * len(network.generators.bus))
        self.heights = slice(self.powers.stop, self.powers.stop + len(self.piecewise))
        self.levels = slice(self.heights.stop, self.heights.stop + rules)
        self.held = np.array([own.bus for own in network.held_angles], int)
        self.low, self.high = self._bounds()
        self.fixed = self.high - self.low <= settings.fixed_range
        self.arcs = start.arcs(network)
        self._set_branch_ends()
        self.rules = RuleRows(network, self._columns) if rules or network.objective else None
        self._set_costs()
        self._set_linear_equations()
        self._set_linear_inequalities()
        self._set_patterns()

    def _bounds(self) -> tuple[Floats, Floats]:
        network = self.network
        buses, made = network.buses, network.generators
        angle, turn = np.zeros(network.bus_count), np.full(network.bus_count, np.inf)
        angle[self.held] = self.start.held(network)
        turn[buses.references] = turn[self.held] = 0.0
        free = np.full(len(self.piecewise), np.inf)
        least = np.array([0.0 if rule.equality else -np.inf for rule in network.all_rules])
        low = [angle - turn, buses.vmin.clip(0), made.pmin, made.qmin, -free, least]
        high = [angle + turn, buses.vmax, made.pmax, made.qmax, free, np.zeros(len(least))]
        return np.concatenate(low), np.concatenate(high)

    def _set_costs(self) -> None:
        """Costs are divided by `money`, a usual price, so that the duals are near 1."""
        costs, power = self.network.costs, self.start.power
        powers = np.concatenate([power.real, power.imag])
        prices = abs(costs(powers + 0.1) - costs(powers)) / 0.1
        self.money = _marginal_price(self.network, prices)
        self.high_price = float(np.percentile(prices[prices > 0], 90)) if prices.any() else 1.0
        if self.rules and self.network.objective:
            slope = float(self.rules.scales[-1])
            self.money = max(self.money, slope / 100) if prices.any() else slope
            self.high_price = max(self.high_price, slope) if prices.any() else slope
        polynomials = costs.coefficients / self.money
        self._marginal, self._curvature = polyder(polynomials), polyder(polynomials, 2)
        # The power's column, the height's column, the slope and the intercept of each cost line.
        self.lines = (
            self.powers.start + costs.owner,
            self.heights.start + np.searchsorted(self.piecewise, costs.owner),
            costs.slope / self.money,
            costs.intercept / self.money,
        )

    def _set_branch_ends(self) -> None:
        """The flow into an end is square * |near|^2 + cross * near * conj(far)."""
        branches, count = self.network.branches, self.network.bus_count
        self.near = np.concatenate([branches.source, branches.target])
        self.far = np.concatenate([branches.target, branches.source])
        self._series = series = 1 / branches.impedance
        self._tap = tap = branches.ratio * np.exp(1j * branches.shift)
        self._end_shunts = branches.shunts
        at_source, at_target = np.conj(series + self._end_shunts)
        self.square = np.concatenate([at_source / branches.ratio**2, at_target])
        self.cross = -np.concatenate([series.conj() / tap, np.conj(series / tap)])
        self._columns = np.array([self.near, self.far, count + self.near, count + self.far])
        rate, highest = np.tile(branches.rate, 2), max(1.0, self.network.buses.vmax.max())
        self.rated = np.flatnonzero(rate < (abs(self.square) + abs(self.cross)) * highest**2)
        self.rate = rate[self.rated].clip(1e-10)

    def _set_linear_equations(self) -> None:
        network, first, count = self.network, self.powers.start, self.network.bus_count
        bus, load = network.generators.bus, network.buses.load
        source, target, fixed_loss, loss_rate = np.reshape(
            [(own.source, own.target, own.fixed_loss, own.loss_rate) for own in network.dc_lines],
            (-1, 4),
        ).T
        lines, levels = np.arange(len(source)), np.arange(len(network.all_rules))
        self._first_rule = 2 * count + len(lines)
        self._demand = np.concatenate([load.real, load.imag, fixed_loss, 0.0 * levels])
        self._supply = Entries.joined(
            (len(self._demand), len(self.low)),
            (np.concatenate([bus, count + bus]), np.arange(first, self.powers.stop), -1.0),
            (2 * count + lines, first + source, 1 - loss_rate),
            (2 * count + lines, first + target, 1.0),
            (self._first_rule + levels, self.levels.start + levels, -1.0),
        )

    def _set_linear_inequalities(self) -> None:
        branches, (low, high) = self.network.branches, self.arcs
        self.angled = angled = np.flatnonzero(np.isfinite(low))
        source, target = branches.source[angled], branches.target[angled]
        power, height, slope, intercept = self.lines
        above = np.flatnonzero(np.isfinite(self.high) & ~self.fixed)
        below = np.flatnonzero(np.isfinite(self.low) & ~self.fixed)
        offsets = [-high[angled], low[angled], intercept, -self.high[above], self.low[below]]
        self._offsets, ends = np.concatenate(offsets), np.cumsum([len(own) for own in offsets])
        widest, narrowest, lines, highest, lowest = np.split(np.arange(ends[-1]), ends[:-1])
        self.general_count = len(self.rated) + int(ends[2])  # inequalities before the bounds
        self._linear = Entries.joined(
            (len(self._offsets), len(self.low)),
            *((widest, source, 1.0), (narrowest, target, 1.0), (lines, power, slope)),
            *((widest, target, -1.0), (narrowest, source, -1.0), (lines, height, -1.0)),
            *((highest, above, 1.0), (lowest, below, -1.0)),
        )

    def _set_patterns(self) -> None:
        count, columns, rated = self.network.bus_count, self._columns, len(self.rated)
        buses, ends = np.arange(count), np.tile(self.near, 4)
        diagonal = np.arange(count, self.powers.stop)
        equations = [
            (ends, columns),
            (count + ends, columns),
            (buses, count + buses),
            (count + buses, count + buses),
            (self._supply.row, self._supply.col),
        ]
        hessian = [(columns[_FIRST], columns[_SECOND]), (diagonal, diagonal)]
        if self.rules:
            rows, own_columns = self.rules.jacobian_pattern
            equations.append((self._first_rule + rows, own_columns))
            hessian.append(self.rules.hessian_pattern)
        self._equation_pattern = _pattern(equations)
        self._inequality_pattern = _pattern(
            [
                (np.tile(np.arange(rated), 4), columns[:, self.rated]),
                (rated + self._linear.row, self._linear.col),
            ]
        )
        first, second = _pattern(hessian)
        self.hessian_pattern = np.minimum(first, second), np.maximum(first, second)

    def first_point(self, margin: float) -> Floats:
        """The start, moved inside its bounds by a share `margin` of their range, or of 1."""
        start, x = self.start, np.zeros(len(self.low))
        parts = [start.angle, start.magnitude, start.power.real, start.power.imag]
        x[: self.powers.stop], x[self.heights] = np.concatenate(parts), -np.inf
        push = margin * np.clip(self.high - self.low, 0, 1)
        low, high = self.low + push, self.high - push
        x = np.clip(x, low, high)
        power, height, slope, intercept = self.lines
        np.maximum.at(x, height, slope * x[power] + intercept + margin)
        return np.asarray(self.levelled(x).clip(low, high))

    def levelled(self, x: Floats) -> Floats:
        """With each level at its rule's value."""
        x = x.copy()
        if self.rules:
            x[self.levels] = self.rules.values(self.point(x))
        return x

    def point(self, x: Floats) -> OperatingPoint:
        angle, magnitude = x[: self.powers.start].reshape(2, -1)
        active, reactive = x[self.powers].reshape(2, -1)
        return OperatingPoint(magnitude * np.exp(1j * angle), active + 1j * reactive)

    def evaluate(self, x: Floats) -> Evaluation:
        network, rated, rate = self.network, self.rated, self.rate
        count, shunt = network.bus_count, network.buses.shunt.conj()
        magnitude, direction = x[count : 2 * count], np.exp(1j * x[:count])
        near, far = magnitude[self.near], magnitude[self.far]
        rotated = self.cross * direction[self.near] * direction[self.far].conj()
        flow = self._flows(magnitude * direction)
        turning = 1j * rotated * (near * far)
        slopes = np.array(
            [turning, -turning, 2 * self.square * near + rotated * far, rotated * near]
        )

        leaving, shunt_slope = shunt * magnitude**2, 2 * shunt * magnitude
        np.add.at(leaving, self.near, flow)
        equations = self._supply @ x + self._demand
        equations[:count] += leaving.real
        equations[count : 2 * count] += leaving.imag
        entries = [slopes.real, slopes.imag, shunt_slope.real, shunt_slope.imag, self._supply.data]

        # A limit on current is one on power that grows with the magnitude.
        allowed = rate * near[rated] if network.limits_current else rate
        limited = flow[rated]
        excess = (limited.real**2 + limited.imag**2 - allowed**2) / (2 * rate)
        excess_slopes = (slopes.take(rated, axis=1) * (limited.conj() / rate)).real
        if network.limits_current:
            excess_slopes[2] -= allowed
        inequalities = np.concatenate([excess, self._linear @ x + self._offsets])
        limits = np.concatenate([excess_slopes, self._linear.data], axis=None)

        gradient = np.zeros(len(x))
        gradient[self.powers] = polyval(x[self.powers], self._marginal, tensor=False)
        gradient[self.heights] = 1.0
        rules = self.rules.at(magnitude, x[self.powers], flow, slopes) if self.rules else None
        if rules:
            equations[self._first_rule :] += rules.values
            entries.append(rules.jacobian)
            gradient[: self.powers.stop] += rules.gradient / self.money
        balances = np.concatenate(entries, axis=None)
        return Evaluation(
            x,
            gradient,
            equations,
            inequalities,
            Entries(*self._equation_pattern, balances, (len(equations), len(x))),
            Entries(*self._inequality_pattern, limits, (len(inequalities), len(x))),
            flow,
            slopes,
            rotated,
            rules,
        )

    def _flows(self, voltage: Complexes) -> Complexes:
        """By branch end. Subtracting the voltages first spares a tiny impedance much rounding."""
        ends = voltage[self.near].reshape(2, -1)
        ends[0] /= self._tap
        series = (ends[0] - ends[1]) * self._series
        currents = self._end_shunts * ends
        currents[0] += series
        currents[1] -= series
        return np.asarray((ends * currents.conj()).ravel())

    def hessian(self, at: Evaluation, of_equations: Floats, of_inequalities: Floats) -> Floats:
        """The upper triangle of the Lagrangian's Hessian, in the order of `hessian_pattern`."""
        prices, (near, far) = self.prices(of_equations), at.x[self._columns[2:]]
        pressure = np.zeros(len(near))
        pressure[self.rated] = of_inequalities[: len(self.rated)] / self.rate
        # What a unit more of each flow, and of each squared magnitude, adds to the Lagrangian.
        of_flows = prices[self.near] + pressure * at.flow
        of_squares, products = (prices * self.network.buses.shunt).real, np.zeros(0)
        if self.rules and at.rules:
            duals = of_equations[self._first_rule :]
            flows, squares, products = self.rules.curvature(at.rules, duals, 1 / self.money)
            of_flows, of_squares = of_flows + flows, of_squares + squares
        weight = of_flows.conj()
        mixed = weight * at.rotated
        angles, by_near, by_far = -mixed.real * near * far, -mixed.imag * far, -mixed.imag * near
        own = 2 * (weight * self.square).real
        if self.network.limits_current:
            own[self.rated] -= pressure[self.rated] * self.rate**2
        blocks = np.array(
            [
                *(angles, -angles, by_near, by_far),
                *(angles, -by_near, -by_far),
                *(own, mixed.real),
                np.zeros(len(near)),
            ]
        )
        for part in (at.slopes.real, at.slopes.imag):
            blocks += (pressure * part)[_FIRST] * part[_SECOND]
        costs = polyval(at.x[self.powers], self._curvature, tensor=False)
        return np.concatenate([blocks.ravel(), 2 * of_squares, costs, products])

    def prices(self, of_equations: Floats) -> Complexes:
        active, reactive = of_equations[: self.powers.start].reshape(2, -1)
        return np.asarray(active + 1j * reactive)

    def multipliers(self, x: Floats, of_equations: Floats, of_inequalities: Floats) -> Multipliers:
        """In the file's money. Those of the bounds are what the others leave of the gradient."""
        at, count = self.evaluate(x), self.network.bus_count
        binding, noise = self.settings.binding_slack, self.settings.least_multiplier
        duals = np.zeros(len(at.inequalities))
        duals[: self.general_count] = of_inequalities[: self.general_count]
        left = at.gradient + at.equation_jacobian.T @ of_equations
        left = -self.money * (left + at.inequality_jacobian.T @ duals)
        bounds = np.where(np.where(left > 0, self.high - x, x - self.low) < binding, left, 0.0)
        bounds[abs(left) < noise * self.money] = 0.0
        duals = np.where((at.inequalities > -binding) & (duals > noise), self.money * duals, 0.0)
        rate, angle = np.zeros(len(self.near)), np.zeros(len(self.near) // 2)
        rate[self.rated] = duals[: len(self.rated)]
        if self.network.limits_current:
            rate *= x[count + self.near] ** 2
        upper, lower = duals[len(self.rated) :][: 2 * len(self.angled)].reshape(2, -1)
        angle[self.angled] = upper - lower
        active, reactive = bounds[self.powers].reshape(2, -1)
        voltage = bounds[count : 2 * count]
        rules = bounds[self.levels] / (self.rules.scales[:-1] if self.rules else 1.0)
        power = active + 1j * reactive
        return Multipliers(voltage, power, rate.reshape(2, -1), angle, bounds[self.held], rules)


def _marginal_price(network: Network, prices: Floats) -> float:
    """The price at which the merit order meets the load, or else the least that is not zero."""
    generators = network.generators
    order = np.argsort(prices[: len(generators.bus)])
    needed = network.buses.load.real.sum() - generators.pmin.clip(0).sum()
    supplied = np.cumsum((generators.pmax - generators.pmin.clip(0)).clip(0)[order])
    used = prices[order][: np.searchsorted(supplied, needed) + 1]
    return float(used.max(initial=min(prices[prices > 0], default=1.0)))


def _pattern(blocks: Sequence[tuple[Ints, Ints]]) -> tuple[Ints, Ints]:
    rows, columns = zip(*blocks, strict=True)
    return np.concatenate(rows, axis=None), np.concatenate(columns, axis=None)
