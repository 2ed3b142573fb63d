"""The operating point that breaks a grid's limits least, from a local solver."""

from dataclasses import dataclass, replace

import numpy as np

from minsparse.grid.network import Cost, Floats, Ints, OperatingPoint
from minsparse.local.deadline import Deadline
from minsparse.local.entries import Entries
from minsparse.local.interior import run_interior
from minsparse.local.problem import Evaluation, Problem
from minsparse.local.start import Start, starts
from minsparse.report.limits import Limits

NOISE = 1e-7  # per unit or radians; a smaller excess is the solver's tolerance
VOLTAGE_ROOM = 0.7  # per unit, past either limit. At zero voltage the polar model is singular
_FAR = 100  # times all the load: a limit that only stands for none


@dataclass(frozen=True)
class Compromise:
    """A point that obeys the physics, with an entry for each limit."""

    point: OperatingPoint
    excess: Floats
    pressure: Floats  # its multiplier over its price: 1 if it is broken, 0 if it plays no part


def least_excess(
    limits: Limits, prices: Floats, hint: OperatingPoint | None, deadline: Deadline
) -> Compromise | None:
    """Minimise the sum of each limit's price times its excess. None if no start converges."""
    for start in starts(limits.network, hint):
        if deadline.passed:
            break
        problem = _Elastic(limits, prices, start)
        outcome = run_interior(problem, deadline)
        if outcome.of_inequalities is not None:
            point = problem.point(outcome.x)
            excess = limits.excess(point)
            pressure = limits.net(problem.pressures(outcome.of_inequalities)).clip(0, 1)
            broken = excess > NOISE
            return Compromise(point, np.where(broken, excess, 0), np.where(broken, 1, pressure))
    return None


class _Elastic(Problem):
    """The local solver's problem without costs, and with a priced slack in each limit.

    The slacks follow its variables. After its inequalities come the limits that were bounds
    there, and then the slacks' signs. The Hessian leaves out the slight concavity of a rate's
    price, which only shortens the steps.
    """

    def __init__(self, limits: Limits, prices: Floats, start: Start) -> None:
        kind, network = limits.kind, limits.network
        on_branch, on_bus = np.isin(kind, ("rate", "angle")), np.isin(kind, ("vmin", "vmax"))
        of_generator = np.isin(kind, ("pmin", "pmax", "qmin", "qmax"))
        opened = limits.widened(np.select([of_generator, on_bus], [np.inf, VOLTAGE_ROOM], 0.0))
        free = (Cost(),) * len(network.generators.bus)
        generators = replace(opened.generators, active_cost=free, reactive_cost=free)
        super().__init__(replace(opened, generators=generators, objective=()), start)
        self.money = 1e-3  # the solver then measures its gap against 1

        far = _FAR * (1 + np.abs(network.buses.load).sum())
        reach = np.where(of_generator | on_bus, far, np.inf)
        boxed = np.flatnonzero(~on_branch & (limits.sign * limits.bound < reach))
        rates = np.tile(np.flatnonzero(kind == "rate"), 2)[self.rated]
        lows, highs = np.flatnonzero(kind == "angle").reshape(2, -1)[:, self.angled]
        # The limit of each slack, and the slack of each row that has one.
        self._limits, self._slack = np.unique(np.r_[rates, highs, lows, boxed], return_inverse=True)
        self._prices, self._limit_count = prices[self._limits], len(prices)
        # A rate's row is (flow^2 - rate^2) / (2 rate), so its slack is not the excess itself.
        self._bend = np.zeros(len(self._limits))
        self._bend[self._slack[: len(rates)]] = 1 / self.rate
        self._size = len(self.low)
        self._add_slacks(limits, boxed)

    def _bounds(self) -> tuple[Floats, Floats]:
        low, high = super()._bounds()
        for opened in (self.held, self.levels):
            low[opened], high[opened] = -np.inf, np.inf
        return low, high

    def _add_slacks(self, limits: Limits, boxed: Ints) -> None:
        buses, count, columns = self.network.bus_count, len(self._limits), np.arange(self._size)
        active, reactive = columns[self.powers].reshape(2, -1)
        none, levels = np.full(len(self.near) // 2, -1), columns[self.levels]
        voltages = columns[buses : 2 * buses]
        limited = limits.spread(voltages, active, reactive, none, none, self.held, levels)[boxed]
        # A level is measured from its rule's limit, and an angle may be whole turns from its own.
        bound = limits.bound[boxed]
        bound[limited >= self.levels.start] = 0.0
        bound[limited < buses] = super()._bounds()[0][limited[limited < buses]]
        slacks = self._size + np.arange(count)
        first = len(super().evaluate(super().first_point(0)).inequalities)
        of_boxes, of_signs = np.split(first + np.arange(len(boxed) + count), [len(boxed)])
        self._rows = np.r_[np.arange(self.general_count), of_boxes]
        self._added = Entries.joined(
            (first + len(boxed) + count, self._size + count),
            (of_boxes, limited, limits.sign[boxed].astype(float)),
            (self._rows, slacks[self._slack], -1.0),
            (of_signs, slacks, -1.0),
        )
        self._reaches = np.r_[limits.sign[boxed] * bound, np.zeros(count)]
        self.fixed = np.r_[self.fixed, np.zeros(count, bool)]

    def first_point(self, margin: float) -> Floats:
        x = np.r_[super().first_point(margin), np.zeros(len(self._limits))]
        if self.start.warm:
            np.maximum.at(x, self._size + self._slack, self.evaluate(x).inequalities[self._rows])
        x[self._size :] += margin
        return np.asarray(x)

    def evaluate(self, x: Floats) -> Evaluation:
        at, added = super().evaluate(x[: self._size]), self._added
        blocks = ((own.row, own.col, own.data) for own in (at.inequality_jacobian, added))
        return replace(
            at,
            x=x,
            gradient=np.r_[at.gradient, self._prices / np.sqrt(self._growth(x))],
            inequalities=np.r_[at.inequalities, -self._reaches] + added @ x,
            equation_jacobian=replace(at.equation_jacobian, shape=(len(at.equations), len(x))),
            inequality_jacobian=Entries.joined(added.shape, *blocks),
        )

    def pressures(self, of_inequalities: Floats) -> Floats:
        found = np.zeros(self._limit_count)
        found[self._limits] = np.bincount(self._slack, of_inequalities[self._rows]) / self._prices
        return found

    def _growth(self, x: Floats) -> Floats:
        """The square of each flow over its rate; 1 for the other limits."""
        return 1 + 2 * self._bend * x[self._size :].clip(0)
