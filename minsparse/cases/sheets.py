"""Rows and numbers of a CSV file, in any of the forms that spreadsheets and scripts save."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable

from minsparse.cases.fields import refusal

HEADER_LINES = 50  # within which the header must start

_SPACED_THOUSANDS = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_PLAIN = r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_SWAP_MARKS = str.maketrans(".,", ",.")

Row = tuple[int, list[str]]  # a line's number, and its cells


def heading(cell: str) -> str:
    """A column's name without its case and punctuation: "# Pd (MW)" is pd_mw."""
    return "_".join(re.findall(r"[^\W_]+", cell.lower().replace("°", " deg")))


def sheet_rows(
    text: str, origin: str, is_header: Callable[[list[str]], bool]
) -> tuple[str, list[Row]] | None:
    """The delimiter that splits some early line into a header, and the rows from that one on.

    Empty rows and comments are left out.
    """
    lines = io.StringIO(text).readlines()
    for delimiters in (",;\t|", " "):
        for start, line in enumerate(lines[:HEADER_LINES]):
            for delimiter in delimiters:
                if is_header([heading(cell) for cell in line.split(delimiter)]):
                    return delimiter, _rows(lines, start, delimiter, origin)
    return None


def _rows(lines: list[str], start: int, delimiter: str, origin: str) -> list[Row]:
    lines = [lines[start].lstrip("#% "), *lines[start + 1 :]]
    reader, rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), []
    try:
        for row in reader:
            cells = [" ".join(unicodedata.normalize("NFC", cell).split()) for cell in row]
            is_comment = bool(cells) and cells[0].startswith("#") and not any(cells[1:])
            if any(cells) and not is_comment:
                rows.append((start + reader.line_num, cells))
    except csv.Error as error:
        raise refusal(origin, start + reader.line_num, str(error)) from None
    return rows


def cells_under(header: list[str], row: Row, delimiter: str, origin: str) -> list[str]:
    """A cell for each column."""
    line, cells = row
    width = max(place for place, cell in enumerate(header) if cell) + 1
    if delimiter == " " and sum(map(bool, cells)) != width:
        raise refusal(origin, line, "with spaces between cells, a row needs one under each heading")
    if any(cells[width:]):
        cause = (
            f"more cells than the header has; put quotes around a value that holds {delimiter!r}"
        )
        raise refusal(origin, line, cause)
    return (cells + [""] * width)[:width]


def decimal_mark(rows: Iterable[Row], delimiter: str, origin: str) -> str:
    """Taken from the first number that can be read only one way."""
    doubtful = []
    for line, cells in rows:
        for text in cells:
            point, comma = number(text, "."), number(text, ",")
            if math.isnan(point) != math.isnan(comma):
                return "," if math.isnan(point) else "."
            if abs(point - comma) > 0 and ("," in text or delimiter == ";"):
                doubtful.append((line, text, point, comma))
    if doubtful:
        line, text, point, comma = doubtful[0]
        cause = (
            f"{text} may mean {point:g} or {comma:g}; "
            "save the numbers without thousands separators, and with 1, 2 or 4 decimals"
        )
        raise refusal(origin, line, cause)
    return "."


def number(text: str, mark: str) -> float:
    """NaN unless the text is a finite number with this decimal mark."""
    text = _SPACED_THOUSANDS.sub("", text.replace("\N{MINUS SIGN}", "-"))
    text = re.sub(r"^\((.*)\)$", r"-\1", text)  # as accountants write it
    text = text.translate(_SWAP_MARKS) if mark == "," else text
    value = float(text.replace(",", "")) if re.fullmatch(_PLAIN, text, re.ASCII) else math.nan
    return value if math.isfinite(value) else math.nan
