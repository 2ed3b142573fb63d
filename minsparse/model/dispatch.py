"""Bounds on the cost that ignore the network, and so need no certificate."""

import math
from fractions import Fraction

import numpy as np

from minsparse.grid.network import Floats, Network
from minsparse.model.cost_bounds import least_cost, rounded_down
from minsparse.model.ranges import least_costs, least_demand

PIECES = 24


def least_total_cost(network: Network, limits: Floats) -> float:
    """The sum of each generator's least cost."""
    return rounded_down(sum((least for *_, least in least_costs(network, limits)), Fraction(0)))


def dispatch_bound(network: Network, limits: Floats) -> float:
    """The dual of economic dispatch with no losses, which holds at any price from 0 up."""
    terms = least_demand(network)
    demand = Fraction(math.nextafter(math.fsum(terms), -math.inf))
    price = Fraction(_clearing_price(network, limits[:, 0], float(demand)))
    active = zip(network.generators.active_cost, limits[:, 0].tolist(), strict=True)
    total = sum(
        (least_cost(cost, low, high, price) for cost, (low, high) in active), price * demand
    )
    reactive = (least for _, side, _, least in least_costs(network, limits) if side == 1)
    return rounded_down(total + sum(reactive, Fraction(0)))


def _clearing_price(network: Network, ranges: Floats, demand: float) -> float:
    """Roughly, by the merit order of pieces of each generator's range."""
    points = np.linspace(ranges[:, 0], ranges[:, 1], PIECES + 1, axis=1)
    costs = network.generators.active_cost
    values = np.array(
        [[cost(x) for x in own] for cost, own in zip(costs, points.tolist(), strict=True)]
    )
    widths = np.diff(points).ravel()
    slopes = np.diff(values).ravel() / np.where(widths > 0, widths, np.inf)
    order = np.argsort(slopes, kind="stable")
    marginal = np.searchsorted(np.cumsum(widths[order]), demand - ranges[:, 0].sum())
    price = float(slopes[order[min(marginal, len(order) - 1)]])
    return price if 0 < price < math.inf and demand > ranges[:, 0].sum() else 0.0
