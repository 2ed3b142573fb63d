"""Changes to a case that a certificate can name: its loads, and what its ratings limit."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from minsparse.cases.columns import Bus
from minsparse.cases.fields import LARGEST_NUMBER, Fields
from minsparse.cases.notes import listed
from minsparse.cases.own_problem import own_words
from minsparse.errors import InputError

FLOW_LIMITS = ("power", "current")


def combined(
    fields: Fields, earlier: Mapping[str, Any], load_scale: Any, flow_limit: Any, loads: Any
) -> dict[str, Any]:
    """Checked changes to the case as read that amount to the earlier ones and then these."""
    if not _is_number(load_scale) or load_scale < 0:
        raise InputError(f"load_scale must be a finite number from 0 up, not {load_scale!r:.60}")
    if not (flow_limit is None or (isinstance(flow_limit, str) and flow_limit in FLOW_LIMITS)):
        raise InputError(f"flow_limit must be 'power' or 'current', not {flow_limit!r:.60}")
    new = _checked_loads(fields, loads, earlier)
    scale = earlier.get("load_scale", 1.0)
    rows = {bus: (p, q) for bus, p, q in earlier.get("loads", ())}
    if new and scale != 1:  # the earlier factor must not reach the new loads
        rows = {bus: (scale * p, scale * q) for bus, (p, q) in (_loads(fields) | rows).items()}
        rows = {bus: load for bus, load in rows.items() if all(map(_is_number, load))}
        scale = 1.0
    changes: dict[str, Any] = {}
    if (scale := scale * float(load_scale)) != 1:
        changes["load_scale"] = scale
    if (flow_limit := flow_limit or earlier.get("flow_limit")) not in (None, fields.flow_limit):
        changes["flow_limit"] = str(flow_limit)
    if rows := rows | new:
        changes["loads"] = [[bus, *rows[bus]] for bus in sorted(rows)]
    return changes


def changed(fields: Fields, changes: Mapping[str, Any]) -> Fields:
    """The case as if it had been written with the changes."""
    if "loads" in changes or "load_scale" in changes:
        loads = _loads(fields) | {bus: (p, q) for bus, p, q in changes.get("loads", ())}
        bus = fields.matrix("bus").copy()
        with np.errstate(all="ignore"):
            new = np.array([*loads.values()]) * changes.get("load_scale", 1.0)
            if fields.elements is None:
                bus[:, [Bus.PD, Bus.QD]] = new
            else:  # PD also holds static generators and the like, which stay as they are
                row_of = {number: row for row, number in enumerate(bus[:, Bus.BUS_I].tolist())}
                rows = [row_of[fields.elements.bus_of[number]] for number in loads]
                np.add.at(bus[:, Bus.PD : Bus.QD + 1], rows, new - [*_loads(fields).values()])
        fields = fields.with_matrices(bus=bus)
    return replace(fields, flow_limit=changes.get("flow_limit", fields.flow_limit))


def change_notes(changes: Mapping[str, Any]) -> list[str]:
    replaced = np.array([row[0] for row in changes.get("loads", ())], dtype=np.int64)
    notes = listed("Load replaced", "bus", replaced)
    if "load_scale" in changes:
        notes.append(f"Every load is multiplied by {changes['load_scale']:.12g}.")
    if changes.get("flow_limit") == "current":
        notes.append("Branch ratings limit the current, at 1 per unit voltage.")
    if changes.get("flow_limit") == "power":
        notes.append("Branch ratings limit the apparent power.")
    return notes + [f"The problem has {words}." for words in own_words(changes)]


def _loads(fields: Fields) -> dict[int, tuple[float, float]]:
    if fields.elements:
        return fields.elements.loads
    rows = fields.matrix("bus")[:, [Bus.BUS_I, Bus.PD, Bus.QD]].tolist()
    return {int(bus): (p, q) for bus, p, q in rows}


def _is_number(value: Any) -> bool:
    size: Any = abs(value) if isinstance(value, Real) else np.nan
    return not isinstance(value, bool) and bool(size <= LARGEST_NUMBER)


def _checked_loads(
    fields: Fields, loads: Any, earlier: Mapping[str, Any]
) -> dict[int, tuple[float, float]]:
    if loads is None:
        return {}
    if hasattr(loads, "itertuples"):  # a DataFrame iterates over its column names
        loads = loads.itertuples(index=False)
    try:
        rows = [tuple(row) for row in loads]
    except TypeError:
        raise InputError("loads must be rows of bus number, MW and MVAr") from None
    known = _loads(fields) | {bus: (p, q) for bus, p, q in earlier.get("loads", ())}
    checked: dict[int, tuple[float, float]] = {}
    for count, row in enumerate(rows, 1):
        if len(row) not in (2, 3) or not all(map(_is_number, row)):
            cause = f"{row!r:.80} is not two or three finite numbers: bus, MW and perhaps MVAr"
        elif row[0] not in known:
            cause = f"{fields.origin} has no bus {float(row[0]):.15g}"
        elif row[0] in checked:
            cause = f"bus {int(row[0])} is listed twice"
        else:
            kept = known[row[0]][1] * earlier.get("load_scale", 1.0)
            checked[int(row[0])] = float(row[1]), float(row[2] if len(row) == 3 else kept)
            continue
        raise InputError(f"loads, row {count}: {cause}")
    return checked
