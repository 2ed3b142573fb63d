"""A case's fields as they were written, each able to say where it came from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from minsparse.cases.elements import Element, Elements
from minsparse.errors import InputError
from minsparse.grid.network import Floats, Ints

Mask = NDArray[np.bool_]

# Far beyond any physical quantity, and small enough that no later product overflows.
LARGEST_NUMBER = 1e30
# pandapower's per-unit columns beside BR_B: total conductance, and what the target end adds.
BRANCH_SHUNTS = ("branch_g", "branch_g_asym", "branch_b_asym")


def refusal(origin: str, line: int | None, cause: str) -> InputError:
    return InputError(f"{origin}, line {line}: {cause}" if line else f"{origin}: {cause}")


@dataclass(frozen=True)
class Field:
    """A real matrix, a text, or (None) anything else that is not empty."""

    value: Floats | str | None
    line: int | None = None
    row_lines: Ints | None = None
    cells: NDArray[np.object_] | None = None  # a cell array, kept only to be written again

    @property
    def content(self) -> Any:
        return self.cells if self.value is None else self.value

    @property
    def is_empty(self) -> bool:
        return isinstance(self.value, np.ndarray) and self.value.size == 0


EMPTY = Field(np.zeros((0, 0)))


def cell_field(items: Sequence[Field], shape: Sequence[int], order: Any = "F") -> Field:
    if not items:
        return EMPTY
    if len(shape) != 2 or any(item.content is None for item in items):
        return Field(None)
    cells = np.fromiter((item.content for item in items), dtype=object, count=len(items))
    return Field(None, cells=cells.reshape(shape, order=order))


@dataclass(frozen=True)
class Table:
    """Some rows of one of the case's matrices."""

    origin: str
    name: str
    values: Floats
    rows: Ints  # 1-based, in the whole matrix
    lines: Ints | None
    elements: Sequence[Element] = ()  # by row of the whole matrix, for a pandapower net

    def __len__(self) -> int:
        return len(self.values)

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    def select(self, chosen: Mask | Ints) -> "Table":
        lines = None if self.lines is None else self.lines[chosen]
        return replace(self, values=self.values[chosen], rows=self.rows[chosen], lines=lines)

    def refusal(self, position: int, cause: str) -> InputError:
        line = None if self.lines is None else int(self.lines[position])
        row = self.rows[position]
        where = self.elements[row - 1] if self.elements else f"{self.name} row {row}"
        return refusal(self.origin, line, f"{where}: {cause}")

    def refuse(self, wrong: Mask, cause: str, *shown: Floats) -> None:
        """Raise on the first wrong row, with its entries of `shown` formatted into the cause."""
        if wrong.any():
            first = int(wrong.argmax())
            raise self.refusal(first, cause.format(*(f"{each[first]:.15g}" for each in shown)))

    def limit(self, column: IntEnum) -> Floats:
        """A column that may hold infinities."""
        values = self.values[:, column]
        self.refuse(np.isnan(values), f"{column.name} is NaN")
        return np.where(np.abs(values) > LARGEST_NUMBER, np.copysign(np.inf, values), values)

    def finite(self, column: IntEnum) -> Floats:
        values = self.limit(column)
        cause = f"{column.name} is {{}}, but must be finite and within ±{LARGEST_NUMBER:g}"
        self.refuse(np.isinf(values), cause, self.values[:, column])
        return values

    def interval(self, lower: IntEnum, upper: IntEnum) -> tuple[Floats, Floats]:
        low, high = self.limit(lower), self.limit(upper)
        self.refuse(low > high, f"{lower.name} {{}} is above {upper.name} {{}}", low, high)
        cause = f"{lower.name} and {upper.name} are both {{}}"
        self.refuse((low == high) & np.isinf(low), cause, low)
        return low, high


@dataclass(frozen=True)
class Fields:
    origin: str
    by_name: dict[str, Field]
    flow_limit: str = "power"  # or "current"
    from_pandapower: bool = False
    elements: Elements | None = None  # of a pandapower net
    as_matpower: "Fields | None" = None  # an export of pandapower, before it got that meaning
    dispatchable_loads: bool = True  # whether PMIN < 0 = PMAX marks one, as only in MATPOWER
    notes: tuple[str, ...] = ()  # of the reader

    @property
    def stated_version(self) -> str | None:
        if not self.has("version"):
            return None
        value = self.by_name["version"].value
        if isinstance(value, np.ndarray) and value.size == 1:
            value = f"{value.item():g}"
        if not isinstance(value, str) or value not in ("1", "2"):
            raise self.refusal("version", "version must be '1' or '2'")
        return value

    def with_matrices(self, **matrices: Floats) -> "Fields":
        """With new values in the same rows."""
        new = {k: replace(self.by_name.get(k, EMPTY), value=v) for k, v in matrices.items()}
        return replace(self, by_name=self.by_name | new)

    def has(self, name: str) -> bool:
        return name in self.by_name and not self.by_name[name].is_empty

    def refusal(self, name: str, cause: str) -> InputError:
        field = self.by_name.get(name)
        return refusal(self.origin, field.line if field else None, cause)

    def matrix(self, name: str) -> Floats:
        if not self.has(name):
            state = "is empty" if name in self.by_name else "is missing"
            raise self.refusal(name, f"{name} {state}, and an optimal power flow needs it")
        value = self.by_name[name].value
        if not isinstance(value, np.ndarray):
            raise self.refusal(name, f"{name} must be a matrix of real numbers")
        return value

    def table(self, name: str, width: int, optional: bool = False) -> Table:
        """The named matrix, which needs at least `width` columns."""
        if optional and not self.has(name):
            return Table(self.origin, name, np.zeros((0, width)), np.zeros(0, np.int64), None)
        values = self.matrix(name)
        lines = self.by_name[name].row_lines
        rows = np.arange(1, len(values) + 1)
        table = Table(self.origin, name, values, rows, lines, self._row_elements(name))
        if table.width < width:
            raise table.refusal(0, f"it has {table.width} columns, but needs at least {width}")
        return table

    def _row_elements(self, name: str) -> Sequence[Element]:
        if self.elements is None:
            return ()
        if name == "bus":
            numbers = self.matrix(name)[:, 0].astype(int).tolist()
            return [self.elements.inner.get(k, Element("bus", k)) for k in numbers]
        own = getattr(self.elements, name.removesuffix("cost"), ())
        return own * 2 if name == "gencost" else own


def case_fields(origin: str, variables: dict[str, Field], struct: str | None = None) -> Fields:
    """The case among a file's variables, where the fields of structs have dotted names."""
    if struct is None:
        structs = [name.removesuffix(".bus") for name in variables if name.endswith(".bus")]
        structs = [name for name in structs if "." not in name]
        if not structs and "bus" in variables:
            return Fields(origin, variables)
        if len(structs) > 1 and "mpc" not in structs:
            raise refusal(origin, None, f"it holds several cases: {', '.join(structs)}")
        struct = structs[0] if len(structs) == 1 else "mpc"
    prefix = f"{struct}."
    own = {k.removeprefix(prefix): v for k, v in variables.items() if k.startswith(prefix)}
    if not own:
        raise refusal(origin, None, "not a MATPOWER case: it defines no bus matrix")
    return Fields(origin, own)
