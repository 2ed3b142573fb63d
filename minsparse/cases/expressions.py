"""The arithmetic of MATLAB that case files use, evaluated as it is parsed."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from minsparse.cases.fields import Field, cell_field
from minsparse.cases.tokens import MAX_NUMBERS, Tokens
from minsparse.grid.network import Ints

Matrix = NDArray[Any]  # two-dimensional, of floats or booleans
MAX_NESTING = 32

_CONSTANTS = {"Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan, "pi": math.pi}
_LOGICAL = {"true": True, "false": False}
_FUNCTIONS: dict[str, Callable[[Matrix], Matrix]] = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "isinf": np.isinf,
    "find": lambda x: (np.flatnonzero(x.T) + 1.0).reshape((1, -1) if len(x) == 1 else (-1, 1)),
}
_FILLED = {"zeros": 0.0, "ones": 1.0, **_LOGICAL} | {
    name: _CONSTANTS[name] for name in ("Inf", "inf", "NaN", "nan")
}
_SIZED = {*_FILLED, "size", "length", "numel", "repmat"}
_RANGE, _SUM, _PRODUCT, _POWER = 4, 5, 6, 7
_OPERATORS: dict[str, tuple[int, np.ufunc]] = {
    "|": (1, np.logical_or),
    "&": (2, np.logical_and),
    "==": (3, np.equal),
    "~=": (3, np.not_equal),
    "<": (3, np.less),
    "<=": (3, np.less_equal),
    ">": (3, np.greater),
    ">=": (3, np.greater_equal),
    "+": (_SUM, np.add),
    "-": (_SUM, np.subtract),
    "*": (_PRODUCT, np.multiply),
    ".*": (_PRODUCT, np.multiply),
    "/": (_PRODUCT, np.divide),
    "./": (_PRODUCT, np.divide),
    "^": (_POWER, np.power),
    ".^": (_POWER, np.power),
}


def scalar(number: float) -> Field:
    return Field(np.array([[number]], dtype=float))


class Expressions:
    def __init__(self, tokens: Tokens, variables: dict[str, Field]) -> None:
        self._tokens = tokens
        self._variables = variables
        self._depth = 0
        self._ends: list[int] = []  # what `end` means in each open subscript

    def value(self, in_brackets: bool = False, weakest: int = 0) -> Field:
        """An expression whose operators bind at least as tightly as `weakest`."""
        tokens = self._tokens
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise tokens.refusal(f"nested deeper than the limit of {MAX_NESTING}")
        left = self._signed(in_brackets, weakest)
        while True:
            symbol = tokens.next.text
            if symbol == ":" and weakest <= _RANGE:
                left = self._range(left, in_brackets)
                continue
            if symbol not in _OPERATORS or (level := _OPERATORS[symbol][0]) < weakest:
                break
            signs_next_cell = tokens.next.after_space and not tokens.space_follows_next
            if in_brackets and level == _SUM and signs_next_cell:  # [1 -2] has two cells
                break
            tokens.take()
            left = self._apply(symbol, left, self.value(in_brackets, level + 1))
        self._depth -= 1
        return left

    def numbers(self, field: Field) -> Matrix:
        if not isinstance(field.value, np.ndarray):
            raise self._tokens.refusal("expected numbers, but found text or a cell array")
        self._tokens.spend(field.value.size)
        return field.value

    def subscripts(self, matrix: Matrix, growing: bool = False) -> tuple[Ints, Ints]:
        """`(rows, columns)`, as positions from 0, maybe outside a matrix that is growing."""
        self._tokens.expect("(")
        rows = self._subscript(matrix.shape[0], growing)
        if not self._tokens.accept(","):
            raise self._tokens.refusal("only subscripts of the form (rows, columns) are supported")
        columns = self._subscript(matrix.shape[1], growing)
        self._tokens.expect(")")
        self._tokens.spend(len(rows) * len(columns))
        return rows[:, None], columns[None, :]

    def _subscript(self, size: int, growing: bool) -> Ints:
        if self._tokens.accept(":"):
            return np.arange(size)
        self._ends.append(size)
        index = self.numbers(self.value()).ravel(order="F")
        self._ends.pop()
        if index.dtype == bool:
            index = np.flatnonzero(index) + 1
        last = MAX_NUMBERS if growing else size
        if not ((index >= 1) & (index <= last) & (index == np.floor(index))).all():
            raise self._tokens.refusal(f"a subscript is not a whole number from 1 to {last:,}")
        return index.astype(np.int64) - 1

    def _signed(self, in_brackets: bool, weakest: int) -> Field:
        sign = self._tokens.next.text
        if self._tokens.accept("+", "-"):
            operand = self.numbers(self.value(in_brackets, max(weakest, _POWER)))
            return Field(operand * (-1.0 if sign == "-" else 1.0))
        if self._tokens.accept("~"):
            return Field(self.numbers(self.value(in_brackets, max(weakest, _POWER))) == 0)
        value = self._operand(in_brackets)
        while not self._tokens.next.after_space and self._tokens.accept("'"):
            if value.value is None:
                value = Field(None, cells=None if value.cells is None else value.cells.T)
            else:
                value = Field(self.numbers(value).T)
        return value

    def _operand(self, in_brackets: bool) -> Field:
        token = self._tokens.take()
        if token.kind == "number":
            return scalar(float(token.text.lower().replace("d", "e")))
        if token.kind == "text":
            return Field(token.text[1:-1].replace(2 * token.text[0], token.text[0]))
        if token.kind == "name":
            return self._named(token.text, token.line, in_brackets)
        if token.text == "(":
            return self._closed(self.value())
        if token.text == "[":
            return self._matrix(token.line)
        if token.text == "{":
            return self._cell_array(token.line)
        raise self._tokens.refusal(f"expected a value, but found {token}", token.line)

    def _closed(self, value: Field) -> Field:
        self._tokens.expect(")")
        return value

    def _named(self, name: str, line: int, in_brackets: bool) -> Field:
        tokens = self._tokens
        called = tokens.next.text == "(" and not (in_brackets and tokens.next.after_space)
        if name in self._variables:
            if not called:
                return self._variables[name]
            matrix = self.numbers(self._variables[name])
            return Field(matrix[self.subscripts(matrix)])
        if name in _FUNCTIONS and called:
            tokens.take()
            return Field(_FUNCTIONS[name](self.numbers(self._closed(self.value())).astype(float)))
        if name in _SIZED and called:
            tokens.take()
            arguments = [self.numbers(self.value())]
            while tokens.accept(","):
                arguments.append(self.numbers(self.value()))
            return self._closed(Field(self._sized(name, arguments)))
        if name in _CONSTANTS:
            return scalar(_CONSTANTS[name])
        if name in _LOGICAL:
            return Field(np.array([[_LOGICAL[name]]]))
        if name == "end" and self._ends:
            return scalar(self._ends[-1])
        raise tokens.refusal(f"{name[:40]!r} is neither a variable nor a supported function", line)

    def _sized(self, name: str, arguments: list[Matrix]) -> Matrix:
        """The functions that tell a size, or make a matrix of one."""
        subject = np.array([[_FILLED[name]]]) if name in _FILLED else arguments.pop(0)
        given = np.concatenate([[], *(argument.ravel()[:3] for argument in arguments)]).tolist()
        counts = [int(k) for k in given if k.is_integer() and abs(k) <= MAX_NUMBERS]
        if len(counts) == len(given):
            if name == "size" and counts in ([], [1], [2]):
                return np.array([[subject.shape[k - 1] for k in counts or (1, 2)]], dtype=float)
            if name in ("length", "numel") and not counts:
                longest = max(subject.shape) if subject.size else 0
                return np.array([[longest if name == "length" else subject.size]], dtype=float)
            if name in (*_FILLED, "repmat") and len(counts) in (1, 2):
                rows, columns = max(counts[0], 0), max(counts[-1], 0)
                self._tokens.spend(max(rows, 1) * max(columns, 1) * max(subject.size, 1))
                return np.tile(subject, (rows, columns))
        raise self._tokens.refusal(f"these arguments of {name} are not supported")

    def _apply(self, symbol: str, left: Field, right: Field) -> Field:
        a, b = self.numbers(left).astype(float), self.numbers(right).astype(float)
        single = (a.size == 1, b.size == 1)
        if not {"*": any(single), "/": single[1], "^": all(single)}.get(symbol, True):
            raise self._tokens.refusal(f"{symbol} of matrices is not supported; .{symbol} is")
        if not any(single) and a.shape != b.shape:
            raise self._tokens.refusal(f"{symbol} joins the sizes {a.shape} and {b.shape}")
        return Field(_OPERATORS[symbol][1](a, b))

    def _range(self, start: Field, in_brackets: bool) -> Field:
        parts = [self.numbers(start)]
        while self._tokens.accept(":"):
            parts.append(self.numbers(self.value(in_brackets, _SUM)))
        whole = [int(p.item()) for p in parts if p.size == 1 and float(p.item()).is_integer()]
        if len(whole) != len(parts) or len(parts) > 3 or whole[1:-1] == [0]:
            raise self._tokens.refusal("a range must be first:last or first:step:last, in integers")
        first, step, last = whole if len(whole) == 3 else (whole[0], 1, whole[1])
        count = max((last - first) // step + 1, 0)
        self._tokens.spend(count)
        return Field(np.arange(count, dtype=np.float64)[None, :] * step + first)

    def _matrix(self, opened: int) -> Field:
        tokens = self._tokens
        rows: list[tuple[int, list[float]]] = []
        while not tokens.accept("]"):
            if tokens.next.kind == "end":
                raise tokens.refusal("this [ is never closed", opened)
            if not tokens.accept(";", "\n"):
                rows += tokens.plain_rows() or self._computed_rows()
        rows = [(line, row) for line, row in rows if row]
        if not rows:
            return Field(np.zeros((0, 0)))
        widths = np.array([len(row) for _, row in rows])
        usual = np.sort(widths)[len(rows) // 2]
        for line, row in rows:
            if len(row) != usual:
                cause = f"ragged row: it has {len(row)} columns, and others have {usual}"
                raise tokens.refusal(cause, line)
        lines = np.array([line for line, _ in rows])
        logical = all(isinstance(item, bool) for _, row in rows for item in row)  # so a mask
        values = np.array([row for _, row in rows], dtype=bool if logical else float)
        return Field(values, row_lines=lines)

    def _computed_rows(self) -> list[tuple[int, list[float]]]:
        """Everything up to the next row separator; several rows if its parts are matrices."""
        tokens = self._tokens
        line, parts = tokens.next.line, []
        while tokens.next.text not in (";", "\n", "]", ""):
            if (part := self.numbers(self.value(in_brackets=True))).size:
                parts.append(part)
            separated = tokens.next.after_space or tokens.next.text in (";", "\n", "]")
            if not tokens.accept(",") and not separated:
                raise tokens.refusal(f"unexpected {tokens.next} in a matrix")
        if len({len(part) for part in parts}) > 1:
            raise tokens.refusal("matrices side by side have different heights", line)
        tokens.spend(10 * sum(part.size for part in parts))  # lists weigh more than arrays
        return [(line, row) for row in np.hstack(parts).tolist()] if parts else []

    def _cell_array(self, opened: int) -> Field:
        """Cell arrays hold names, which the model does not use, so any shape will do."""
        tokens = self._tokens
        rows: list[list[Field]] = [[]]
        while not tokens.accept("}"):
            if tokens.next.kind == "end":
                raise tokens.refusal("this { is never closed", opened)
            if tokens.accept(";", "\n"):
                rows.append([])
            elif not tokens.accept(","):
                rows[-1].append(self.value(in_brackets=True))
        rows = [row for row in rows if row]
        items = [item for row in rows for item in row]
        # Cells within cells are not kept: a few lines could nest them to any size.
        if len({len(row) for row in rows}) > 1 or any(item.value is None for item in items):
            return Field(None)
        return cell_field(items, (len(rows), -1), "C")
