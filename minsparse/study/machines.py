"""Which machine made a record, so that a figure of times can draw on one."""

import csv
from functools import cache

import pandas as pd

from minsparse.report.result import Result
from minsparse.resources import resource_path


def processor(result: Result, stored: bool) -> str:
    """Virtual machines of unlike speed report one name, so data/machines.csv tells them by date."""
    date = result.provenance.get("date", "")
    for period in _periods() if stored else []:
        if period["first"] <= date <= period["last"]:
            return period["cpu"]
    return result.provenance.get("hardware", {}).get("cpu") or "unknown"


def busiest(machines: pd.Series) -> str | None:
    """The machine that made the most runs."""
    return next(iter(machines.mode()), None)


@cache
def _periods() -> list[dict[str, str]]:
    with open(resource_path("data") / "machines.csv", encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))
