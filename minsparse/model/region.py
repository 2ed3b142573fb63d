"""The operating points that one proof covers, and the bounds that hold at all of them."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.errors import InputError
from minsparse.grid.network import Cost, Floats, Network
from minsparse.model.cost_bounds import least_cost, rounded_down
from minsparse.model.drops import angle_swings, carried_power, drop_limits
from minsparse.model.limits import least_demand
from minsparse.model.load_scale import tied_ranges
from minsparse.model.outputs import ROUNDING, Outputs, Stage
from minsparse.model.own_terms import OwnTerms
from minsparse.model.windows import ANGLE, FLOW, OUTPUT, Window

FARTHEST_ANGLE = 100.0  # radians; past it, the middle of an arc could round by more than we allow
PI_TAIL = 1.2246e-16  # a little less than what the double lacks of pi


@dataclass(frozen=True, eq=False)
class Region:
    """The feasible points within the `narrowed` ranges and the `window`, up to the `cutoff`."""

    outputs: Outputs
    cutoff: float
    stages: tuple[Stage, ...]
    narrowed: Floats
    window: Window = ()

    @staticmethod
    def of(outputs: Outputs, cutoff: float, stages: tuple[Stage, ...]) -> "Region":
        """It holds a cheapest point, if one costs at most `cutoff`."""
        return Region(outputs, cutoff, stages, outputs.after(stages, cutoff))

    def within(self, window: Window) -> "Region":
        return replace(self, window=self.window + window)

    @property
    def network(self) -> Network:
        return self.outputs.network

    @cached_property
    def ranges(self) -> Floats:
        """Of the outputs."""
        ranges = self._cut(self.narrowed, OUTPUT)
        if not (ranges[:, 0] <= ranges[:, 1]).all():
            raise InputError("a split lies outside the range that it divides")
        rates = self.network.scale_rates
        return ranges if rates is None else tied_ranges(rates, ranges)

    @cached_property
    def drops(self) -> Floats:
        return drop_limits(self.network, self.ranges)

    @cached_property
    def carried(self) -> Floats:
        """A bound on the apparent power at either end of each branch."""
        return carried_power(self.network, self.drops)

    @cached_property
    def active_flows(self) -> Floats:
        """The range of the active power that enters each branch at its source."""
        return self._cut(np.column_stack([-self.carried, self.carried]), FLOW)

    @cached_property
    def arcs(self) -> Floats:
        """The ends of the arc that each branch's angle lies on; infinite if it is free."""
        arcs = np.column_stack(self.network.branches.arcs)
        arcs[~(abs(arcs).max(axis=1) < FARTHEST_ANGLE)] = -np.inf, np.inf
        limited = np.isfinite(arcs[:, 0])
        arcs = self._cut(self._reachable(arcs), ANGLE)
        if not (np.isfinite(arcs).any(axis=1) == limited).all() or (np.diff(arcs) < 0).any():
            raise InputError("a split lies outside the arc that it divides")
        return arcs

    @cached_property
    def is_convex(self) -> Array:
        """Whether each arc is at most half a turn, though its width may round down to pi."""
        low, high = self.arcs.T
        with np.errstate(invalid="ignore"):
            width = high - low
            kept = width - high
            lost = (high - (width - kept)) - (low + kept)  # Knuth's two-sum
        return np.asarray((width < np.pi) | ((width == np.pi) & (lost <= PI_TAIL)))

    @cached_property
    def measure_ranges(self) -> Floats:
        """Of the outputs, the flows and the squared voltages, as `OwnTerms` numbers them."""
        buses, flows = self.network.buses, self.carried.repeat(4)[:, None] * [-1, 1]
        squares = np.column_stack([buses.vmin.clip(0), buses.vmax]) ** 2
        return np.concatenate([self.ranges, flows, squares])

    @cached_property
    def objective(self) -> OwnTerms:
        return OwnTerms.of(self.network, self.network.objective)

    @cached_property
    def rule_terms(self) -> OwnTerms:
        return OwnTerms.of_rules(self.network)

    @cached_property
    def least_cost(self) -> float:
        """With each generator at its cheapest."""
        return self.dispatch_bound(0.0)

    def dispatch_bound(self, price: float) -> float:
        """The dual of economic dispatch without losses, which holds at any price from 0 up."""
        terms = [self.outputs.least_costs(np.arange(len(self.outputs)), self.ranges, price)]
        if price:
            worths = price * least_demand(self.network)
            terms.append(worths - ROUNDING * abs(worths))
        if self.network.objective:
            terms.append(self.objective.ranges(self.measure_ranges)[:, 0])
        floors = np.concatenate(terms)
        if not (abs(floors) < 1e290).all():
            return -math.inf
        total = math.fsum(floors.tolist())
        return math.nextafter(total, -math.inf) if total else 0.0

    def injected_ranges(self, buses: Array, slack: float = 1e-15) -> Floats:
        """Of the active and then the reactive power that each bus's generators and load inject."""
        balances, count = self.outputs.balances, 2 * self.network.bus_count
        load = np.column_stack([self.network.buses.load.real, self.network.buses.load.imag]).ravel()
        found, terms = [], np.bincount(balances, minlength=count)
        for ends, sign in zip(self.ranges.T, (-1, 1), strict=True):
            doubt = slack * terms * (np.bincount(balances, abs(ends), count) + abs(load))
            found.append(np.bincount(balances, ends, count) - load + sign * doubt)
        return np.column_stack(found).reshape(-1, 4)[buses].reshape(-1, 2)

    def piecewise_ranges(self, outputs: Array) -> Floats:
        """The values that the largest line of some outputs' costs can take."""
        found, most = [], self.outputs.affordable(self.ranges, self.cutoff).tolist()
        for output, (low, high) in zip(
            outputs.tolist(), self.ranges[outputs].tolist(), strict=True
        ):
            cost = self.outputs.costs[output]
            lines = Cost(lines=cost.lines)
            least = least_cost(lines, low, high)
            top = max(least_cost(lines, low, low), least_cost(lines, high, high))
            if most[output] < math.inf:
                left = Fraction(most[output]) - least_cost(Cost(cost.coefficients), low, high)
                top = min(top, max(left, least))
            found.append((rounded_down(least), -rounded_down(-top)))
        return np.array(found).reshape(-1, 2)

    def _cut(self, ranges: Floats, kind: str) -> Floats:
        ranges = ranges.copy()
        for (own, element, at), upper in self.window:
            if own == kind:
                if element >= len(ranges):
                    raise InputError(f"the certificate splits an unknown {kind}")
                end = 0 if upper else 1
                ranges[element, end] = (max if upper else min)(ranges[element, end], at)
        return ranges

    def _reachable(self, arcs: Floats) -> Floats:
        """An arc over half a turn is not convex, so it loses the ends that no drop can reach."""
        branches, widths = self.network.branches, np.diff(arcs)[:, 0]
        usual = (branches.ratio > 0) & (abs(branches.shift) < FARTHEST_ANGLE)
        wide = np.flatnonzero((widths > np.pi) & (widths < np.inf) & usual)
        if len(wide):
            swing = angle_swings(self.network, self.drops)[wide, None] + 1e-9
            # How far each end lies outwards of the shift, within half a turn.
            apart = ((arcs[wide] - branches.shift[wide, None]) * [-1, 1] + np.pi) % (
                2 * np.pi
            ) - np.pi
            unreached = np.where(abs(apart) > swing, (apart - swing) % (2 * np.pi), 0.0)
            ends = arcs[wide] - unreached * [-1, 1]
            arcs[wide] = np.where(ends[:, :1] <= ends[:, 1:], ends, arcs[wide])
        return arcs
