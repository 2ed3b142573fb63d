"""What the readers of every format share: a strict check of the header, and what they return."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from types import NoneType
from typing import Any, NamedTuple

from minsparse.cases import Case
from minsparse.errors import InputError
from minsparse.existence.check import Witness
from minsparse.grid.network import Complexes, Network
from minsparse.model.settings import Model

# Each key's allowed types, or the keys of the table that it holds. A final "?" makes it optional.
Keys = Mapping[str, "tuple[type, ...] | Keys"]

NUMBER = (int, float)
NUMBER_OR_NULL = (int, float, NoneType)
CHANGES: Keys = {"loads?": (list,), "load_scale?": NUMBER, "flow_limit?": (str,)}
MODEL: Keys = {
    "order": (int,),
    "sparsity": (str,),
    "max_set_size": (int, NoneType),
    "simplified": (bool,),
    "symmetry": (str,),
    "grouping": (str,),
}
CLAIM_SLACK = 1e-9  # another machine may round the model's coefficients or the check differently


class Proof(NamedTuple):
    """A lower bound that was proved again, and the problem that it is for."""

    case: Case  # its `changes` name every difference from the file but `simplified`
    simplified: bool
    modelled: Network  # may lack constraints of the case; the stored point must meet the rest
    lower: float  # inf if no point is feasible
    point: Complexes  # voltages, then powers; empty if there is none
    witness: Witness | None = None  # that an exactly feasible point exists
    slack: float = CLAIM_SLACK  # the share of itself by which the claim may be missed


def require_keys(table: Any, keys: Keys, name: str = "the header") -> None:
    """Refuse a key that is missing, unknown or of another type, and a number that is not finite."""
    if not isinstance(table, dict):
        raise damaged(f"{name} cannot be {table!r:.60}")
    if unknown := table.keys() - {key.removesuffix("?") for key in keys}:
        raise damaged(f"{name} has the unknown key {min(unknown)!r:.60}")
    for written, allowed in keys.items():
        if (key := written.removesuffix("?")) not in table:
            if key == written:
                raise damaged(f"{name} has no {key}")
        elif isinstance(allowed, Mapping):
            require_keys(table[key], allowed, key)
        elif type(value := table[key]) not in allowed or (
            type(value) in NUMBER and not abs(value) <= sys.float_info.max
        ):
            raise damaged(f"{key} cannot be {value!r:.60}")


def damaged(cause: object) -> InputError:
    return InputError(f"its header is damaged: {cause}")


def model_of(header: Mapping[str, Any]) -> Model:
    try:
        return Model.checked(False, **header["model"])
    except InputError as error:
        raise damaged(error) from error


def with_changes(case: Case, changes: Mapping[str, Any]) -> Case:
    """The case varied as a header says. A change of the caller's that it undoes stays named."""
    try:
        varied = case.varied(**changes)
    except InputError as error:
        raise InputError(f"its header is damaged, or for other data ({error})") from error
    as_read = {"load_scale": 1.0, "flow_limit": case.as_read.flow_limit}
    undone = {key: value for key, value in as_read.items() if key in case.changes}
    return replace(varied, changes=undone | varied.changes)
