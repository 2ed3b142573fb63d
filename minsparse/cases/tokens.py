"""MATLAB source as a stream of tokens."""

import re
from typing import NamedTuple

from minsparse.cases.fields import refusal
from minsparse.errors import InputError

MAX_TOKENS = 5_000_000  # a row of plain numbers counts as one
MAX_NUMBERS = 100_000_000  # read or computed, in all

_GAP = re.compile(r"[^\S\n]*(?:[%#].*)?")
_TOKEN = re.compile(
    r"""(?P<continuation>\.\.\..*\n(?:[^\S\n]*%.*\n)?)
    |(?P<number>(?:[0-9]+(?:\.(?![*/^']|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)
    |(?P<name>[^\W\d]\w*(?:\.[^\W\d]\w*){0,32})
    |(?P<text>(?<![\w)\]}'.])'[^'\n]*(?:''[^'\n]*){0,999}'|"[^"\n]*(?:""[^"\n]*){0,999}")
    |(?P<symbol>\.[*/^]|[=~<>]=|.|\n)
    |(?P<end>\Z)""",
    re.VERBOSE,
)
_PLAIN_ROW = re.compile(r"([-+0-9.eE \t,]{1,100000})(?:;[ \t]*)?(?:%.*)?(\n|(?<=;))")
_EMPTY_CELL = re.compile(r",[ \t]*,")
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)


class Token(NamedTuple):
    kind: str
    text: str
    line: int
    start: int
    after_space: bool

    def __str__(self) -> str:
        named = {"": "the end of the file", "\n": "the end of the line"}
        return named.get(self.text, repr(self.text[:40]))


class Tokens:
    def __init__(self, source: str, origin: str) -> None:
        self.origin = origin
        self._source = _without_block_comments(source, origin) + "\n"
        self._position = self._tokens = self._numbers = 0
        self._line = 1
        self.next = self._scan()

    def take(self) -> Token:
        taken, self.next = self.next, self._scan()
        return taken

    def accept(self, *texts: str) -> bool:
        found = self.next.text in texts
        if found:
            self.take()
        return found

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.refusal(f"expected {text!r}, but found {self.next}")

    def name(self) -> str:
        if self.next.kind != "name":
            raise self.refusal(f"expected a name, but found {self.next}")
        return self.take().text

    @property
    def space_follows_next(self) -> bool:
        return self._source[self._position : self._position + 1].isspace()

    def plain_rows(self) -> list[tuple[int, list[float]]]:
        """Take the rows of bare numbers that start here, with their lines: the fast path."""
        rows = []
        position, line = self.next.start, self.next.line
        while (match := _PLAIN_ROW.match(self._source, position)) and not _has_gap(match[1]):
            try:
                row = list(map(float, match[1].replace(",", " ").split()))
            except ValueError:
                break
            rows.append((line, row))
            position, line = match.end(), line + len(match[2])
            self._count_token()
            self.spend(len(row))
        if rows:
            self._position, self._line = position, line
            self.next = self._scan()
        return rows

    def spend(self, numbers: float) -> None:
        self._numbers += int(min(numbers, MAX_NUMBERS + 1))
        if self._numbers > MAX_NUMBERS:
            raise self.refusal(f"the file goes past the limit of {MAX_NUMBERS:,} numbers")

    def refusal(self, cause: str, line: int | None = None) -> InputError:
        return refusal(self.origin, line or self.next.line, cause)

    def _count_token(self) -> None:
        self._tokens += 1
        if self._tokens > MAX_TOKENS:
            raise self.refusal(f"the file goes past the limit of {MAX_TOKENS:,} tokens", self._line)

    def _scan(self) -> Token:
        previous_end = self._position
        while True:
            self._count_token()
            gap = _GAP.match(self._source, self._position)
            match = gap and _TOKEN.match(self._source, gap.end())
            assert match and match.lastgroup  # both patterns match anywhere
            start, line = match.start(), self._line
            self._position = match.end()
            self._line += match[0].count("\n")
            if match.lastgroup != "continuation":
                return Token(match.lastgroup, match[0], line, start, start > previous_end)


def _has_gap(row: str) -> bool:
    return "," in row and _EMPTY_CELL.search("," + row) is not None


def _without_block_comments(source: str, origin: str) -> str:
    """Blank out %{ ... %}, which may nest, keeping the line numbers."""
    kept, depth, position = [], 0, 0
    for mark in _BLOCK_MARK.finditer(source):
        if mark[1] == "{":
            if not depth:
                kept.append(source[position : mark.start()])
                position = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if not depth:
                kept.append("\n" * source.count("\n", position, mark.end()))
                position = mark.end()
    if depth:
        raise refusal(origin, source.count("\n", 0, position) + 1, "this %{ is never closed")
    return "".join([*kept, source[position:]])
