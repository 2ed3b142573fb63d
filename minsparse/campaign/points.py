"""Each solve's best point and prices, and the long tables that gather them.

Every solve keeps its own, so that the tables can be asked for later without solving again.
"""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from minsparse.campaign import records, summary
from minsparse.errors import InputError
from minsparse.report.result import Result

KEY = ("case", "scenario", "load_scale")
COLUMNS = {
    "buses": ("bus", "magnitude", "angle_degrees", "p_per_mwh", "q_per_mvarh"),
    "generators": ("generator", "bus", "p_mw", "q_mvar"),
}
FILES = tuple(f"{table}.csv" for table in COLUMNS)


def encoded(result: Result) -> bytes | None:
    """JSON with the columns of each table, or None if the result holds no point."""
    if result.upper_bound is None:
        return None
    try:
        tables = {"buses": [result.voltages, result.prices], "generators": [result.dispatch]}
    except InputError:
        return None
    content = {
        name: {
            column.name: [None if _unknown(cell) else cell for cell in column.tolist()]
            for frame in frames
            for column in (frame.index, *(frame[heading] for heading in frame))
            if column.name in (*COLUMNS[name], "name")
        }
        for name, frames in tables.items()
    }
    return json.dumps(content, separators=(",", ":")).encode()


def write_tables(folder: Path, rows: Sequence[dict[str, Any]]) -> None:
    """For those of the summary's `rows` that have a point. One solve is in memory at a time."""
    solved = [row for row in rows if row["upper_bound"] is not None]
    for table, file in zip(COLUMNS, FILES, strict=True):
        records.write_whole(folder / file, _pieces(folder, table, solved))


def _pieces(folder: Path, table: str, rows: Sequence[dict[str, Any]]) -> Iterator[bytes]:
    def stored(row: dict[str, Any]) -> Any:
        return json.loads(records.point_of(folder / row["record"]).read_bytes())[table]

    named = any("name" in stored(row) for row in {row["case"]: row for row in rows}.values())
    headings = COLUMNS[table] + ("name",) * named
    yield summary.csv_lines([(*KEY, *headings, "gap_percent")])
    for row in rows:
        own, key = stored(row), [row[name] for name in KEY]
        columns = (own.get(name, [None] * len(own["bus"])) for name in headings)
        lines = ((*key, *cells, row["gap_percent"]) for cells in zip(*columns, strict=True))
        yield summary.csv_lines(lines)


def _unknown(cell: object) -> bool:
    return isinstance(cell, float) and not math.isfinite(cell)
