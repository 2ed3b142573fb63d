"""Godard's instances: MATPOWER's case57 with linear costs and no limits on branches."""

import csv
import re
from typing import Any

from minsparse.cases.columns import Branch, CostModel
from minsparse.errors import InputError
from minsparse.resources import resource_path

NAME = re.compile(r"case57_([0-9]+)")
_UNPUBLISHED = "391"


def godard_case(instance: str) -> dict[str, Any]:
    from pypower.case57 import case57

    with (resource_path("data") / "reference" / "case57_costs.csv").open(encoding="utf-8") as file:
        costs = {row["instance"]: row for row in csv.DictReader(file)}
    if instance not in costs:
        cause = (
            "is unavailable: no public source of its costs is known"
            if instance == _UNPUBLISHED
            else "is not one of Godard's instances"
        )
        raise InputError(f"case57_{instance} {cause}. The instances are {', '.join(costs)}.")
    case: dict[str, Any] = case57()
    prices = [float(costs[instance][f"gen{k + 1}"]) for k in range(len(case["gen"]))]
    case["gencost"] = [[CostModel.POLYNOMIAL, 0, 0, 2, price, 0] for price in prices]
    case["branch"][:, [Branch.RATE_A, Branch.ANGMIN, Branch.ANGMAX]] = 0
    return case
