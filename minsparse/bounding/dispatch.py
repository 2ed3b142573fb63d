"""The price of economic dispatch, for the bound that ignores the network."""

import math

import numpy as np

from minsparse.model.limits import least_demand
from minsparse.model.region import Region

PIECES = 24


def clearing_price(region: Region) -> float:
    """Roughly, by the merit order of pieces of each generator's range."""
    ranges, demand = region.ranges[::2], float(least_demand(region.network).sum())
    points = np.linspace(ranges[:, 0], ranges[:, 1], PIECES + 1, axis=1)
    costs = region.network.generators.active_cost
    values = [[cost(x) for x in own] for cost, own in zip(costs, points.tolist(), strict=True)]
    widths = np.diff(points).ravel()
    slopes = np.diff(values).ravel() / np.where(widths > 0, widths, np.inf)
    order = np.argsort(slopes, kind="stable")
    marginal = np.searchsorted(np.cumsum(widths[order]), demand - ranges[:, 0].sum())
    price = float(slopes[order[min(marginal, len(order) - 1)]])
    return price if 0 < price < math.inf and demand > ranges[:, 0].sum() else 0.0
