"""Which machine made a record, so that a figure of times can draw on one."""

from functools import cache

import pandas as pd

from minsparse.resources import resource_path
from minsparse.study.cells import Cell


def processor(cell: Cell) -> str:
    """Virtual machines of unlike speed report one name, so data/machines.csv tells them by date."""
    provenance = cell.result.provenance if cell.result else {}
    if cell.origin == "stored":
        for first, last, cpu in _periods().itertuples(index=False):
            if first <= provenance.get("date", "") <= last:
                return cpu
    return provenance.get("hardware", {}).get("cpu") or "unknown"


def busiest(machines: pd.Series) -> str | None:
    """The machine that made the most runs."""
    return next(iter(machines.mode()), None)


@cache
def _periods() -> pd.DataFrame:
    return pd.read_csv(resource_path("data") / "machines.csv")
