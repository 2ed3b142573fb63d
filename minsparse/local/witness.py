"""Finds a witness that an exactly feasible point lies next to a given one. It is not trusted."""

from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from minsparse.existence.check import Witness, mixing_matrix
from minsparse.existence.constraints import Constraints, Evaluation, Refusal
from minsparse.existence.enclosure import ROUNDOFF, Array, Enclosure, two_sum
from minsparse.existence.polynomials import exact_rules, exact_value
from minsparse.existence.singular import upper_gram
from minsparse.grid.network import Network, OperatingPoint
from minsparse.grid.rules import Measure

_PROBE = 2.0**-100  # a reach that gives the derivatives, and leaves the bounds on rounding alone
_SINGULAR = 2.0**-24  # the least singular value that is claimed, with rows of length 1
_SLOPE_ERROR = 2.0**-46  # relative; the claim is raised to make room for it
_SPARE = 8  # the factor by which each of the checker's tests should pass
_SMALL_RADIUS = 1e-17  # a ball so small adds nothing to the cost
_MARGIN = 1000  # the slack that a push aims at, over what the smallest ball needs
_STIFF = 1e-5  # an impedance so small that the balances at its ends are nearly opposite
_NEAR = 1e-6  # a limit with more slack, for each unit of its slope, is left out of the step
_STEP = 1e-5  # over a limit's slack, the weight that resists its change
_GIVE = 1e-14  # the least that a limit yields, as those that bind may be dependent
_AT_KINK = 1e-4  # the share of its usual step that a power takes at a kink of its cost
_MOST_STEPS, _MOST_FACTORS, _MOST_REFINEMENTS = 24, 5, 8


def find_witness(network: Network, point: OperatingPoint) -> Witness:
    """Raises Refusal if none is found."""
    with np.errstate(all="ignore"):
        return _Search(network, point).run()


class _Search:
    """Newton steps on the equations that leave the nearby limits alone, or push them inside."""

    def __init__(self, network: Network, point: OperatingPoint) -> None:
        count = network.bus_count
        held = _held_powers(network, point).ravel()
        powers = np.where(np.isnan(held), np.append(point.power.real, point.power.imag), held)
        self.parents, sizes = _stiff_groups(network)
        self.units = np.append(np.ones(2 * count), np.isnan(held) * np.tile(sizes, 2))
        self.units[count + network.buses.references] = 0.0
        self.high = np.concatenate([point.voltage.real, point.voltage.imag, powers])
        self.high[count + network.buses.references] = 0.0
        self.low = np.zeros(len(self.high))
        self.weights = np.append(np.ones(2 * count), _kink_weights(network, powers))
        self.constraints = Constraints(network, held.reshape(2, -1))
        self.near = np.zeros(1, bool)  # the limits that a step heeds

    def run(self) -> Witness:
        found, before, factored = self._linearise(), np.inf, 1
        for _ in range(_MOST_STEPS):
            equations, limits = found.equations.sums, found.limits.sums
            residual = float(np.linalg.norm(self.mixing @ abs(equations.value)))
            floor = np.linalg.norm(self.mixing @ (equations.rest - ROUNDOFF * abs(equations.value)))
            if not np.isfinite(residual + floor):
                break
            radius = _power_of_two(_SPARE * (residual + floor) / self.singular)
            short = limits.value > -_SPARE * (radius * self.spans + limits.rest)
            converged = residual < 10 * floor
            if (converged or radius < _SMALL_RADIUS) and not short.any():
                return self._witness(radius)
            margin = _MARGIN * _SPARE**2 * floor / self.singular * self.spans
            overlooked = (limits.value > -margin) & ~self.near
            if overlooked.any() or (residual > before / 4 and not converged):
                if (factored := factored + 1) > _MOST_FACTORS:
                    break
                self._linearise()
            self._step(equations.value, limits.value, margin)
            found, before = self._evaluate(None), residual
        raise Refusal("no point strictly inside the limits was found")

    def _evaluate(self, reach: Array | None) -> Evaluation:
        return Evaluation(self.constraints, Enclosure.unknowns(self.high, self.low, reach))

    def _linearise(self) -> Evaluation:
        """Factor the normal equations of a least-norm step, with the nearby limits as springs."""
        found, size = self._evaluate(_PROBE * self.units), len(self.high)
        equations, limits = found.equations.sums, found.limits.sums
        self.spans = limits.span / _PROBE
        self.near = self.near | (-limits.value < _NEAR * self.spans)
        count = len(equations.value)
        self.parent = np.append(self.parents, np.full(count - len(self.parents), -1))
        jacobian = equations.slopes(size)
        if (self.parent >= 0).any():
            jacobian = mixing_matrix(np.ones(count), self.parent) @ jacobian
        self.matrix = sparse.vstack([jacobian, limits.slopes(size, self.near)], format="csr")
        rows = np.repeat(np.arange(self.matrix.shape[0]), np.diff(self.matrix.indptr))
        lengths = _power_of_two(np.bincount(rows, self.matrix.data**2, self.matrix.shape[0]) ** 0.5)
        self.matrix.data *= self.weights[self.matrix.indices] / lengths[rows]
        self.transposed = self.matrix.T
        self.scale, self.lengths = _PROBE / lengths[:count], lengths[count:] / _PROBE
        self.mixing = mixing_matrix(self.scale, self.parent)
        error = _SLOPE_ERROR * np.linalg.norm(self.mixing @ equations.span) / _PROBE
        self.singular = max(_SINGULAR, _power_of_two(2 * error))

        if (normal := upper_gram(self.matrix)) is None:
            raise Refusal("an equation, or a limit that binds, depends on no unknown")
        gram, diagonal = normal
        slack = -limits.value[self.near].clip(None, 0) / self.lengths
        gram.data[diagonal[count:]] += (slack / _STEP) ** 2 + _GIVE
        try:
            self.factors = qdldl.Solver(gram, upper=True)
        except RuntimeError:  # a pivot of exactly zero
            raise Refusal("the equations are not independent") from None
        return found

    def _step(self, equations: Array, limits: Array, margin: Array) -> None:
        """Solve the linear model. A limit that is short of its margin is reflected across it."""
        count, step = len(equations), np.zeros(len(self.high))
        excess = (limits + margin)[self.near] / self.lengths
        right = np.append(-(self.mixing @ equations), excess)
        enough = 1e-14 * abs(right[:count]).max()
        for _ in range(_MOST_REFINEMENTS):
            right[count:] = -2 * excess.clip(0)
            if not right[count:].any() and abs(right[:count]).max() <= enough:
                break
            change = self.transposed @ self.factors.solve(right)
            moved = self.matrix @ change
            step += change
            right[:count] -= moved[:count]
            excess += moved[count:]
        head, tail = two_sum(self.high, self.units * self.weights * step)
        self.high, self.low = two_sum(head, tail + self.low)

    def _witness(self, radius: float) -> Witness:
        order = self.factors.factors()[2]
        return {
            "high": self.high,
            "low": self.low,
            "reach": radius * self.units,
            "scale": self.scale / (radius * self.singular),
            "parent": self.parent.astype(np.int32),
            "order": order[order < len(self.scale)].astype(np.int32),
        }


def _stiff_groups(network: Network) -> tuple[Array, Array]:
    """Each balance's parent, and each generator's unit: the admittance that leaves its group."""
    count, branches = network.bus_count, network.branches
    ends, sizes = np.array([branches.source, branches.target]), 1 / abs(branches.impedance)
    heads = buses = np.arange(count)
    if (stiff := sizes > 1 / _STIFF).any():
        graph = sparse.csr_array((sizes[stiff], tuple(ends[:, stiff])), (count, count))
        groups = connected_components(graph, directed=False)[1]
        heads = np.unique(groups, return_index=True)[1][groups]
    leaving = np.bincount(heads[ends].ravel(), np.tile(sizes * ~stiff, 2), count)
    parents = np.where(heads == buses, -1, [heads, count + heads]).ravel()
    return parents, _power_of_two(leaving[heads[network.generators.bus]].clip(1.0))


def _held_powers(network: Network, point: OperatingPoint) -> Array:
    """By [p or q, generator]: those that are fixed, or that a rule leaves on a limit; or NaN."""
    made, powers = network.generators, np.array([point.power.real, point.power.imag])
    low, high = np.array([made.pmin, made.qmin]), np.array([made.pmax, made.qmax])
    held = np.where(low == high, low, np.nan)
    nearest = np.where(powers - low < high - powers, low, high)
    at_limit = abs(nearest - powers) < _NEAR
    for rule in exact_rules(network):
        loose = {f for term in rule.terms if term.coefficient for f in term.factors}
        loose = {f for f in loose if f[0] > Measure.QG or np.isnan(held[f])}
        if len(loose) == 1:
            if (last := loose.pop())[0] <= Measure.QG and at_limit[last]:
                held[last] = nearest[last]
                if exact_value(rule, held) != 0:
                    held[last] = np.nan
    return held


def _kink_weights(network: Network, powers: Array) -> Array:
    """A move along the optimum's face is free to first order, but a move off a kink is not."""
    costs = network.costs
    below, at, above = (costs(powers + step) for step in (-_NEAR, 0.0, _NEAR))
    kinked = below + above - 2 * at > 1e-3 * abs(above - below) + 1e-14 * abs(at)
    return np.where(kinked & np.isin(np.arange(len(powers)), costs.owner), _AT_KINK, 1.0)


def _power_of_two(values: Any) -> Any:
    """The next above each value."""
    return np.ldexp(1.0, np.frexp(values)[1])
