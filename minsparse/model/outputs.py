"""The generators' outputs: their costs, and the rules by which their ranges may be narrowed.

The checker needs finite ranges. A limit of 1e9 that stands for none, or an idle unit priced a
million times the rest, would also put the numbers that matter below a solver's accuracy. Each rule
keeps some cheapest operating point, if one costs at most the cutoff.
"""

import math
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.lists import Lists
from minsparse.errors import InputError
from minsparse.grid.network import Floats, Network
from minsparse.grid.rules import Measure
from minsparse.model.cost_bounds import least_cost, rounded_down
from minsparse.model.limits import SAFETY, bus_exchange, least_demand

ROUNDING = 1e-14  # relative; above that of a few operations


class Stage(NamedTuple):
    """New values for some limits, each numbered 2 * output, plus 1 for the upper one."""

    limits: Array
    values: Floats


class Outputs:
    """Ranges are arrays with a row of the lower and the upper limit for each output."""

    def __init__(self, network: Network) -> None:
        self.network, generators = network, network.generators
        limits = [generators.pmin, generators.pmax, generators.qmin, generators.qmax]
        self.written = np.column_stack(limits).reshape(-1, 2)
        self.balances = (2 * generators.bus[:, None] + [0, 1]).ravel()  # 2 * bus + side
        pairs = zip(generators.active_cost, generators.reactive_cost, strict=True)
        self.costs = [cost for pair in pairs for cost in pair]
        self.degrees = np.array([len(cost.coefficients) - 1 for cost in self.costs], np.int64)
        self.piecewise = np.array([bool(cost.lines) for cost in self.costs], bool)
        self.coefficients = np.zeros((len(self.costs), max(self.degrees.max(initial=0) + 1, 3)))
        given = np.arange(self.coefficients.shape[1]) <= self.degrees[:, None]
        self.coefficients[given] = [c for cost in self.costs for c in cost.coefficients]

    def __len__(self) -> int:
        return len(self.costs)

    @cached_property
    def tied(self) -> Array:
        """Whether an output is in some constraint or cost besides its own, and its balance."""
        network, tied = self.network, np.zeros((len(self) // 2, 2), bool)
        tied[[end for line in network.dc_lines for end in (line.source, line.target)], 0] = True
        tied[[own.generator for own in network.power_factors]] = True
        tied[[own.generator for own in network.capabilities]] = True
        for terms in (network.objective, *(rule.terms for rule in network.rules)):
            for measure, generator in (factor for term in terms for factor in term.factors):
                if measure in (Measure.PG, Measure.QG):
                    tied[generator, int(measure == Measure.QG)] = True
        return tied.ravel()

    def least_costs(self, which: Array, ranges: Floats, price: float = 0.0) -> Floats:
        """For some outputs on finite ranges, floors on the cost, less active power's worth."""
        c0, c1, c2 = self.coefficients[which, :3].T
        prices = np.where(which % 2, 0.0, price)
        with np.errstate(all="ignore"):
            vertex = np.where(c2 > 0, (prices - c1) / (2 * c2), 0).clip(*ranges.T)
            x = np.array([*ranges.T, vertex])
            sizes = abs(c0) + abs(x) * (abs(c1) + abs(prices) + abs(x * c2))
            least = (c0 + x * (c1 - prices + x * c2) - ROUNDING * sizes).min(axis=0)
        for k in np.flatnonzero(self.piecewise[which] | (self.degrees[which] > 2)).tolist():
            low, high = ranges[k].tolist()
            exact = least_cost(self.costs[which[k]], low, high, Fraction(prices[k]))
            least[k] = rounded_down(exact)
        return np.where(least < np.inf, least, -np.inf)

    def affordable(self, ranges: Floats, cutoff: float) -> Floats:
        """The most that each output can cost under the cutoff, with all others at their least."""
        if cutoff == math.inf or self.network.objective or not np.isfinite(ranges).all():
            return np.full(len(self), np.inf)
        least = self.least_costs(np.arange(len(self)), ranges)
        if not (size := abs(cutoff) + abs(least).sum()) < 1e300:
            return np.full(len(self), np.inf)
        return np.asarray(cutoff - math.fsum(least.tolist()) + least + ROUNDING * size)

    def implied(self, ranges: Floats, slack: float = SAFETY - 1) -> Floats:
        """The ranges that the balances leave, each loosened by `slack` of the numbers in it."""
        found = self._within_exchange(ranges, slack)
        most, demand = ranges[::2, 1], self._demand
        if np.isfinite(most).all():  # losses are not negative
            spare = math.fsum([*most.tolist(), -demand[0]]) + slack * (abs(most).sum() + demand[1])
            found[::2, 0] = np.maximum(found[::2, 0], most - spare)
        for line in self.network.dc_lines:  # each terminal's power follows from the other's
            ends, loss = [2 * line.source, 2 * line.target], abs(line.fixed_loss)
            if kept := abs(1 - line.loss_rate):
                sent, received = abs(ranges[ends]).max(axis=1)
                reach = (1 + slack) * np.array([(received + loss) / kept, kept * sent + loss])
                found[ends] = found[ends].clip(-reach[:, None], reach[:, None])
        return found

    def allows(self, ranges: Floats, stage: Stage, cutoff: float) -> Array:
        """Whether some rule justifies each new limit, given the ranges before the stage."""
        outputs, upper = np.divmod(stage.limits, 2)
        old, outwards = ranges.ravel()[stage.limits], 2 * upper - 1
        implied = self.implied(ranges).ravel()[stage.limits]
        allowed = outwards * stage.values >= np.fmin(outwards * old, outwards * implied)
        if not allowed.all() and np.isfinite(most := self.affordable(ranges, cutoff)).all():
            cut_off = np.sort(np.column_stack([old, stage.values]), axis=1)
            allowed |= self.least_costs(outputs, cut_off) > most[outputs]
        return np.asarray(allowed)

    def after(self, stages: tuple[Stage, ...], cutoff: float) -> Floats:
        """The ranges after the stages. Raises InputError unless they are justified, and finite."""
        ranges = self.written.copy()
        for stage in stages:
            if stage.limits.max(initial=-1) >= ranges.size:
                raise InputError("the certificate narrows the range of an unknown output")
            if not self.allows(ranges, stage, cutoff).all():
                raise InputError("the certificate narrows a range further than any rule allows")
            ranges.ravel()[stage.limits] = stage.values
            if not (ranges[:, 0] <= ranges[:, 1]).all():
                raise InputError("the certificate narrows a range to nothing")
        if not np.isfinite(ranges).all():
            raise InputError("the certificate leaves an output without a finite range")
        return ranges

    @cached_property
    def _demand(self) -> tuple[float, float]:
        terms = least_demand(self.network)
        return math.fsum(terms.tolist()), float(abs(terms).sum())

    @cached_property
    def _neighbours(self) -> tuple[Lists, Array, Floats]:
        """Each output's fellows in its balance, whether it can trade with each, and their bound."""
        count = 2 * self.network.bus_count
        fellows = Lists.grouped(self.balances, np.arange(len(self)), count).select(self.balances)
        free = (self.degrees <= 1) & ~self.piecewise & ~self.tied
        own, other, prices = fellows.owners, fellows.items, self.coefficients[:, 1]
        trades = (own == other) | (free[own] & free[other] & (prices[own] == prices[other]))
        return fellows, trades, bus_exchange(self.network)[self.balances // 2]

    def _within_exchange(self, ranges: Floats, slack: float) -> Floats:
        """A bus's generators sum to at most its exchange, either way.

        Those with one linear cost can pass power to each other for nothing, so they need never
        move in opposite ways from their outputs nearest zero.
        """
        (fellows, trades, exchange), found = self._neighbours, np.empty_like(ranges)
        nearest = np.clip(0.0, *ranges.T)
        for end, sign in enumerate((-1, 1)):
            others = np.where(trades, nearest[fellows.items], ranges[fellows.items, 1 - end])
            room = np.maximum(exchange - sign * fellows.sums(others), 0)
            found[:, end] = nearest + sign * (room + slack * (exchange + fellows.sums(abs(others))))
        return found
