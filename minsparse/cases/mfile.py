"""The statements of a MATPOWER .m file. Nothing is executed, and nothing unknown is skipped."""

from dataclasses import replace
from enum import IntEnum

import numpy as np

from minsparse.cases.columns import Branch, Bus, BusType, CostModel, Gen, GenCost
from minsparse.cases.expressions import Expressions, scalar
from minsparse.cases.fields import EMPTY, Field, Fields, case_fields
from minsparse.cases.tokens import Tokens
from minsparse.grid.network import Ints

_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
_SEPARATORS = (";", ",", "\n")


def _columns(*columns: IntEnum) -> dict[str, int]:
    return {column.name: column + 1 for column in columns}


# In the order in which MATPOWER's functions return them, which is not that of the columns.
_INDEX_FUNCTIONS: dict[str, dict[str, int]] = {
    "idx_bus": {**BusType.__members__, **_columns(*Bus)},
    "idx_gen": _columns(*list(Gen)[:10], *list(Gen)[21:], *list(Gen)[10:21]),
    "idx_brch": _columns(
        *list(Branch)[:11], *list(Branch)[13:19], *list(Branch)[11:13], *list(Branch)[19:]
    ),
    "idx_cost": {**CostModel.__members__, **_columns(*GenCost)},
}


def read_mfile(source: str, origin: str) -> Fields:
    with np.errstate(all="ignore"):
        return _Script(Tokens(source, origin)).read()


class _Script:
    def __init__(self, tokens: Tokens) -> None:
        self.tokens = tokens
        self.variables: dict[str, Field] = {}  # a struct's fields go by their dotted names
        self.structs: set[str] = set()
        self.expressions = Expressions(tokens, self.variables)

    def read(self) -> Fields:
        tokens = self.tokens
        self._skip_separators()
        outputs = self._header() if tokens.accept("function") else []
        self._statements()
        if outputs and tokens.accept("end", "endfunction"):
            self._skip_separators()
        if tokens.next.text not in ("return", ""):
            raise tokens.refusal(f"unsupported statement, starting with {tokens.next}")
        found = {
            name: replace(field, value=field.value.astype(float))
            if isinstance(field.value, np.ndarray)
            else field
            for name, field in self.variables.items()
        }
        if len(outputs) > 1:
            pairs = zip(_VERSION_1_OUTPUTS, outputs, strict=False)
            found = {name: found[output] for name, output in pairs if output in found}
            return case_fields(tokens.origin, found | {"version": Field("1")})
        return case_fields(tokens.origin, found, *outputs)

    def _skip_separators(self) -> None:
        while self.tokens.accept(*_SEPARATORS):
            pass

    def _names(self) -> list[str]:
        names = []
        while not self.tokens.accept("]"):
            names.append("~" if self.tokens.accept("~") else self.tokens.name())
            self.tokens.accept(",")
        return names

    def _header(self) -> list[str]:
        tokens = self.tokens
        outputs = self._names() if tokens.accept("[") else [tokens.name()]
        if len(outputs) not in (1, 4, 6):
            raise tokens.refusal("a case returns a struct, or the 4 or 6 values of version 1")
        tokens.expect("=")
        while tokens.next.text not in (*_SEPARATORS, ""):  # named after the file, in any way
            tokens.take()
        return outputs

    def _statements(self, conditional: bool = False) -> None:
        tokens = self.tokens
        self._skip_separators()
        while tokens.next.text not in ("end", "endfunction", "return", ""):
            if not conditional and tokens.accept("if"):
                self._conditional()
            elif tokens.accept("define_constants"):
                for constants in _INDEX_FUNCTIONS.values():
                    self.variables.update({name: scalar(k) for name, k in constants.items()})
            elif tokens.accept("["):
                self._index_names()
            else:
                self._assignment()
            if tokens.next.text not in _SEPARATORS:
                raise tokens.refusal(f"expected the end of the statement, but found {tokens.next}")
            self._skip_separators()

    def _conditional(self) -> None:
        """A plain if ... end. Its body must be understood even when it has no effect."""
        condition = self.expressions.numbers(self.expressions.value())
        if np.isnan(condition).any():
            raise self.tokens.refusal("the condition is NaN")
        self.tokens.spend(len(self.variables))
        before = dict(self.variables)
        self._statements(conditional=True)
        self.tokens.expect("end")
        if not (condition.size and condition.all()):
            self.variables.clear()
            self.variables.update(before)

    def _index_names(self) -> None:
        tokens = self.tokens
        line, names = tokens.next.line, self._names()
        tokens.expect("=")
        values = _INDEX_FUNCTIONS.get(tokens.take().text, {}).values()
        if not 0 < len(names) <= len(values):
            cause = f"only the outputs of {', '.join(_INDEX_FUNCTIONS)} can be assigned to a list"
            raise tokens.refusal(cause, line)
        if tokens.accept("("):
            tokens.expect(")")
        self.variables.update(zip(names, map(scalar, values), strict=False))

    def _assignment(self) -> None:
        tokens = self.tokens
        target = tokens.take()
        name, line = target.text, target.line
        if target.kind == "name" and tokens.accept("="):
            self._require_no_overwritten_struct(name, line)
            field = replace(self.expressions.value(), line=line)
            if field.row_lines is None and isinstance(field.value, np.ndarray):
                field = replace(field, row_lines=np.full(len(field.value), line))
            self.variables[name] = field
        elif tokens.next.text == "(" and (
            name in self.variables or name.rpartition(".")[0] in self.structs
        ):
            self._require_no_overwritten_struct(name, line)
            self.variables[name] = self._edited(self.variables.get(name, EMPTY), line)
        else:
            raise tokens.refusal(f"unsupported statement, starting with {target}", line)

    def _edited(self, field: Field, line: int) -> Field:
        """`(rows, columns) = value`, which may add to the matrix, or delete from it with []."""
        tokens = self.tokens
        matrix = field.cells if field.cells is not None else self.expressions.numbers(field)
        rows, columns = self.expressions.subscripts(matrix, growing=True)
        tokens.expect("=")
        value = self.expressions.numbers(self.expressions.value())
        if value.shape == (0, 0):
            return self._without(field, rows.ravel(), columns.ravel(), line)
        matrix = self.expressions.numbers(field)
        if matrix.shape == (0, 0):  # a colon takes its extent from the value
            columns = columns if columns.size else np.arange(value.shape[1])[None, :]
            rows = rows if rows.size else np.arange(value.shape[0])[:, None]
        shape = (rows.size, columns.size)
        if value.size != 1 and value.squeeze().shape != tuple(n for n in shape if n != 1):
            raise tokens.refusal(f"cannot assign the size {value.shape} to {shape}", line)
        height = max(matrix.shape[0], int(rows.max(initial=-1)) + 1)
        width = max(matrix.shape[1], int(columns.max(initial=-1)) + 1)
        tokens.spend(height * max(width, 1) - matrix.size)
        edited = np.zeros((height, width), np.result_type(matrix, value))  # a mask stays a mask
        lines = np.full(height, line)
        edited[: matrix.shape[0], : matrix.shape[1]] = matrix
        edited[rows, columns] = value if value.size == 1 else value.reshape(shape)
        if field.row_lines is not None:
            lines[: len(matrix)] = field.row_lines
        return Field(edited, field.line or line, lines)

    def _without(self, field: Field, rows: Ints, columns: Ints, line: int) -> Field:
        height, width = field.content.shape
        self.tokens.spend(height * width)
        if (rows >= height).any() or (columns >= width).any():
            raise self.tokens.refusal(f"cannot delete outside the size {(height, width)}", line)
        if len(set(columns)) == width:
            rest = np.delete(field.content, rows, axis=0)
            if field.row_lines is not None:
                field = replace(field, row_lines=np.delete(field.row_lines, rows))
        elif len(set(rows)) == height:
            rest = np.delete(field.content, columns, axis=1)
        else:
            raise self.tokens.refusal("only whole rows or whole columns can be deleted", line)
        return replace(field, cells=rest) if field.value is None else replace(field, value=rest)

    def _require_no_overwritten_struct(self, name: str, line: int) -> None:
        if name in self.structs:
            raise self.tokens.refusal(f"replacing the struct {name} is not supported", line)
        while name := name.rpartition(".")[0]:
            self.structs.add(name)
