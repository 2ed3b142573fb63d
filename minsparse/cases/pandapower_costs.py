"""A pandapower net's cost tables as gencost. A cost means what its table says."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from minsparse.cases.columns import CostModel, Gen, GenCost
from minsparse.cases.costs import read_costs
from minsparse.cases.elements import Element
from minsparse.cases.fields import Table, refusal
from minsparse.cases.notes import listed
from minsparse.grid.network import Floats

ORIGIN = "pandapower net"
_TABLES = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")
_DRAWING = ("load", "storage", "dcline")  # their tables count the power that they take
_TERMS = {
    "p": ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"),
    "q": ("cq2_eur_per_mvar2", "cq1_eur_per_mvar", "cq0_eur"),
}


def net_costs(
    net: Any, generators: list[Element], gen: Floats, of_runopp: Floats | None
) -> tuple[Floats, list[str]]:
    """The matrix, and notes. `of_runopp` is the matrix that pandapower builds, if it can.

    Its rows are kept where they are right, since a certificate's fingerprint sees their rounding.
    """
    count = len(generators)
    if net.poly_cost.empty and net.pwl_cost.empty:
        note = "The net has no costs, so the total generation is minimised, as in runopp."
        return np.tile(_polynomial(1, 0), (count, 1)), [note]
    stated, notes = _stated_rows(net, generators)
    rows = [] if of_runopp is None else list(of_runopp)
    height = max(len(rows), count if all(k < count for k in stated) else 2 * count)
    rows += [_polynomial(0)] * (height - len(rows))
    corrected = []
    for k, theirs in enumerate(rows):
        ours = stated.get(k, _polynomial(0))
        low, high = gen[k % count, [Gen.PMIN, Gen.PMAX] if k < count else [Gen.QMIN, Gen.QMAX]]
        if not _agree(ours, theirs, low, high):
            rows[k] = ours
            corrected.append(generators[k % count]._replace(part=""))
    if of_runopp is None:
        notes.append("Costs are read as their tables say; runopp refuses this mix of them.")
    else:
        message = "Cost read as its table says, which runopp does not do"
        notes += listed(message, "", list(dict.fromkeys(corrected)))
    piecewise = [k for k, row in stated.items() if row[GenCost.MODEL] == CostModel.PW_LINEAR]
    message = "Piecewise reactive cost, which runopp charges to another generator"
    notes += listed(message, "", [generators[k - count] for k in piecewise if k >= count])
    width = max(map(len, rows))
    return np.array([np.pad(row, (0, width - len(row))) for row in rows]), notes


def _stated_rows(net: Any, generators: list[Element]) -> tuple[dict[int, Floats], list[str]]:
    """By row of gencost, in terms of the power injected."""
    position = {e._replace(part=""): k for k, e in enumerate(generators) if e.part != "to"}
    rows: dict[int, Floats] = {}
    unused: dict[str, list[str]] = {}
    for name, element, power, row in _entries(net):
        if element not in position:
            unused.setdefault(_why_unused(net, element), []).append(f"{name} ({element})")
            continue
        k = position[element] + (len(generators) if power == "q" else 0)
        if k in rows:
            raise refusal(ORIGIN, None, f"{name} is a second cost of {element}'s {power.upper()}")
        if element.table in _DRAWING:
            written = Table(ORIGIN, name, row[None], np.array([1]), None, [element])
            read_costs(written, 1.0, np.array([True]))  # so that a refusal quotes the table
            row = mirrored(row)
        rows[k] = row
    notes = [
        note
        for reason, names in unused.items()
        for note in listed(f"Cost left out, as its element {reason}", "", [*dict.fromkeys(names)])
    ]
    return rows, notes


def _entries(net: Any) -> Iterator[tuple[str, Element, str, Floats]]:
    for cost in net.poly_cost.itertuples():
        element = Element(str(cost.et), int(cost.element))
        for power, columns in _TERMS.items():
            if any(terms := [float(getattr(cost, column)) for column in columns]):
                yield f"poly_cost {cost.Index}", element, power, _polynomial(*terms)
    for cost in net.pwl_cost.itertuples():
        name, element = f"pwl_cost {cost.Index}", Element(str(cost.et), int(cost.element))
        if cost.power_type not in _TERMS:
            raise refusal(ORIGIN, None, f"{name}: power_type must be 'p' or 'q'")
        yield name, element, cost.power_type, _piecewise(name, cost.points)


def _why_unused(net: Any, element: Element) -> str:
    if element.table not in _TABLES or element.key not in net[element.table].index:
        return "does not exist"
    own = net[element.table].loc[element.key]
    fixed = element.table in ("sgen", "load", "storage") and own.get("controllable") not in (True,)
    return "is not controllable" if fixed and own.in_service else "is out of service or cut off"


def _polynomial(*highest_first: float) -> Floats:
    return np.array([CostModel.POLYNOMIAL, 0, 0, len(highest_first), *highest_first], dtype=float)


def _piecewise(name: str, segments: Any) -> Floats:
    """As in runopp, the first segment's line passes through the origin."""
    if not len(segments) or any(len(segment) != 3 for segment in segments):
        raise refusal(ORIGIN, None, f"{name}: points must be a list of [from, to, slope]")
    if any(before[1] != after[0] for before, after in pairwise(segments)):
        raise refusal(ORIGIN, None, f"{name}: each segment must start where the last one ends")
    points = [segments[0][0], segments[0][0] * segments[0][2]]
    for start, end, slope in segments:
        points += [end, points[-1] + (end - start) * slope]
    return np.array([CostModel.PW_LINEAR, 0, 0, len(segments) + 1, *points], dtype=float)


def mirrored(cost: Floats) -> Floats:
    """The row of gencost that charges for -x what this one does for x."""
    row, count = cost.copy(), int(cost[GenCost.NCOST])
    numbers = row[GenCost.COST :]
    if row[GenCost.MODEL] == CostModel.PW_LINEAR:
        numbers[: 2 * count] = (numbers[: 2 * count].reshape(-1, 2)[::-1] * [-1, 1]).ravel()
    else:
        numbers[:count] *= (-1.0) ** np.arange(count)[::-1]
    return row


def _agree(ours: Floats, theirs: Floats, low: float, high: float) -> bool:
    """Whether two rows are the same function from `low` to `high`, but for rounding."""
    corners = [_points(row)[:, 0] for row in (ours, theirs) if row[0] == CostModel.PW_LINEAR]
    x = np.concatenate([[low, (low + high) / 2, high, -1, 0, 1], *corners]).clip(low, high)
    rounding = 1e-14 * abs(theirs[GenCost.COST :]).max()
    return np.allclose(_values(ours, x), _values(theirs, x), rtol=1e-10, atol=rounding)


def _points(row: Floats) -> Floats:
    return row[GenCost.COST :][: 2 * int(row[GenCost.NCOST])].reshape(-1, 2)


def _values(row: Floats, x: Floats) -> Floats:
    if row[GenCost.MODEL] == CostModel.POLYNOMIAL:
        return np.asarray(np.polyval(row[GenCost.COST :][: int(row[GenCost.NCOST])], x), float)
    at, paid = np.unique(_points(row), axis=0).T
    slopes = np.diff(paid) / np.diff(at) if len(at) > 1 else np.zeros(1)
    beyond = slopes[0] * np.minimum(x - at[0], 0) + slopes[-1] * np.maximum(x - at[-1], 0)
    return np.asarray(np.interp(x, at, paid) + beyond)
