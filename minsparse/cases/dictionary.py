"""Cases held in memory: PYPOWER dictionaries, and the structs of .mat files."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import issparse

from minsparse.cases.fields import Field, Fields


def read_dictionary(case: Mapping[Any, Any], origin: str) -> Fields:
    return Fields(origin, {str(name): _field(value) for name, value in case.items()})


def numbers_digest(fields: Fields) -> str:
    """A SHA-256 of the numbers that depends on neither their type nor the order of the fields."""
    digest = hashlib.sha256()
    for name in ("baseMVA", "bus", "gen", "branch", "gencost", "dcline", "dclinecost"):
        if fields.has(name):
            values = fields.matrix(name)
            digest.update(f"{name} {values.shape}".encode())
            canonical = np.where(np.isnan(values), np.nan, values + 0.0)  # one NaN and one zero
            digest.update(canonical.astype("<f8").tobytes())
    return digest.hexdigest()


def _field(value: Any) -> Field:
    empty = Field(np.zeros((0, 0)))
    if isinstance(value, str):
        return Field(value)
    if issparse(value):
        return Field(None) if min(value.shape) else empty
    if value is None or (isinstance(value, Mapping) and not value):
        return empty
    try:
        array = np.asarray(value)
        if array.size == 0:
            return empty
        if array.dtype.kind in "US":
            return Field(str(array.item()))
        array = array.astype(np.complex128)  # pandapower has stored branches as complex numbers
    except (TypeError, ValueError, OverflowError):
        return Field(None)
    if array.ndim > 2 or np.nan_to_num(array.imag).any():
        return Field(None)
    return Field(np.atleast_2d(array.real).copy())
