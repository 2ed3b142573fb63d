"""The upper bound: a locally optimal operating point that passes our own feasibility check."""

import logging
import subprocess
import time
from dataclasses import dataclass

import numpy as np

from minsparse.grid.ipopt import run_ipopt
from minsparse.grid.network import Network, OperatingPoint
from minsparse.grid.polar_model import build_model, read_point
from minsparse.grid.power_flow import FEASIBILITY_TOLERANCE, cost, violation

_log = logging.getLogger(__name__)
_OPTIONS = {"bound_relax_factor": 0, "tol": 1e-9, "constr_viol_tol": 1e-9, "max_iter": 500}


@dataclass(frozen=True)
class LocalSolution:
    point: OperatingPoint
    cost: float
    violation: float


def solve_local(
    network: Network, start: OperatingPoint | None = None, time_limit: float | None = None
) -> LocalSolution | None:
    """A feasible point of low cost, or None if none was found within `time_limit` seconds."""
    deadline = None if time_limit is None else time.monotonic() + time_limit
    n = network.bus_count
    if start is None:
        model = build_model(network, np.ones(n), np.zeros(n), np.zeros(len(network.generators.bus)))
    else:
        model = build_model(network, abs(start.voltage), np.angle(start.voltage), start.power)
    try:
        run_ipopt(model, _OPTIONS, deadline)
    except (OSError, ValueError, subprocess.TimeoutExpired) as error:
        _log.info("The local solver failed: %s", error)
    point = read_point(model)
    worst = violation(network, point)
    return (
        LocalSolution(point, cost(network, point), worst)
        if worst <= FEASIBILITY_TOLERANCE
        else None
    )
