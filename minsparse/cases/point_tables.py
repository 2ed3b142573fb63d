"""Voltages and outputs as a user lists them in CSV or JSON, brought to one form."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from minsparse.cases.fields import LARGEST_NUMBER, refusal
from minsparse.cases.sheets import cells_under, decimal_mark, heading, number, sheet_rows
from minsparse.errors import InputError

EXPECTED = "vm and va for each bus, and pg and qg for each generator"
_HEADINGS = {
    "bus": r"(?:gen_)?bus(?:_?(?:i|id|no|number))?|node",
    "gen": r"gen(?:erator)?(?:_(?:id|row|no|number))?|row",
    "status": r"(?:gen_)?status|in_service",
    "vm": r"(?:vm?|v_?mag|(?:voltage_)?magnitude|voltage)(?:_p_?u)?",
    "va": r"(?:va|v_?ang|(?:voltage_)?angle|theta)(?:_(?P<unit>deg|rad)(?:rees?|ians?)?)?",
    "pg": r"(?:pg|p_?gen|p)(?:_(?P<unit>mw|p_?u))?",
    "qg": r"(?:qg|q_?gen|q)(?:_(?P<unit>mvar|p_?u))?",
}
_VOLTAGE, _OUTPUT = ("vm", "va"), ("pg", "qg")
_GROUPS = {"bus": r"bus|buses|voltages?", "gen": r"gens?|generators?|dispatch|outputs"}
_UNITS = r"p_?u|deg(rees?)?|rad(ians?)?|mw|mvar|"


@dataclass(frozen=True)
class Entry:
    """A row or object. Angles are in degrees, and powers in MW and MVAr."""

    where: str
    values: dict[str, float]

    def refusal(self, cause: str) -> InputError:
        return InputError(f"{self.where}: {cause}")


def csv_entries(text: str, origin: str, base: float) -> list[Entry] | None:
    """None without a header. A later header starts another table."""
    if (found := sheet_rows(text, origin, _is_header)) is None:
        return None
    delimiter, rows = found
    named: list[tuple[int, dict[str, str]]] = []
    for line, cells in rows:
        if _is_header(names := [heading(cell) for cell in cells]):
            header, given = names, [_meaning(name)[0] for name in names]
            if twice := [name for name in given if name and given.count(name) > 1]:
                raise refusal(origin, line, f"there must be one column {twice[0]}")
            if not header[0] and "vm" in given and "bus" not in given:  # the index of a DataFrame
                header[0] = "bus"
        elif all(re.fullmatch(_UNITS, name) for name in names):
            for k, (name, unit) in enumerate(zip(header, names, strict=False)):
                if unit and _meaning(name)[0] in _VOLTAGE + _OUTPUT:
                    header[k] = f"{_meaning(name)[0]}_{unit}"
        elif sum(map(bool, cells)) > 1 or any(c.isdigit() for c in "".join(cells)):  # not a title
            own = zip(header, cells_under(header, (line, cells), delimiter, origin), strict=False)
            named.append((line, {name: cell for name, cell in own if cell and _meaning(name)[0]}))
    mark = decimal_mark(((line, [*own.values()]) for line, own in named), delimiter, origin)
    return [_entry(f"{origin}, line {line}", own, base, False, mark) for line, own in named]


def document_entries(document: Any, origin: str, base: float) -> list[Entry]:
    """From parsed JSON, or dictionaries and DataFrames of the same shapes."""
    per_unit = False
    if isinstance(document, Mapping):
        document = document.get("solution", document)  # as PowerModels returns it
    if isinstance(document, Mapping) and document.get("per_unit") is True:
        per_unit, stated = True, document.get("baseMVA")
        base = float(stated) if isinstance(stated, int | float) and 0 < stated < 1e12 else base
    return [_entry(where, own, base, per_unit, ".") for where, own in _records(document, origin)]


def _records(node: Any, where: str, key: str | None = None) -> Iterator[tuple[str, dict[str, Any]]]:
    """`key` is what the keys of an object of objects stand for."""
    if hasattr(node, "reset_index"):
        node = node.reset_index(drop=node.index.name is None).to_dict("records")
    if isinstance(node, list):
        for count, item in enumerate(node, 1):
            if isinstance(item, Mapping):
                yield f"{where}, item {count}", {heading(str(k)): v for k, v in item.items()}
    elif isinstance(node, Mapping):
        members = {heading(str(name)): value for name, value in node.items()}
        if {_meaning(name)[0] for name in members} & {"va", "qg"}:
            yield from _columns(members, where)
        elif key:
            for name, item in node.items():
                for _, own in _records([item], where):
                    yield f"{where} {name!s:.40}", own | {key: name}
        else:
            for name, value in members.items():
                for group, pattern in _GROUPS.items():
                    if re.fullmatch(pattern, name):
                        yield from _records(value, f"{where}, {name}", group)


def _columns(members: dict[str, Any], where: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each quantity is a list, or an object by bus or generator."""
    for key, quantities in (("bus", _VOLTAGE), ("gen", _OUTPUT)):
        columns = {n: _column(v) for n, v in members.items() if _meaning(n)[0] in quantities}
        if not columns:
            continue
        (name, first), *_ = columns.items()
        if any(column.keys() != first.keys() for column in columns.values()):
            raise InputError(f"{where}: {' and '.join(columns)} must list the same elements")
        for label, value in members.items():
            belongs = key == "gen" if label == "gen_bus" else _meaning(label)[0] == key
            belongs |= key == "gen" and _meaning(label)[0] in ("bus", "status")
            if belongs and _column(value).keys() == first.keys():
                columns[label] = _column(value)
        keyed = isinstance(members[name], Mapping) and not any(
            _meaning(label)[0] in (key, "bus") for label in columns
        )
        for count, index in enumerate(first, 1):
            own = {label: column[index] for label, column in columns.items()}
            yield f"{where}, {name}, item {count}", own | ({key: index} if keyed else {})


def _column(value: Any) -> dict[Any, Any]:
    if isinstance(value, Mapping):
        return dict(value)
    return dict(enumerate(np.asarray(value, dtype=object).ravel()))


def _is_header(names: list[str]) -> bool:
    given = {_meaning(name)[0] for name in names}
    return given >= set(_VOLTAGE) or given >= set(_OUTPUT)


def _meaning(name: str) -> tuple[str, str | None]:
    """The quantity, if any, and the unit that its name states."""
    for quantity, pattern in _HEADINGS.items():
        if found := re.fullmatch(pattern, name):
            return quantity, found.groupdict().get("unit")
    return "", None


def _entry(where: str, given: dict[str, Any], base: float, per_unit: bool, mark: str) -> Entry:
    values = {}
    for name, written in given.items():
        quantity, unit = _meaning(name)
        if not quantity or written is None or (isinstance(written, float) and math.isnan(written)):
            continue
        value: Any = written if isinstance(written, Real) else number(str(written), mark)
        if quantity == "status" and str(written).lower() in ("true", "false"):
            value = str(written).lower() == "true"
        if not abs(value) <= LARGEST_NUMBER:
            raise InputError(f"{where}: {name} must be a number, not {written!r:.60}")
        if unit in ("rad", "pu", "p_u") or (per_unit and not unit):
            value *= {"va": 180 / math.pi, "pg": base, "qg": base}.get(quantity, 1)
        values[quantity] = float(value)
    for pair in (_VOLTAGE, _OUTPUT):
        if len(absent := set(pair) - values.keys()) == 1:
            raise InputError(f"{where}: {absent.pop()} is missing or NaN")
    return Entry(where, values)
