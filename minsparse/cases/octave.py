"""Octave's text format, which MATPOWER's savecase writes there under a .mat name."""

import math
import re
from dataclasses import replace

import numpy as np

from minsparse.cases.expressions import MAX_NESTING
from minsparse.cases.fields import EMPTY, Field, Fields, case_fields, cell_field, refusal
from minsparse.errors import InputError

_START = re.compile(r"\s*(?:[#%]\sCreated\sby\s.*\s*)?[#%]\sname:\s.*\n[#%]\stype:\s")
_KEY = re.compile(r"[#%]\s*(\w+):(.*)")
_NUMERIC = re.compile(r"(?:(?:float|bool|u?int[0-9]+) )?(?:scalar|matrix)|bool")


def is_octave_text(text: str) -> bool:
    return _START.match(text[:1000]) is not None


def read_octave_text(text: str, origin: str) -> Fields:
    reader = _Reader(text, origin)
    variables: dict[str, Field] = {}
    try:
        while reader.next_key():
            variables |= reader.variable(0)
    except InputError:
        raise
    except (ValueError, IndexError, OverflowError):
        raise reader.refusal("the file is damaged or cut short") from None
    return case_fields(origin, variables)


class _Reader:
    def __init__(self, text: str, origin: str) -> None:
        self.lines = text.split("\n")
        self.taken = 0
        self.origin = origin

    def refusal(self, cause: str) -> InputError:
        return refusal(self.origin, self.taken, f"in Octave's text format, {cause}")

    def next_key(self) -> str:
        """The key of the next line that is no comment: empty at the end, and "?" for data."""
        while self.taken < len(self.lines):
            line = self.lines[self.taken].strip()
            if match := _KEY.fullmatch(line):
                return match[1]
            if line and line[0] not in "#%":
                return "?"
            self.taken += 1
        return ""

    def _line(self) -> str:
        self.taken += 1
        return self.lines[self.taken - 1]

    def _value(self, key: str) -> str:
        found, line = self.next_key(), self._line()
        if found != key:
            raise self.refusal(f"expected '# {key}:', but found {line.strip()[:40]!r}")
        return line.partition(":")[2].strip()

    def variable(self, depth: int) -> dict[str, Field]:
        if depth > MAX_NESTING:
            raise self.refusal(f"the file goes past the limit of {MAX_NESTING} levels of nesting")
        name, line = self._value("name"), self.taken
        kind = " ".join(self._value("type").split()).removeprefix("global ")
        if kind in ("scalar struct", "struct"):
            if self.next_key() == "ndims":
                self._shape()
            members: dict[str, Field] = {}
            for _ in range(int(self._value("length"))):
                members |= self.variable(depth + 1)
            if kind == "struct":  # an array of structs
                return {name: Field(None, line)}
            return {f"{name}.{member}": field for member, field in members.items()}
        if kind == "cell":
            shape = self._shape()
            items = [[*self.variable(depth + 1).values()] for _ in range(math.prod(shape))]
            field = cell_field([own[0] if len(own) == 1 else Field(None) for own in items], shape)
        elif kind.endswith("string"):
            field = self._text()
        elif _NUMERIC.fullmatch(kind.removeprefix("null_")):
            field = self._numbers(kind)
        else:
            field = self._unread()
        return {name: replace(field, line=line)}

    def _shape(self) -> list[int]:
        if self.next_key() == "rows":
            return [int(self._value("rows")), int(self._value("columns"))]
        self._value("ndims")
        return [int(size) for size in self._line().split()[:32]]

    def _text(self) -> Field:
        if self.next_key() != "elements":
            return self._unread()
        rows = []
        for _ in range(int(self._value("elements"))):
            missing, parts = int(self._value("length")), list[str]()
            while missing >= 0:  # in bytes, and a text may span lines
                parts.append(self._line())
                missing -= len(parts[-1].encode(errors="replace")) + 1
            text = "\n".join(parts)
            rows.append(Field(text.rstrip() if missing < -1 else text))  # an editor padded the line
        return rows[0] if len(rows) == 1 else cell_field(rows, [len(rows), 1])

    def _numbers(self, kind: str) -> Field:
        by_rows = self.next_key() == "rows"
        shape = self._shape() if kind.endswith("matrix") else [1, 1]
        lines, numbers = [], list[float]()
        while self.next_key() == "?":
            row = self._line().replace("NA", "NaN").split()
            if by_rows and len(row) != shape[1]:
                raise self.refusal(f"a row has {len(row)} columns instead of {shape[1]}")
            numbers += map(float, row)
            lines.append(self.taken)
        if len(numbers) != math.prod(shape):
            raise ValueError
        if not numbers or len(shape) != 2:
            return Field(None) if numbers else EMPTY
        values = np.array(numbers).reshape(shape, order="C" if by_rows else "F")
        return Field(values, row_lines=np.array(lines) if by_rows else None)

    def _unread(self) -> Field:
        """Sparse and complex matrices, ranges and the like."""
        empty = False
        while (key := self.next_key()) not in ("name", ""):
            empty |= self._line().split()[-1] == "0" and key in ("rows", "columns")
        return EMPTY if empty else Field(None)
