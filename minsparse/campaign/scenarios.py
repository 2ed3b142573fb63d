"""A CSV file of loads, in any of the forms that spreadsheets save."""

import csv
import io
import logging
import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from minsparse.cases import Case
from minsparse.cases.files import decode, read_bytes
from minsparse.errors import InputError

COLUMNS = ("scenario", "bus", "pd", "qd")
HEADER_LINES = 50  # within which the header must start

_HEADING = re.compile(r"(scenario|bus|pd|qd)(?:(?<=pd)[ _(\[]+mw|(?<=qd)[ _(\[]+mvar)?[)\]]?")
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_LABELS = (["pd", "qd"], ["mw", "mvar"])  # of a repeated header, or a row of units
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PLAIN = r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_SWAP_MARKS = str.maketrans(".,", ",.")

log = logging.getLogger("minsparse.campaign")

Row = tuple[int, list[str]]  # a line's number, and its cells in the order of COLUMNS


@dataclass(frozen=True)
class Scenario:
    name: str
    loads: tuple[tuple[int, float, float], ...]  # bus number, MW, MVAr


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
    mark = _decimal_mark(path, rows, delimiter)
    if len(rows) > 1 and rows[-1][1][0].lower() in ("total", "sum"):
        if rows[-1][1][0] != rows[-2][1][0]:
            raise InputError(f"{path}, line {rows[-1][0]}: delete this row of totals, or rename it")
    loads: dict[str, dict[int, tuple[int, float, float]]] = {}
    first_lines: dict[int, int] = {}
    for line, (name, *texts) in rows:
        where, values = f"{path}, line {line}", [_number(text, mark) for text in texts]
        if not name:
            raise InputError(f"{where}: the scenario has no name")
        for column, text, value in zip(COLUMNS[1:], texts, values, strict=True):
            if math.isnan(value) or (column == "bus" and not value.is_integer()):
                kind = "a bus number" if column == "bus" else f"a number such as 21{mark}7"
                raise InputError(f"{where}: {column} must be {kind}, not {text!r:.60}")
        bus, own = int(values[0]), loads.setdefault(name, {})
        if bus in own:
            raise InputError(f"{where}: bus {bus} is listed twice in the scenario {name!r:.60}")
        own[bus] = (bus, values[1], values[2])
        first_lines.setdefault(bus, line)
    scenarios = [Scenario(name, tuple(sorted(own.values()))) for name, own in loads.items()]
    return ScenarioFile(path, scenarios, first_lines)


def _table(path: Path) -> tuple[str, list[Row]]:
    """The delimiter is the one that splits some early line into the header."""
    if path.is_dir():
        raise InputError(f"{path}: this is a folder, not a CSV file")
    content = read_bytes(path)
    try:
        text = None if content.startswith(_WORKBOOKS) else decode(content, str(path))
    except InputError:
        text = None
    if text is None:
        raise InputError(f"{path}: this is a workbook or other binary data; save the sheet as CSV")
    if b"\0" not in content and "\ufffd" in content.decode(errors="replace"):
        log.warning("%s is not UTF-8; its names are read as Western European text", path)
    lines = io.StringIO(text).readlines()
    for start, line in enumerate(lines[:HEADER_LINES]):
        for delimiter in ",;\t|":
            cells = (cell.strip().strip("\"'").strip().lower() for cell in line.split(delimiter))
            if set(COLUMNS) <= {found[1] for cell in cells if (found := _HEADING.fullmatch(cell))}:
                return delimiter, list(_rows(path, lines, start, delimiter))
    raise InputError(
        f"{path}, line 1: expected a header with the columns scenario, bus, pd and qd "
        "(in MW and MVAr), separated by commas, semicolons or tabs"
    )


def _rows(path: Path, lines: list[str], start: int, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
    try:
        header = [cell.strip().strip("'").lower() for cell in next(reader)]
        names = [found[1] if (found := _HEADING.fullmatch(cell)) else "" for cell in header]
        for name in COLUMNS:
            if names.count(name) != 1:
                raise InputError(f"{path}, line {start + 1}: there must be one column {name}")
        places = [names.index(name) for name in COLUMNS]
        width = max(place for place, cell in enumerate(header) if cell) + 1
        for row in reader:
            line = start + reader.line_num
            cells = [" ".join(unicodedata.normalize("NFC", cell).split()) for cell in row]
            if any(cells[width:]):
                raise InputError(
                    f"{path}, line {line}: more cells than the header has; "
                    f"put quotes around a value that holds {delimiter!r}"
                )
            own = [cells[place] if place < len(cells) else "" for place in places]
            if any(cells) and [cell.strip("()[]").lower() for cell in own[2:]] not in _LABELS:
                yield line, own
    except csv.Error as error:
        raise InputError(f"{path}, line {start + reader.line_num}: {error}") from None


def _decimal_mark(path: Path, rows: list[Row], delimiter: str) -> str:
    """Taken from the first number that can be read only one way."""
    doubtful = []
    for line, cells in rows:
        for text in cells[1:]:
            point, comma = _number(text, "."), _number(text, ",")
            if math.isnan(point) != math.isnan(comma):
                return "," if math.isnan(point) else "."
            if abs(point - comma) > 0 and ("," in text or delimiter == ";"):
                doubtful.append((line, text, point, comma))
    if doubtful:
        line, text, point, comma = doubtful[0]
        raise InputError(
            f"{path}, line {line}: {text} may mean {point:g} or {comma:g}; "
            "save the numbers without thousands separators, and with 1, 2 or 4 decimals"
        )
    return "."


def _number(text: str, mark: str) -> float:
    """NaN unless the text is a finite number with this decimal mark."""
    text = _SPACED_THOUSANDS.sub("", text.replace("\N{MINUS SIGN}", "-"))
    text = re.sub(r"^\((.*)\)$", r"-\1", text)  # as accountants write it
    text = text.translate(_SWAP_MARKS) if mark == "," else text
    value = float(text.replace(",", "")) if re.fullmatch(_PLAIN, text, re.ASCII) else math.nan
    return value if math.isfinite(value) else math.nan
