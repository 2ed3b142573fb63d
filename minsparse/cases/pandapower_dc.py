"""pandapower's DC lines, each a pair of generators, as MATPOWER's dcline and dclinecost."""

from typing import Any

import numpy as np

from minsparse.cases.columns import CostModel, Dc, Gen, GenCost
from minsparse.cases.elements import Element
from minsparse.cases.pandapower_costs import mirrored
from minsparse.cases.pandapower_export import NO_LIMIT
from minsparse.errors import InputError
from minsparse.grid.network import Floats


def dc_matrices(
    net: Any, generators: list[Element], gen: Floats, cost: Floats
) -> tuple[tuple[Element, ...], dict[str, Floats]]:
    """The lines in service, and their matrices."""
    position = {element: k for k, element in enumerate(generators)}
    lines, rows, costs = [], [], []
    for line in net.dcline.itertuples():
        element = Element("dcline", int(line.Index))
        ends = [
            position[e] for end in ("from", "to") if (e := element._replace(part=end)) in position
        ]
        if not ends:
            continue
        if len(ends) == 1:
            raise InputError(
                f"pandapower net: {element} ends at a bus that is out of service, "
                "or on an island without an ext_grid or slack generator"
            )
        if len(cost) > len(gen) and _is_priced(cost[len(gen) + ends[0]]):
            raise InputError(f"pandapower net: the reactive cost of {element} is not supported")
        # runopp's constraint, in MW: sent = factor * received + fixed
        factor, fixed = 1 + line.loss_percent / 100, line.loss_mw * net.sn_mva
        lines.append(element)
        rows.append(_line(gen[ends[0]], gen[ends[1]], factor, fixed))
        costs.append(_cost_of_sent(cost[ends[0]], cost[ends[1]], factor, fixed))
    return tuple(lines), {"dcline": np.array(rows), "dclinecost": np.array(costs)} if lines else {}


def _line(source: Floats, target: Floats, factor: float, fixed: float) -> Floats:
    low = max(-source[Gen.PMAX], factor * target[Gen.PMIN] + fixed)
    high = min(-source[Gen.PMIN], factor * target[Gen.PMAX] + fixed)
    row = np.zeros(len(Dc))
    row[[Dc.F_BUS, Dc.VF, Dc.QMINF, Dc.QMAXF]] = source[[Gen.GEN_BUS, Gen.VG, Gen.QMIN, Gen.QMAX]]
    row[[Dc.T_BUS, Dc.VT, Dc.QMINT, Dc.QMAXT]] = target[[Gen.GEN_BUS, Gen.VG, Gen.QMIN, Gen.QMAX]]
    row[[Dc.BR_STATUS, Dc.LOSS0, Dc.LOSS1]] = 1, fixed / factor, 1 - 1 / factor
    # MATPOWER applies a negative limit at the receiving end.
    row[[Dc.PMIN, Dc.PMAX]] = [x if x >= 0 else (x - fixed) / factor for x in (low, high)]
    limits = row[Dc.PMIN : Dc.LOSS0]
    limits[:] = np.where(abs(limits) >= NO_LIMIT / 2, np.copysign(np.inf, limits), limits)
    return row


def _is_priced(cost: Floats) -> bool:
    numbers = cost[GenCost.COST :]
    return bool(
        numbers[1::2].any() if cost[GenCost.MODEL] == CostModel.PW_LINEAR else numbers.any()
    )


def _cost_of_sent(source: Floats, target: Floats, factor: float, fixed: float) -> Floats:
    """The terminals' costs are of the power that they inject, and MATPOWER's of the power sent."""
    row = mirrored(source)
    if _is_priced(target):  # only in a net without costs, where every injection has one price
        row[GenCost.COST :][:2] += target[GenCost.COST] * np.array([1, -fixed]) / factor
    return row
