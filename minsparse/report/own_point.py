"""The user's own operating point, judged against the grid and the certified bound."""

import math
from typing import Any

import numpy as np

from minsparse.cases import Case
from minsparse.grid.network import Network, OperatingPoint
from minsparse.grid.power_flow import cost, gap_floor, mismatch, violation
from minsparse.proof.gap import gap_percent
from minsparse.report.limits import Limits

# In per unit of voltage or radians. It is Ipopt's default.
TOLERANCE = 1e-4
# The same for a power, on the usual base of 100 MVA. MATPOWER stops near a twentieth of it, and a
# saved case has only nine digits of a voltage, which a small impedance magnifies.
TOLERANCE_MW = 0.01
SHARE_OF_SMALL_GRID = 1e-3  # where 0.01 MW would be a good part of the load
SHARE_OF_LARGEST_OUTPUT = 1e-5  # solvers stop relative to their largest variable


def judged(case: Case, network: Network, point: OperatingPoint, lower: float) -> dict[str, Any]:
    """`lower` is infinite for an infeasible grid, where no point counts as feasible."""
    paid, overall = cost(network, point), violation(network, point)
    found = _violations(case, network, point)
    broken, tolerance, worst = max(found, key=lambda own: own[0] / own[1])
    if not overall <= 2 * max(own[0] for own in found) + 1e-12:  # of a kind that has no name here
        broken, tolerance, worst = overall, min(own[1] for own in found), "another constraint"
    feasible = broken <= tolerance and lower < math.inf
    return {
        "cost": paid,
        "feasible": feasible,
        "violation": broken,
        "tolerance": tolerance,
        "worst": worst if broken else None,
        "gap_percent": gap_percent(lower, paid, gap_floor(network, point)) if feasible else None,
    }


def _power_tolerance(network: Network, point: OperatingPoint) -> float:
    """In per unit, of a number of MW that does not depend on the base."""
    output, load = float(np.abs(point.power).max()), float(np.abs(network.buses.load).sum())
    least = min(
        TOLERANCE_MW / network.base_mva, SHARE_OF_SMALL_GRID * max(output, load) or math.inf
    )
    return max(least, SHARE_OF_LARGEST_OUTPUT * min(output, load))


def _violations(
    case: Case, network: Network, point: OperatingPoint
) -> list[tuple[float, float, str]]:
    """The largest of each kind, with its tolerance and its description."""
    limits, base, numbers = Limits(network), network.base_mva, network.buses.number
    excess, surplus = limits.violations(point), mismatch(network, point)
    allowed, found = _power_tolerance(network, point), []
    for chosen, tolerance in ((limits.on_voltages, TOLERANCE), (~limits.on_voltages, allowed)):
        k = int(np.argmax(np.where(chosen, excess, -1)))
        broken = limits.described(k, case) | {"by": limits.excess(point)[k] * limits.scale(k)}
        words = "{name}, passed by {by:.3g} {unit}".format(**broken)
        found.append((excess[k], tolerance, words.rstrip()))
    for side, unit, errors in (("active", "MW", surplus.real), ("reactive", "MVAr", surplus.imag)):
        bus = int(np.argmax(abs(errors)))
        where, error = (
            f"{side} power balance of {case.label('bus', int(numbers[bus]))}",
            abs(errors[bus]),
        )
        found.append((error, allowed, f"{where}, off by {error * base:.3g} {unit}"))
    for line in network.dc_lines:
        sent, received = point.power.real[[line.source, line.target]]
        error = abs((1 - line.loss_rate) * sent + received + line.fixed_loss)
        ends = numbers[network.generators.bus[[line.source, line.target]]]
        where = "losses of the DC line from bus {} to {}".format(*ends)
        found.append((error, allowed, f"{where}, off by {error * base:.3g} MW"))
    return [(float(error), tolerance, text) for error, tolerance, text in found]
