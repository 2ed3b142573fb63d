"""AC-OPF in polar voltages as a smooth program, with its derivatives as arrays.

The variables are the angles, magnitudes, active powers, reactive powers, and a height for each
piecewise cost. The equations are the active and reactive balances, then the DC lines. The
inequalities, each at most 0, are the rates, then the linear ones: angles, cost lines and bounds.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy import sparse

from minsparse.grid.network import Complexes, Floats, Ints, Network, OperatingPoint
from minsparse.grid.power_flow import branch_flows
from minsparse.local.solution import Multipliers
from minsparse.local.start import Start

_BINDING = 1e-6  # the most slack, in per unit or radians, of a limit that is said to bind
_NOISE = 1e-8  # a smaller multiplier, beside a usual price, is the barrier's residue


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
    equation_jacobian: sparse.coo_array  # both keep their entries' order from point to point
    inequality_jacobian: sparse.coo_array
    flow: Complexes  # by branch end
    slopes: Complexes  # of the flow, by [near angle, far angle, near magnitude, far magnitude]
    rotated: Complexes  # the flow's cross term at magnitudes of 1


class Problem:
    def __init__(self, network: Network, start: Start) -> None:
        self.network, self.start = network, start
        buses, generators = network.buses, network.generators
        self.costs = generators.active_cost + generators.reactive_cost
        self.piecewise = [k for k, cost in enumerate(self.costs) if cost.lines]
        count = network.bus_count
        self.powers = slice(2 * count, 2 * count + len(self.costs))
        turn = np.full(count, np.inf)
        turn[buses.references] = 0.0
        free = np.full(len(self.piecewise), np.inf)
        self.low = np.r_[-turn, buses.vmin.clip(0), generators.pmin, generators.qmin, -free]
        self.high = np.r_[turn, buses.vmax, generators.pmax, generators.qmax, free]
        self.fixed = self.high - self.low <= 1e-10
        self.arcs = start.arcs(network)
        self._set_costs()
        self._set_branch_ends()
        self._set_linear_equations()
        self._set_linear_inequalities()
        self._set_patterns()

    def _set_costs(self) -> None:
        powers = np.r_[self.start.power.real, self.start.power.imag].tolist()
        priced = zip(self.costs, powers, strict=True)
        prices = np.array([abs(cost(power + 0.1) - cost(power)) / 0.1 for cost, power in priced])
        self.money = _marginal_price(self.network, prices)
        self.high_price = float(np.percentile(prices[prices > 0], 90)) if prices.any() else 1.0
        terms = max((len(cost.coefficients) for cost in self.costs), default=0)
        self.polynomials = np.zeros((max(terms, 3), len(self.costs)))
        for k, cost in enumerate(self.costs):
            self.polynomials[: len(cost.coefficients), k] = cost.coefficients
        self.polynomials /= self.money
        self._marginal, self._curvature = polyder(self.polynomials), polyder(self.polynomials, 2)
        # A row of [power's column, height's column, slope, intercept] for each line of a cost.
        self.lines = np.array(
            [
                (self.powers.start + k, self.powers.stop + height, *np.divide(line, self.money))
                for height, k in enumerate(self.piecewise)
                for line in self.costs[k].lines
            ]
        ).reshape(-1, 4)

    def _set_branch_ends(self) -> None:
        """The flow into an end is square * |near|^2 + cross * near * conj(far)."""
        branches, count = self.network.branches, self.network.bus_count
        self.near = np.r_[branches.source, branches.target]
        self.far = np.r_[branches.target, branches.source]
        series, tap = 1 / branches.impedance, branches.ratio * np.exp(1j * branches.shift)
        at_source, at_target = np.conj(series + branches.shunts)
        self.square = np.r_[at_source / branches.ratio**2, at_target]
        self.cross = -np.r_[series.conj() / tap, np.conj(series / tap)]
        self._columns = np.array([self.near, self.far, count + self.near, count + self.far])
        rate, highest = np.tile(branches.rate, 2), max(1.0, self.network.buses.vmax.max())
        self.rated = np.flatnonzero(rate < (abs(self.square) + abs(self.cross)) * highest**2)
        self.rate = rate[self.rated].clip(1e-10)

    def _set_linear_equations(self) -> None:
        network, first = self.network, self.powers.start
        bus, load = network.generators.bus, network.buses.load
        rows, columns = [*bus, *(network.bus_count + bus)], [*range(first, self.powers.stop)]
        values = [-1.0] * len(rows)
        for row, line in enumerate(network.dc_lines, 2 * network.bus_count):
            rows += [row, row]
            columns += [first + line.source, first + line.target]
            values += [1 - line.loss_rate, 1.0]
        self._demand = np.r_[load.real, load.imag, [line.fixed_loss for line in network.dc_lines]]
        shape = len(self._demand), len(self.low)
        self._supply = sparse.coo_array((values, np.array([rows, columns], int)), shape=shape)

    def _set_linear_inequalities(self) -> None:
        branches, (low, high) = self.network.branches, self.arcs
        self.angled = angled = np.flatnonzero(np.isfinite(low))
        source, target, ones = branches.source[angled], branches.target[angled], angled * 0 + 1.0
        power, height, slope, intercept = self.lines.T
        columns = np.array([np.r_[source, target, power], np.r_[target, source, height]], int)
        values = np.array([np.r_[ones, ones, slope], -np.ones(columns.shape[1])])
        self.general_count = len(self.rated) + columns.shape[1]  # inequalities before the bounds
        above = np.flatnonzero(np.isfinite(self.high) & ~self.fixed)
        below = np.flatnonzero(np.isfinite(self.low) & ~self.fixed)
        self._offsets = np.r_[
            -high[angled], low[angled], intercept, -self.high[above], self.low[below]
        ]
        rows = np.arange(len(self._offsets))
        self._linear = sparse.coo_array(
            (
                np.r_[values.ravel(), np.ones(len(above)), -np.ones(len(below))],
                (np.r_[rows[: columns.shape[1]], rows], np.r_[columns.ravel(), above, below]),
            ),
            shape=(len(rows), len(self.low)),
        )

    def _set_patterns(self) -> None:
        count, columns, rated = self.network.bus_count, self._columns, len(self.rated)
        buses, ends = np.arange(count), np.tile(self.near, 4)
        self._equation_pattern = (
            np.r_[ends, count + ends, buses, count + buses, self._supply.row],
            np.r_[np.tile(columns.ravel(), 2), np.tile(count + buses, 2), self._supply.col],
        )
        self._inequality_pattern = (
            np.r_[np.tile(np.arange(rated), 4), rated + self._linear.row],
            np.r_[columns[:, self.rated].ravel(), self._linear.col],
        )
        diagonal = np.arange(count, self.powers.stop)
        self.hessian_pattern: tuple[Ints, Ints] = (
            np.r_[np.repeat(columns, 4, axis=0).ravel(), diagonal],
            np.r_[np.tile(columns, (4, 1)).ravel(), diagonal],
        )

    def first_point(self, margin: float) -> Floats:
        """The start, moved inside its bounds by a share `margin` of their range, or of 1."""
        start = self.start
        x = np.r_[start.angle, start.magnitude, start.power.real, start.power.imag]
        x = np.r_[x, np.full(len(self.piecewise), -np.inf)]
        push = margin * np.clip(self.high - self.low, 0, 1)
        x = np.clip(x, self.low + push, self.high - push)
        power, height = self.lines[:, :2].T.astype(int)
        np.maximum.at(x, height, self.lines[:, 2] * x[power] + self.lines[:, 3] + margin)
        return np.asarray(x)

    def point(self, x: Floats) -> OperatingPoint:
        angle, magnitude = x[: self.powers.start].reshape(2, -1)
        active, reactive = x[self.powers].reshape(2, -1)
        return OperatingPoint(magnitude * np.exp(1j * angle), active + 1j * reactive)

    def evaluate(self, x: Floats) -> Evaluation:
        network, rated, rate = self.network, self.rated, self.rate
        count, shunt = network.bus_count, network.buses.shunt.conj()
        magnitude = x[count : 2 * count]
        near_angle, far_angle, near, far = x[self._columns]
        rotated = self.cross * np.exp(1j * (near_angle - far_angle))
        flow = np.concatenate(branch_flows(network, self.point(x).voltage))
        turning = 1j * rotated * near * far
        slopes = np.array(
            [turning, -turning, 2 * self.square * near + rotated * far, rotated * near]
        )

        leaving, shunt_slope = shunt * magnitude**2, 2 * shunt * magnitude
        np.add.at(leaving, self.near, flow)
        equations = self._supply @ x + self._demand
        equations[: 2 * count] += np.concatenate([leaving.real, leaving.imag])
        entries = [slopes.real, slopes.imag, shunt_slope.real, shunt_slope.imag, self._supply.data]

        # A limit on current is one on power that grows with the magnitude.
        allowed = rate * near[rated] if network.limits_current else rate
        excess = (abs(flow[rated]) ** 2 - allowed**2) / (2 * rate)
        excess_slopes = (slopes[:, rated] * (flow[rated].conj() / rate)).real
        if network.limits_current:
            excess_slopes[2] -= allowed
        inequalities = np.concatenate([excess, self._linear @ x + self._offsets])

        gradient = np.zeros(len(x))
        gradient[self.powers] = polyval(x[self.powers], self._marginal, tensor=False)
        gradient[self.powers.stop :] = 1.0
        return Evaluation(
            x,
            gradient,
            equations,
            inequalities,
            _matrix(entries, self._equation_pattern, len(equations), len(x)),
            _matrix(
                [excess_slopes, self._linear.data],
                self._inequality_pattern,
                len(inequalities),
                len(x),
            ),
            flow,
            slopes,
            rotated,
        )

    def hessian(self, at: Evaluation, of_equations: Floats, of_inequalities: Floats) -> Floats:
        """The entries of the Lagrangian's Hessian, in the order of `hessian_pattern`."""
        prices, (near, far) = self.prices(of_equations), at.x[self._columns[2:]]
        pressure = np.zeros(len(near))
        pressure[self.rated] = of_inequalities[: len(self.rated)] / self.rate
        weight = np.conj(prices[self.near] + pressure * at.flow)
        mixed = weight * at.rotated
        angles, by_near, by_far = -mixed.real * near * far, -mixed.imag * far, -mixed.imag * near
        own = 2 * (weight * self.square).real
        if self.network.limits_current:
            own[self.rated] -= pressure[self.rated] * self.rate**2
        blocks = np.array(
            [
                [angles, -angles, by_near, by_far],
                [-angles, angles, -by_near, -by_far],
                [by_near, -by_near, own, mixed.real],
                [by_far, -by_far, mixed.real, np.zeros(len(near))],
            ]
        )
        for part in (at.slopes.real, at.slopes.imag):
            blocks += (pressure * part)[:, None] * part
        shunts = 2 * (prices * self.network.buses.shunt).real
        costs = polyval(at.x[self.powers], self._curvature, tensor=False)
        return np.concatenate([blocks.ravel(), shunts, costs])

    def prices(self, of_equations: Floats) -> Complexes:
        active, reactive = of_equations[: self.powers.start].reshape(2, -1)
        return np.asarray(active + 1j * reactive)

    def multipliers(self, x: Floats, of_equations: Floats, of_inequalities: Floats) -> Multipliers:
        """In the file's money. Those of the bounds are what the others leave of the gradient."""
        at, count = self.evaluate(x), self.network.bus_count
        duals = np.zeros(len(at.inequalities))
        duals[: self.general_count] = of_inequalities[: self.general_count]
        left = at.gradient + at.equation_jacobian.T @ of_equations
        left = -self.money * (left + at.inequality_jacobian.T @ duals)
        bounds = np.where(np.where(left > 0, self.high - x, x - self.low) < _BINDING, left, 0.0)
        bounds[abs(left) < _NOISE * self.money] = 0.0
        duals = np.where((at.inequalities > -_BINDING) & (duals > _NOISE), self.money * duals, 0.0)
        rate, angle = np.zeros(len(self.near)), np.zeros(len(self.near) // 2)
        rate[self.rated] = duals[: len(self.rated)]
        if self.network.limits_current:
            rate *= x[count + self.near] ** 2
        upper, lower = duals[len(self.rated) :][: 2 * len(self.angled)].reshape(2, -1)
        angle[self.angled] = upper - lower
        active, reactive = bounds[self.powers].reshape(2, -1)
        voltage = bounds[count : 2 * count]
        return Multipliers(voltage, active + 1j * reactive, rate.reshape(2, -1), angle)


def _marginal_price(network: Network, prices: Floats) -> float:
    """The price at which the merit order meets the load, or else the least that is not zero."""
    generators = network.generators
    order = np.argsort(prices[: len(generators.bus)])
    needed = network.buses.load.real.sum() - generators.pmin.clip(0).sum()
    supplied = np.cumsum((generators.pmax - generators.pmin.clip(0)).clip(0)[order])
    used = prices[order][: np.searchsorted(supplied, needed) + 1]
    return float(used.max(initial=min(prices[prices > 0], default=1.0)))


def _matrix(parts: list[Floats], pattern: tuple[Ints, Ints], *shape: int) -> sparse.coo_array:
    return sparse.coo_array((np.concatenate(parts, axis=None), pattern), shape=shape)
