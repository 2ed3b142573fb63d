"""A CSV file of loads, in any of the forms that spreadsheets save."""

import logging
import math
import re
from dataclasses import dataclass
from pathlib import Path

from minsparse.cases import Case
from minsparse.cases.files import decode, read_bytes
from minsparse.cases.other_formats import JSON, binary_format, text_format
from minsparse.cases.sheets import Row, cells_under, decimal_mark, heading, number, sheet_rows
from minsparse.errors import InputError

_HEADINGS = {
    "scenario": r"scenario(_(id|name))?",
    "bus": r"bus(_?(i|id|no|number))?",
    "pd": r"pd(_mw)?|p_mw",
    "qd": r"qd(_mvar)?|q_mvar",
}
_LOOKS_REACTIVE = re.compile(r"q(d|l|load)?(_.*)?|.*reactive.*|(.*_)?[km]?var|(pf|power_factor)")
_EXPECTED = "the columns scenario, bus, pd and, if it changes, qd (in MW and MVAr)"

log = logging.getLogger("minsparse.campaign")


@dataclass(frozen=True)
class Scenario:
    name: str
    loads: tuple[tuple[float, ...], ...]  # bus number, MW and, if the file has them, MVAr


@dataclass(frozen=True)
class ScenarioFile:
    path: Path
    scenarios: list[Scenario]
    first_lines: dict[int, int]  # by bus number

    def require_buses_in(self, case: Case) -> None:
        known = set(case.bus_numbers)
        for bus, line in self.first_lines.items():
            if bus not in known:
                raise InputError(f"{self.path}, line {line}: {case.name} has no bus {bus}")


def read_scenarios(path: Path) -> ScenarioFile:
    delimiter, rows = _table(path)
    if not rows:
        raise InputError(f"{path}: there is no row under the header")
    mark = decimal_mark([(line, cells[1:]) for line, cells in rows], delimiter, str(path))
    if len(rows) > 1 and rows[-1][1][0].lower() in ("total", "sum"):
        if rows[-1][1][0] != rows[-2][1][0]:
            raise InputError(f"{path}, line {rows[-1][0]}: delete this row of totals, or rename it")
    loads: dict[str, dict[int, tuple[float, ...]]] = {}
    first_lines: dict[int, int] = {}
    for line, (name, *texts) in rows:
        where, values = f"{path}, line {line}", [number(text, mark) for text in texts]
        if not name:
            raise InputError(f"{where}: the scenario has no name")
        for column, text, value in zip(("bus", "pd", "qd"), texts, values, strict=False):
            if math.isnan(value) or (column == "bus" and not value.is_integer()):
                kind = "a bus number" if column == "bus" else f"a number such as 21{mark}7"
                raise InputError(f"{where}: {column} must be {kind}, not {text!r:.60}")
        if re.fullmatch(r"\d\.\d{18}e\+\d\d", name):  # as numpy.savetxt writes a count
            name = f"{float(name):.15g}"
        bus, own = int(values[0]), loads.setdefault(name, {})
        if bus in own:
            raise InputError(f"{where}: bus {bus} is listed twice in the scenario {name!r:.60}")
        own[bus] = (bus, *values[1:])
        first_lines.setdefault(bus, line)
    scenarios = [Scenario(name, tuple(sorted(own.values()))) for name, own in loads.items()]
    return ScenarioFile(path, scenarios, first_lines)


def _table(path: Path) -> tuple[str, list[Row]]:
    """The delimiter, and each row's cells in the order of _HEADINGS."""
    text = _text(path)
    needed = {"scenario", "bus", "pd"}
    found = sheet_rows(text, str(path), lambda names: needed <= set(map(_column, names)))
    if (kind := text_format(text)) and (found is None or kind == JSON):
        raise InputError(f"{path}: this is {kind}. Give a CSV file with {_EXPECTED}")
    if found is None:
        cause = f"expected a header with {_EXPECTED}, separated by commas, semicolons or tabs"
        raise InputError(f"{path}, line 1: {cause}")
    delimiter, ((line, header), *rows) = found
    columns = [_column(heading(cell)) for cell in header]
    for name in _HEADINGS:
        if columns.count(name) > 1 or (name in needed and name not in columns):
            raise InputError(f"{path}, line {line}: there must be one column {name}")
    for cell in header:
        if "qd" not in columns and _LOOKS_REACTIVE.fullmatch(heading(cell)):
            cause = f"the column {cell!r:.60} would not be read; expected {_EXPECTED}"
            raise InputError(f"{path}, line {line}: {cause}")
    places = [columns.index(name) for name in _HEADINGS if name in columns]
    table = []
    for row in rows:
        cells = cells_under(header, row, delimiter, str(path))
        own = [cells[place] for place in places]
        names = [heading(cell) for cell in own[2:]]
        repeats_header = [*map(_column, names)] == ["pd", "qd"][: len(names)]
        gives_units = names == ["mw", "mvar"][: len(names)] or not any(map(heading, cells))
        if not (repeats_header or gives_units):
            table.append((row[0], own))
    return delimiter, table


def _text(path: Path) -> str:
    if path.is_dir():
        raise InputError(f"{path}: this is a folder, not a CSV file")
    content = read_bytes(path)
    name = binary_format(content, str(path))
    try:
        text = None if name else decode(content, str(path))
    except InputError:
        text = None
    if text is None:
        raise InputError(f"{path}: this is {name or 'binary data'}; save the sheet as CSV")
    if b"\0" not in content and "\ufffd" in content.decode(errors="replace"):
        log.warning("%s is not UTF-8; its names are read as Western European text", path)
    return text


def _column(name: str) -> str:
    return next((own for own, form in _HEADINGS.items() if re.fullmatch(form, name)), "")
