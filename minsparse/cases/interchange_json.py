"""What powerio would drop or replace in silence from PowerModels and Egret JSON.

Each such thing is put in a form that it reads, or is refused.
"""

import copy
import math
from collections.abc import Iterator
from typing import Any

from minsparse.cases.fields import LARGEST_NUMBER, refusal
from minsparse.cases.notes import listed

Document = dict[str, Any]

# By table: the numbers that an element needs, and those that it may leave out.
_POWERMODELS = {
    "bus": ("bus_type vmin vmax", "bus_i vm va"),
    "load": ("load_bus pd qd", "status"),
    "shunt": ("shunt_bus gs bs", "status"),
    "gen": ("gen_bus", "pmin pmax qmin qmax pg qg gen_status model ncost"),
    "branch": (
        "f_bus t_bus br_r br_x",
        "g_fr b_fr g_to b_to tap shift rate_a angmin angmax br_status",
    ),
    "dcline": ("f_bus t_bus loss0 loss1", "pminf pmaxf qminf qmaxf qmint qmaxt br_status"),
}
_EGRET = {
    "bus": ("v_min v_max", ""),
    "load": ("p_load", "q_load"),
    "generator": ("", "p_min p_max q_min q_max"),
    "branch": ("resistance reactance", "rating_long_term angle_diff_min angle_diff_max"),
}
_UNSUPPORTED = "busdc convdc branchdc ne_branch storage interface contingency".split()
_NO_LIMIT = 10 * LARGEST_NUMBER


def checked_powermodels(given: Document, origin: str) -> tuple[Document, list[str]]:
    if given.get("multinetwork") or "nw" in given:
        raise refusal(
            origin, None, "this is PowerModels JSON of several networks. Save one of them"
        )
    document = copy.deepcopy(given)
    _check_tables(document, _POWERMODELS, origin)
    if not isinstance(document.get("per_unit"), bool):
        raise refusal(origin, None, "per_unit must be true or false")
    for name in ("gen", "dcline"):
        for key, own in _elements(document, name, origin):
            if "cost" in own:
                own["cost"] = _cost_numbers(own["cost"], f"{name} {key:.40}", origin)
                count = len(own["cost"]) / (2 if own.get("model") == 1 else 1)
                if count != _as_number(own.get("ncost", count)):
                    raise refusal(origin, None, f"{name} {key:.40}: cost does not match ncost")
    if "baseMVA" in document and math.isfinite(base := _as_number(document["baseMVA"])):
        document["baseMVA"] = base
    for _, branch in _elements(document, "branch", origin):
        if branch.get("tap", 1) != 1:  # PowerModels applies it, whatever this flag says
            branch["transformer"] = True
        branch.setdefault("angmin", -_NO_LIMIT)
        branch.setdefault("angmax", _NO_LIMIT)
    references = [bus for _, bus in _elements(document, "bus", origin) if bus["bus_type"] == 3]
    for bus in references if len(references) > 1 else ():  # PowerModels holds each at 0
        bus["va"] = 0.0
    return document, _renumbered(document, ("gen", "branch", "dcline"))


def checked_egret(given: Document, origin: str) -> tuple[Document, Document | None, list[str]]:
    """The second document, if there are reactive costs, has them in place of the active ones."""
    document = copy.deepcopy(given)
    tables, system = document["elements"], document["system"]
    if not isinstance(system, dict) or "time_keys" in system:
        raise refusal(origin, None, "this is Egret JSON of several periods. Save one of them")
    _check_tables(tables, _EGRET, origin)
    for key, shunt in _elements(tables, "shunt", origin):
        if shunt.get("shunt_type", "fixed") != "fixed" and shunt.get("in_service", True):
            raise refusal(
                origin, None, f"shunt {key:.40}: only the shunt_type 'fixed' is supported"
            )
    for key, unit in _elements(tables, "generator", origin):
        if "p_fuel" in unit and "p_cost" not in unit:
            raise refusal(origin, None, f"generator {key:.40}: give its fuel curve as a p_cost")
        for curve in (unit.get("p_cost"), unit.get("q_cost")):
            if isinstance(curve, dict) and isinstance(terms := curve.get("values"), dict):
                numbers = _cost_numbers([*terms.values()], f"generator {key:.40}", origin)
                curve["values"] = dict(zip(terms, numbers, strict=True))
        for name, sign in (("p_min", -1), ("p_max", 1), ("q_min", -1), ("q_max", 1)):
            unit.setdefault(name, sign * _NO_LIMIT)
    for _, line in _elements(tables, "dc_branch", origin):
        rating = line.get("rating_long_term")
        rating = rating if isinstance(rating, int | float) else _NO_LIMIT
        line.setdefault("pmax", rating)
        line.setdefault("pmin", -rating)
    buses = dict(_elements(tables, "bus", origin))
    if (reference := buses.get(str(system.get("reference_bus")))) is not None:
        reference["matpower_bustype"] = "ref"
    notes = _number_buses(tables, origin) + _renumbered(tables, ("generator", "branch"))
    if not any(unit.get("q_cost") for _, unit in _elements(tables, "generator", origin)):
        return document, None, notes
    reactive = copy.deepcopy(document)
    for unit in reactive["elements"]["generator"].values():
        unit["p_cost"] = unit.get("q_cost")
    return document, reactive, notes


def _elements(tables: Document, name: str, origin: str) -> Iterator[tuple[str, Document]]:
    table = tables.get(name) or {}
    if not isinstance(table, dict) or not all(isinstance(own, dict) for own in table.values()):
        raise refusal(origin, None, f"{name} must be an object with an object for each element")
    return iter(table.items())


def _check_tables(tables: Document, numbers: dict[str, tuple[str, str]], origin: str) -> None:
    for name in _UNSUPPORTED:
        for _, own in _elements(tables, name, origin):
            if own.get("status", own.get("in_service", True)):
                raise refusal(origin, None, f"the elements in {name} are not supported")
    for name, (needed, optional) in numbers.items():
        for key, own in _elements(tables, name, origin):
            for column in [k for k, value in own.items() if value is None]:
                del own[column]  # Julia writes an infinite limit as null
            for column in needed.split() + [k for k in optional.split() if k in own]:
                if math.isnan(_as_number(value := own.get(column))):
                    found = "missing" if value is None else f"{value!r:.40}, not a number"
                    raise refusal(origin, None, f"{name} {key:.40}: {column} is {found}")
                own[column] = _as_number(value)
            for column, value in own.items():
                if isinstance(value, float) and not math.isfinite(value):
                    own[column] = None if math.isnan(value) else math.copysign(_NO_LIMIT, value)
                elif isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
                    own[column] = int(value)  # powerio takes no 1.0 for a bus or a status


def _as_number(value: Any) -> float:
    """Julia may write an infinite limit as text."""
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _cost_numbers(given: Any, owner: str, origin: str) -> list[float]:
    if not isinstance(given, list) or not all(math.isfinite(_as_number(x)) for x in given):
        raise refusal(origin, None, f"{owner}: cost must be a list of numbers")
    return [*map(float, given)]


def _number_buses(tables: Document, origin: str) -> list[str]:
    """Egret's buses may have any name, and powerio's only numbers."""
    buses = dict(_elements(tables, "bus", origin))
    if all(key.isdecimal() for key in buses):
        return []
    numbers = {key: str(k) for k, key in enumerate(buses, 1)}
    tables["bus"] = {numbers[key]: bus for key, bus in buses.items()}
    for name in ("load", "shunt", "generator", "branch", "dc_branch"):
        for key, own in _elements(tables, name, origin):
            for end in own.keys() & {"bus", "from_bus", "to_bus"}:
                if str(own[end]) not in numbers:
                    raise refusal(origin, None, f"{name} {key:.40}: unknown bus {own[end]!r:.40}")
                own[end] = numbers[str(own[end])]
    named = [f"{key:.40} is {number}" for key, number in numbers.items()]
    return listed("Buses are numbered in the file's order", "", named)


def _renumbered(tables: Document, names: tuple[str, ...]) -> list[str]:
    return [
        f"Rows of {name} count from 1 in the order of the file's keys, and so differ from them."
        for name in names
        if (keys := set(tables.get(name) or ())) != {str(k + 1) for k in range(len(keys))}
    ]
