"""Godard's instances: MATPOWER's case57 with linear costs and no limits on branches."""

import re
from typing import Any

import numpy as np

from minsparse.cases.columns import Branch, CostModel
from minsparse.cases.standard import standard_case
from minsparse.errors import InputError

NAME = re.compile(r"case57_([0-9]{1,9})")
NAMES = tuple(f"case57_{instance}" for instance in range(1, 1001))
_PUBLISHED = (84, 260, 267, 299, 628, 683, 829, 868, 974)


def godard_case(name: str) -> tuple[dict[str, Any], list[str]]:
    """The case, and a note if its costs cannot be compared with published ones."""
    if name not in NAMES:
        raise InputError(f"{name} is not one of Godard's instances, {NAMES[0]} to {NAMES[-1]}")
    instance = int(name.removeprefix("case57_"))
    case = standard_case("case57")
    prices = np.floor(10 * np.random.RandomState(instance).random_sample(len(case["gen"]))) + 1
    case["gencost"] = [[CostModel.POLYNOMIAL, 0, 0, 2, price, 0] for price in prices]
    case["branch"][:, [Branch.RATE_A, Branch.ANGMIN, Branch.ANGMAX]] = 0
    note = "The costs are reconstructed, by the rule that gives the nine published instances."
    return case, [] if instance in _PUBLISHED else [note]
