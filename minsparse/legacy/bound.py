"""What a certificate of format 1 or 2 proves about a grid's cost."""

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from minsparse.errors import InputError
from minsparse.grid.network import Floats, Network
from minsparse.legacy import ranges
from minsparse.legacy.arrays import Stored
from minsparse.legacy.polynomials import Polynomials
from minsparse.model.cost_bounds import least_cost, rounded_down
from minsparse.model.settings import Model
from minsparse.proof.check import cost_ceiling, proven_bound

MOST_SPLITS = 1000
FLOW = 2  # after a generator's two sides: the active power that enters a branch at its source
PIECES = 24  # of each generator's range, in the merit order

Part = tuple[Floats, dict[int, list[float]]]  # generators' limits, and the ranges of split flows


def as_then_modelled(network: Network) -> Network:
    """Without the constraints that these formats lack. Its lower bounds hold with them too."""
    return replace(network, power_factors=(), capabilities=(), held_angles=())


def lower_bound(
    network: Network,
    model: Model,
    stored: Stored,
    revision: int,
    cutoff: float = math.inf,
    splits: list[Any] | None = None,
) -> tuple[float, bool]:
    """A number that no feasible cost is below, or inf; and whether an angle limit was mended."""
    if revision == 1:
        whole = ranges.generator_limits(network)
    else:
        whole = ranges.narrowed_limits(network, cutoff, 1 if model.sparsity == "auto" else 10)
    bounds, mended, starts = [cutoff], False, [0, 0, 0, 0]
    for (limits, flows), counts in (
        _parts(network, whole, splits) if splits else [((whole, {}), [])]
    ):
        spans = [slice(start, start + count) for start, count in zip(starts, counts, strict=False)]
        starts = [span.stop for span in spans]
        written = Polynomials(network, model, revision, cutoff, limits, flows)
        bounds.append(_proved(written, limits, stored, spans))
        mended |= written.mended
    return min(bounds), mended


def _proved(written: Polynomials, limits: Floats, stored: Stored, spans: list[slice]) -> float:
    problem = written.build()
    own = stored.part(problem, spans)
    bound = (
        proven_bound(problem, own) if own.set_count else _dispatch_bound(written.network, limits)
    )
    if bound > cost_ceiling(problem):
        return math.inf
    return max(bound, rounded_down(written.least_cost))


def _parts(network: Network, whole: Floats, splits: list[Any]) -> Iterator[tuple[Part, list[int]]]:
    """Raises InputError in the end, unless the parts cover everything."""
    if len(splits) > 2 * MOST_SPLITS + 1:
        raise InputError("the splits are too many")
    largest = ranges.carried_power(network, ranges.drop_limits(network, whole)).tolist()
    waiting: list[Part] = [(whole, {})]
    for item in splits:
        kinds = [type(x) for x in item] if isinstance(item, list) else []
        is_split = kinds == [int, int, float] and min(item[:2]) >= 0 and item[1] <= FLOW
        if not is_split and not (kinds == [int] * 4 and min(item) >= 0):
            raise InputError(f"{item!r:.60} is neither a split nor a part")
        if not waiting:
            raise InputError("the splits have more parts than they make")
        if is_split:
            part = waiting.pop()
            waiting += [_half(part, largest, end, *item) for end in range(2)]
        else:
            yield waiting.pop(), item
    if waiting:
        raise InputError("a part that the splits make has no proof")


def _half(part: Part, largest: list[float], end: int, element: int, side: int, at: float) -> Part:
    """With the lower (0) or upper (1) end of one range moved to `at`."""
    limits, flows = part[0].copy(), {branch: list(own) for branch, own in part[1].items()}
    own: Any = None
    if side == FLOW and element < len(largest):
        own = flows.setdefault(element, [-largest[element], largest[element]])
    elif side != FLOW and element < len(limits):
        own = limits[element, side]
    if own is None or not own[0] < at < own[1]:
        raise InputError("a split lies outside the range that it divides")
    own[end] = at
    return limits, flows


def _dispatch_bound(network: Network, limits: Floats) -> float:
    """The dual of economic dispatch with no losses, which holds at any price from 0 up."""
    demand = math.nextafter(math.fsum(ranges.least_demand(network)), -math.inf)
    costs, (lows, highs) = network.generators.active_cost, limits[:, 0].T
    points = np.linspace(lows, highs, PIECES + 1, axis=1)
    values = [[cost(x) for x in own] for cost, own in zip(costs, points.tolist(), strict=True)]
    widths = np.diff(points).ravel()
    slopes = np.diff(values).ravel() / np.where(widths > 0, widths, np.inf)
    order = np.argsort(slopes, kind="stable")
    marginal = np.searchsorted(np.cumsum(widths[order]), demand - lows.sum())
    slope = float(slopes[order[min(marginal, len(order) - 1)]])
    price = Fraction(slope if 0 < slope < math.inf and demand > lows.sum() else 0)
    total = price * Fraction(demand)
    for cost, low, high in zip(costs, lows.tolist(), highs.tolist(), strict=True):
        total += least_cost(cost, low, high, price)
    return rounded_down(
        total + sum(c for _, side, _, c in ranges.least_costs(network, limits) if side)
    )
