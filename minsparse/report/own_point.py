"""The user's own operating point, judged against the grid and the certified bound."""

import math
from typing import Any

import numpy as np

from minsparse.cases import Case
from minsparse.grid.network import Network, OperatingPoint
from minsparse.grid.power_flow import cost, gap_floor, mismatch, violation
from minsparse.proof.gap import gap_percent
from minsparse.report.limits import Limits

# Per unit or radians, and Ipopt's default. MATPOWER stops near 5e-6, and a saved case has only
# nine digits of a voltage, which a small impedance magnifies.
TOLERANCE = 1e-4
# Solvers stop relative to their largest variable, which is large on pandapower's base of 1 MVA.
RELATIVE_TOLERANCE = 1e-5


def judged(case: Case, network: Network, point: OperatingPoint, lower: float) -> dict[str, Any]:
    """`lower` is infinite for an infeasible grid, where no point counts as feasible."""
    paid, broken = cost(network, point), violation(network, point)
    largest = min(np.abs(point.power).max(), np.abs(network.buses.load).sum())
    tolerance = max(TOLERANCE, RELATIVE_TOLERANCE * float(largest))
    feasible = broken <= tolerance and lower < math.inf
    return {
        "cost": paid,
        "feasible": feasible,
        "violation": broken,
        "tolerance": tolerance,
        "worst": _worst(case, network, point) if broken else None,
        "gap_percent": gap_percent(lower, paid, gap_floor(network, point)) if feasible else None,
    }


def _worst(case: Case, network: Network, point: OperatingPoint) -> str:
    limits, base, numbers = Limits(network), network.base_mva, network.buses.number
    excess, surplus = limits.excess(point), mismatch(network, point)
    k = int(np.argmax(excess))
    broken = limits.described(k, case) | {"by": excess[k] * limits.scale(k)}
    found = [(excess[k], "{name}, passed by {by:.3g} {unit}".format(**broken))]
    for side, unit, errors in (("active", "MW", surplus.real), ("reactive", "MVAr", surplus.imag)):
        bus = int(np.argmax(abs(errors)))
        where = f"{side} power balance of {case.label('bus', int(numbers[bus]))}"
        found.append((abs(errors[bus]), f"{where}, off by {abs(errors[bus]) * base:.3g} {unit}"))
    for line in network.dc_lines:
        sent, received = point.power.real[[line.source, line.target]]
        error = abs((1 - line.loss_rate) * sent + received + line.fixed_loss)
        ends = numbers[network.generators.bus[[line.source, line.target]]]
        where = "losses of the DC line from bus {} to {}".format(*ends)
        found.append((error, f"{where}, off by {error * base:.3g} MW"))
    return max(found)[1]
