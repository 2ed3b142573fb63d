"""Cases held in memory: PYPOWER dictionaries, and the structs of .mat files."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from minsparse.cases.fields import BRANCH_SHUNTS, EMPTY, Field, Fields, cell_field

_DEEPEST = 3


def read_dictionary(case: Mapping[Any, Any], origin: str) -> Fields:
    return Fields(origin, _members(case, "", 0))


def _members(struct: Mapping[Any, Any], prefix: str, depth: int) -> dict[str, Field]:
    members: dict[str, Field] = {}
    for name, value in struct.items():
        if isinstance(value, Mapping) and value and depth < _DEEPEST:
            members |= _members(value, f"{prefix}{name}.", depth + 1)
        else:
            members[f"{prefix}{name}"] = _field(value)
    return members


def numbers_digest(fields: Fields) -> str:
    """A SHA-256 of the numbers that depends on neither their type nor the order of the fields."""
    digest = hashlib.sha256()
    for name in (
        "baseMVA",
        "bus",
        "gen",
        "branch",
        "gencost",
        "dcline",
        "dclinecost",
        *BRANCH_SHUNTS,
    ):
        if fields.has(name):
            values = fields.matrix(name)
            digest.update(f"{name} {values.shape}".encode())
            canonical = np.where(np.isnan(values), np.nan, values + 0.0)  # one NaN and one zero
            digest.update(canonical.astype("<f8").tobytes())
    return digest.hexdigest()


def _field(value: Any) -> Field:
    if isinstance(value, str):
        return Field(value)
    if hasattr(value, "nnz"):  # a sparse matrix
        return Field(None) if min(value.shape) else EMPTY
    if value is None or (isinstance(value, Mapping) and not value):
        return EMPTY
    try:
        array = np.asarray(value)
        if array.size == 0:
            return EMPTY
        if array.dtype.kind in "US" and array.size == 1:
            return Field(str(array.item()))
        if array.dtype.kind in "UO" and all(isinstance(item, str) for item in array.flat):
            texts = [Field(str(item)) for item in array.flat]
            return cell_field(texts, (len(array), array.size // len(array)), "C")
        if array.dtype.kind == "S":
            return Field(None)
        array = array.astype(np.complex128)  # pandapower has stored branches as complex numbers
    except (TypeError, ValueError, OverflowError):
        return Field(None)
    if array.ndim > 2 or np.nan_to_num(array.imag).any():
        return Field(None)
    return Field(np.atleast_2d(array.real).copy())
