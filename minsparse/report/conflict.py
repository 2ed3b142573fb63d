"""Why a grid is infeasible: the limits that cannot all be met, and how far to relax them.

We find the point that breaks the limits least. The limits that press on it are the conflict, and
each is weighed by lifting it alone. Once they are moved the point is feasible, so no proof of
infeasibility can do without them.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from minsparse.bounding.run import Run
from minsparse.cases import Case
from minsparse.grid.network import Floats, Network
from minsparse.local.deadline import Deadline
from minsparse.report.elastic import NOISE, Compromise, least_excess
from minsparse.report.limits import Limits

# Excesses that count as equally bad. That of a power goes with the sizes in the grid.
VOLTAGE_STEP = 0.05  # per unit
ANGLE_STEP = math.radians(5)
OWN_VOLTAGE_STEP = (
    0.2  # of a square. A user's constraint is the first suspect, so its step is large
)
DESIGNED = 10  # times dearer to break: no generator runs backwards, no condenser makes power
LIFTED = 0.01  # of its price is left on a lifted limit, so that it moves no further than needed
PRESSING = 1e-3  # the least pressure that counts
WEIGHED = 10  # limits, as each takes a local solve
# A limit that need not move is named for such a weight, or for such a pressure: at the end of a
# feeder, lifting the lowest voltage's limit only passes the burden to the next bus.
LIGHTEST, FIRMLY = 0.01, 0.1
SHORTEST = 1e-6  # per unit; across a smaller impedance, rounding alone would break a balance


def explain(case: Case, network: Network, run: Run) -> tuple[list[dict[str, Any]], list[str]]:
    """The conflict of a grid that is proved infeasible, or else a remark on why there is none."""
    run.say("infeasible; looking for the limits at fault")
    deadline = Deadline(max(run.remaining, (run.time_limit or 0) / 10))
    try:
        with run.timing("conflict"):
            found = conflict_of(case, network, deadline)
    except (KeyboardInterrupt, MemoryError) as error:
        cause = "interrupted" if isinstance(error, KeyboardInterrupt) else "out of memory"
        return [], [f"the search for the limits at fault ended early: {cause}"]
    if found:
        return found, []
    if deadline.passed:
        return [], ["no time was left to find the limits at fault"]
    return [], ["no relaxation of the limits was found that would help"]


def conflict_of(case: Case, network: Network, deadline: Deadline) -> list[dict[str, Any]]:
    """Weightiest first. A weight is the share of all the excess that goes with that limit."""
    limits = Limits(_without_shorts(network))
    prices = _prices(limits)
    joint = least_excess(limits, prices, None, deadline)
    if joint is None or not joint.excess.any():
        return []
    total = prices @ joint.excess
    weight, needed = prices * joint.excess / total, joint.excess.copy()
    alone = np.zeros(len(prices), bool)
    suspects = np.flatnonzero(joint.pressure > PRESSING).tolist()
    suspects.sort(key=lambda k: -weight[k] - joint.pressure[k])
    for limit in suspects[:WEIGHED]:
        lifted = joint if weight[limit] == 1 else _lifted(limits, prices, limit, joint, deadline)
        if lifted is not None:
            others = np.delete(prices * lifted.excess, limit).sum()
            weight[limit] = max(weight[limit], 1 - others / total)
            if not others:
                alone[limit], needed[limit] = True, max(needed[limit], lifted.excess[limit])
    matters = (needed > 0) | (weight > LIGHTEST) | (joint.pressure > FIRMLY)
    suspects.sort(key=lambda k: (not alone[k], -weight[k], prices[k] * needed[k]))
    return [
        limits.described(k, case)
        | {
            "weight": float(f"{weight[k]:.3g}") or None,
            "relax_to": _relaxed(limits, k, needed[k], case) if needed[k] else None,
            "enough_alone": bool(alone[k]),
        }
        for k in suspects
        if matters[k]
    ]


def _lifted(
    limits: Limits, prices: Floats, limit: int, joint: Compromise, deadline: Deadline
) -> Compromise | None:
    cheaper = prices.copy()
    cheaper[limit] *= LIFTED
    return least_excess(limits, cheaper, joint.point, deadline)


def _without_shorts(network: Network) -> Network:
    impedance = network.branches.impedance
    impedance = impedance * np.maximum(1, SHORTEST / abs(impedance))
    return replace(network, branches=replace(network.branches, impedance=impedance))


def _prices(limits: Limits) -> Floats:
    """One over the excess that counts as a step. A larger element has a larger step."""
    network = limits.network
    made, loads = network.generators, np.abs(network.buses.load)
    usual, whole = (loads[loads > 0].mean(), loads.sum()) if loads.any() else (1.0, 1.0)
    sizes = np.abs([made.pmin, made.pmax, made.qmin, made.qmax]).max(axis=0)
    of_generators, of_branches = (
        np.sqrt(usual * np.clip(size, usual, whole)) / 2
        for size in (sizes, _branch_sizes(network, sizes))
    )
    voltage = np.full(network.bus_count, VOLTAGE_STEP)
    angle = np.full(len(of_branches), ANGLE_STEP)
    held = np.full(len(network.held_angles), ANGLE_STEP)
    curves = [own.generator for own in network.power_factors]
    curves += [own.generator for own in network.capabilities]
    rules = np.r_[of_generators[curves], np.full(len(network.rules), np.sqrt(usual * whole))]
    steps = limits.spread(voltage, of_generators, of_generators, of_branches, angle, held, rules)
    steps[limits.on_voltages & (limits.kind == "constraint")] = OWN_VOLTAGE_STEP
    condensers = [k for k, cost in enumerate(made.active_cost) if cost(1) == cost(0)]
    designed = (limits.kind == "pmin") | (limits.kind == "pmax") & np.isin(
        limits.position, condensers
    )
    return np.where(designed & (limits.bound == 0), DESIGNED, 1) / steps


def _branch_sizes(network: Network, of_generators: Floats) -> Floats:
    """The ratings, raised where one is a bottleneck between larger elements, and so suspect."""
    rate, ends = network.branches.rate, np.array([network.branches.source, network.branches.target])
    largest = np.zeros(network.bus_count)
    np.maximum.at(largest, ends, np.tile(np.nan_to_num(rate, posinf=0), (2, 1)))
    np.maximum.at(largest, network.generators.bus, of_generators)
    around = largest[ends].min(axis=0)
    return np.where(np.isfinite(rate), around, 0) ** 2 / rate.clip(NOISE)


def _relaxed(limits: Limits, limit: int, excess: float, case: Case) -> float:
    """In the user's units, rounded outwards to two digits of the change."""
    scale, sign = limits.scale(limit), int(limits.sign[limit])
    digits = 1 - math.floor(math.log10(excess * scale))
    outwards = (sign * limits.bound[limit] + 1.001 * excess) * scale
    return limits.as_written(limit, sign * math.ceil(outwards * 10**digits) / 10**digits, case)
