"""The upper bound: a locally optimal operating point that passes our own feasibility check."""

import math
import time
from dataclasses import dataclass

from minsparse.grid.network import Complexes, Network, OperatingPoint
from minsparse.grid.power_flow import FEASIBILITY_TOLERANCE, cost, violation
from minsparse.local.ipopt import run_ipopt
from minsparse.local.polar_model import build_model, read_point, read_prices
from minsparse.local.start import starts

_OPTIONS = {
    "bound_relax_factor": 0,
    "tol": 1e-9,
    "constr_viol_tol": 1e-9,
    "max_iter": 500,
    "mu_strategy": "monotone",
    "mu_strategy_fallback": "no",  # another start is the better second try
}
# A small barrier keeps the solver near the caller's point.
_WARM_OPTIONS = _OPTIONS | {"mu_init": 1e-4, "bound_push": 1e-4, "bound_frac": 1e-4}


@dataclass(frozen=True)
class LocalSolution:
    point: OperatingPoint
    cost: float
    violation: float
    prices: Complexes | None  # by bus, up to a common factor; known if the solver converged


def solve_local(
    network: Network, start: OperatingPoint | None = None, time_limit: float | None = None
) -> LocalSolution | None:
    """The cheapest feasible point met, `start` included, or None if there was none.

    Starts are tried in turn until the solver converges or `time_limit` seconds have passed.
    """
    deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
    found = [] if start is None else [_if_feasible(network, start, None)]
    for attempt in starts(network, start):
        if time.monotonic() >= deadline:
            break
        model = build_model(network, attempt)
        converged = run_ipopt(model, _WARM_OPTIONS if attempt.warm else _OPTIONS, deadline)
        prices = read_prices(model) if converged else None
        found.append(_if_feasible(network, read_point(model), prices))
        if converged and found[-1]:
            break
    return min(filter(None, found), key=lambda solution: solution.cost, default=None)


def _if_feasible(
    network: Network, point: OperatingPoint, prices: Complexes | None
) -> LocalSolution | None:
    worst = violation(network, point)
    if worst <= FEASIBILITY_TOLERANCE:
        return LocalSolution(point, cost(network, point), worst, prices)
    return None
