"""The operating point that breaks a grid's limits least, from a local solver."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from minsparse.grid.network import Cost, Floats, Ints, OperatingPoint
from minsparse.local.deadline import Deadline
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

    The slacks follow its variables. After its inequalities come the limits on voltages and
    generators, which were bounds there, and then the slacks' signs. The Hessian leaves out the
    slight concavity of a rate's price, which only shortens the steps.
    """

    def __init__(self, limits: Limits, prices: Floats, start: Start) -> None:
        kind, network = limits.kind, limits.network
        on_branch, on_bus = np.isin(kind, ("rate", "angle")), np.isin(kind, ("vmin", "vmax"))
        opened = limits.widened(np.select([on_branch, on_bus], [0, VOLTAGE_ROOM], np.inf))
        free = (Cost(),) * len(network.generators.bus)
        generators = replace(opened.generators, active_cost=free, reactive_cost=free)
        super().__init__(replace(opened, generators=generators), start)
        self.money = 1e-3  # the solver then measures its gap against 1

        far = _FAR * (1 + np.abs(network.buses.load).sum())
        boxed = np.flatnonzero(~on_branch & (limits.sign * limits.bound < far))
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

    def _add_slacks(self, limits: Limits, boxed: Ints) -> None:
        buses, made, count = self.network.bus_count, len(self.costs) // 2, len(self._limits)
        first_column = {"v": buses, "p": 2 * buses, "q": 2 * buses + made}
        limited = [first_column[limits.kind[k][0]] + limits.position[k] for k in boxed]
        slacks = self._size + np.arange(count)
        first = len(super().evaluate(super().first_point(0)).inequalities)
        of_boxes, of_signs = np.split(first + np.arange(len(boxed) + count), [len(boxed)])
        self._rows = np.r_[np.arange(self.general_count), of_boxes]
        entries = np.r_[limits.sign[boxed], -np.ones(len(self._rows) + count)]
        places = np.r_[of_boxes, self._rows, of_signs], np.r_[limited, slacks[self._slack], slacks]
        shape = first + len(boxed) + count, self._size + count
        self._added = sparse.coo_array((entries, places), shape)
        self._bounds = np.r_[(limits.sign * limits.bound)[boxed], np.zeros(count)]
        self.fixed = np.r_[self.fixed, np.zeros(count, bool)]

    def first_point(self, margin: float) -> Floats:
        x = np.r_[super().first_point(margin), np.zeros(len(self._limits))]
        if self.start.warm:
            np.maximum.at(x, self._size + self._slack, self.evaluate(x).inequalities[self._rows])
        x[self._size :] += margin
        return np.asarray(x)

    def evaluate(self, x: Floats) -> Evaluation:
        at, added = super().evaluate(x[: self._size]), self._added
        limits = at.inequality_jacobian
        at.equation_jacobian.resize((len(at.equations), len(x)))
        places = np.r_[limits.row, added.row], np.r_[limits.col, added.col]
        return replace(
            at,
            x=x,
            gradient=np.r_[at.gradient, self._prices / np.sqrt(self._growth(x))],
            inequalities=np.r_[at.inequalities, -self._bounds] + added @ x,
            inequality_jacobian=sparse.coo_array(
                (np.r_[limits.data, added.data], places), added.shape
            ),
        )

    def pressures(self, of_inequalities: Floats) -> Floats:
        found = np.zeros(self._limit_count)
        found[self._limits] = np.bincount(self._slack, of_inequalities[self._rows]) / self._prices
        return found

    def _growth(self, x: Floats) -> Floats:
        """The square of each flow over its rate; 1 for the other limits."""
        return 1 + 2 * self._bend * x[self._size :].clip(0)
