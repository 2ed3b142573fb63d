"""MATLAB's binary format, level 5 (saved with -v6 or -v7).

scipy.io.loadmat is not used because it sets no limit on what a damaged file makes it allocate.
"""

import math
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from minsparse.cases.expressions import MAX_NESTING
from minsparse.cases.fields import EMPTY, Field, Fields, case_fields, cell_field, refusal
from minsparse.cases.files import MAX_BYTES
from minsparse.errors import InputError

MAX_ELEMENTS = 100_000
MAX_CELL_ELEMENTS = 2_000_000  # five for each name; further cell arrays are not kept
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_TYPES |= {13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_CELLS, _STRUCT, _CHARACTERS, _NUMERIC, _OPAQUE = 1, 2, 4, range(6, 16), 17
_UTF8 = 16
_DAMAGE = (ValueError, TypeError, LookupError, OverflowError, StopIteration, zlib.error)

Element = tuple[int, memoryview]


def is_matfile(content: bytes) -> bool:
    return content[124:_HEADER_BYTES] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")


def read_matfile(content: bytes, origin: str) -> Fields:
    if 2 in content[124:126]:
        raise refusal(origin, None, "MAT version 7.3 is not supported; save the case with -v7")
    reader = _Reader(origin, "<" if content[126:_HEADER_BYTES] == b"IM" else ">")
    try:
        with np.errstate(all="ignore"):
            reader.read(memoryview(content)[_HEADER_BYTES:])
    except InputError:
        raise
    except _DAMAGE:
        raise refusal(origin, None, "the .mat file is damaged or cut short") from None
    return case_fields(origin, reader.variables)


class _Reader:
    def __init__(self, origin: str, byte_order: str) -> None:
        self.origin = origin
        self.byte_order = byte_order
        self.variables: dict[str, Field] = {}
        self.elements_left = MAX_ELEMENTS
        self.cell_elements_left = MAX_CELL_ELEMENTS

    def read(self, data: memoryview) -> None:
        room = MAX_BYTES
        for kind, body in self._elements(data):
            if kind == _COMPRESSED:
                stream = zlib.decompressobj()
                inflated = stream.decompress(body, room + 1)
                room -= len(inflated)
                if room < 0:
                    raise self._past(f"{MAX_BYTES >> 20} MiB unpacked")
                if not stream.eof:
                    raise ValueError
                kind, body = next(self._elements(memoryview(inflated)))
            if kind != _MATRIX:
                raise ValueError
            self._variable(body, "", 0)

    def _past(self, limit: str) -> InputError:
        return refusal(self.origin, None, f"the file goes past the limit of {limit}")

    def _elements(self, data: memoryview) -> Iterator[Element]:
        while len(data):
            self.elements_left -= 1
            if self.elements_left < 0:
                raise self._past(f"{MAX_ELEMENTS:,} elements")
            kind, size = np.frombuffer(data[:8], self.byte_order + "u4").tolist()
            start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if kind >> 16:  # up to four bytes are packed into the tag
                kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
            if start + size > len(data):
                raise ValueError
            yield kind, data[start : start + size]
            data = data[end:]

    def _array(self, element: Element) -> NDArray[Any]:
        return np.frombuffer(element[1], self.byte_order + _TYPES[element[0]])

    def _variable(self, body: memoryview, name: str, depth: int) -> None:
        if depth > MAX_NESTING:
            raise self._past(f"{MAX_NESTING} levels of nesting")
        if not len(body):
            self.variables[name] = EMPTY
            return
        parts = self._elements(body)
        kind = int(self._array(next(parts))[0]) & 0xFF
        shape = [1, 1] if kind == _OPAQUE else self._array(next(parts))[:32].tolist()
        name += _identifier(next(parts)[1])
        if 0 in shape:
            self.variables[name] = EMPTY
        elif kind == _STRUCT and math.prod(shape) == 1:
            width, names = int(self._array(next(parts))[0]), next(parts)[1]
            for start in range(0, len(names), width):
                member = _identifier(names[start : start + width])
                self._variable(next(parts)[1], f"{name}.{member}", depth + 1)
        elif kind == _CHARACTERS:
            self.variables[name] = self._text(next(parts), shape)
        elif kind == _CELLS:
            self.variables[name] = self._cells(body, shape, depth)
        elif kind in _NUMERIC and len(shape) == 2:
            values = self._array(next(parts)).astype(float).reshape(shape, order="F")
            is_complex = any(np.nan_to_num(self._array(part)).any() for part in parts)
            self.variables[name] = Field(None if is_complex else values)
        else:
            self.variables[name] = Field(None)

    def _text(self, element: Element, shape: list[int]) -> Field:
        if element[0] == _UTF8:
            text = bytes(element[1]).decode(errors="replace")
        else:
            text = self._array(element).astype("<u2").tobytes().decode("utf-16-le", "replace")
        count = shape[0]
        if count == 1:
            return Field(text)
        if not 0 < count <= min(len(text), self.cell_elements_left):
            return Field(None)
        self.cell_elements_left -= count
        return cell_field([Field(text[k::count].rstrip()) for k in range(count)], (count, 1))

    def _cells(self, body: memoryview, shape: list[int], depth: int) -> Field:
        """The model uses no cell array, so one that cannot be read is no reason to refuse."""
        inner = _Reader(self.origin, self.byte_order)
        inner.elements_left, inner.cell_elements_left = self.cell_elements_left, 0
        items = []
        try:
            for _, item in islice(inner._elements(body), 3, None):  # after flags, shape and name
                inner._variable(item, "", depth + 1)
                items.append(inner.variables.pop("", Field(None)))
            return cell_field(items, shape)
        except _DAMAGE:
            return Field(None)
        finally:
            self.cell_elements_left = inner.elements_left


def _identifier(data: memoryview) -> str:
    return bytes(data[:64]).partition(b"\0")[0].decode("latin-1")
