"""A table of results as HTML, CSV, Markdown and LaTeX. Text stays text in each of them."""

import csv
import html
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby
from typing import Any

import pandas as pd

from minsparse.campaign.summary import no_formula, one_line

MISSING = "–"
_RULE = ";border-left:1px solid #999"  # between groups of columns

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these two would be read as options of the line break above.
    "[": "{[}",
    "*": "{*}",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "†": r"\dag{}",
    MISSING: "--",
}
_DASHES = re.compile("(?<=-)(?=-)")  # LaTeX would join the two that start a flag
# Underscores inside a word are no markup, and case names are full of them.
_MARKDOWN = re.compile(
    r"(?P<inside>(?<=[^\W_])_+(?=[^\W_]))|[\\`*_\[\]<>|&$~#@]|:(?=//)|(?<=www)\."
)


@dataclass(frozen=True)
class Column:
    """Numbers if it has a `pattern` such as ".2f", otherwise text. Neighbours share a `group`."""

    title: str
    values: Iterable[Any]
    pattern: str = ""
    group: str = ""

    @property
    def heading(self) -> str:
        return f"{self.group}: {self.title}" if self.group else self.title

    def shown(self) -> list[str]:
        return [
            MISSING if pd.isna(value) else one_line(format(value, self.pattern))
            for value in self.values
        ]

    def stored(self) -> list[str]:
        """For a spreadsheet: numbers with their digits, and text that is never a formula."""
        write = "{:.10g}".format if self.pattern else no_formula
        return ["" if pd.isna(value) else write(value) for value in self.values]


@dataclass(frozen=True, repr=False)
class Table:
    name: str  # the stem of its files
    caption: str
    columns: Sequence[Column]

    def __repr__(self) -> str:
        return self.markdown()

    def files(self) -> dict[str, bytes]:
        texts = {"csv": self.csv(), "md": self.markdown(), "tex": self.latex()}
        return {suffix: text.encode() for suffix, text in texts.items()}

    def csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(no_formula(column.heading) for column in self.columns)
        writer.writerows(zip(*(column.stored() for column in self.columns), strict=True))
        return text.getvalue()

    def markdown(self) -> str:
        if not self._rows():
            return f"{_markdown(self.caption)}\n"
        rows = [
            [_markdown(column.heading) for column in self.columns],
            ["--:" if column.pattern else ":--" for column in self.columns],
            *([_markdown(cell) for cell in row] for row in self._rows()),
        ]
        lines = [f"| {' | '.join(row)} |" for row in rows]
        return "\n".join([_markdown(self.caption), "", *lines, ""])

    def latex(self) -> str:
        def line(cells: Iterable[str]) -> str:
            return " & ".join(cells) + r" \\"

        groups, rules, first = [], "", 1
        for group, span in self._groups():
            groups.append(rf"\multicolumn{{{span}}}{{c}}{{{_latex(group)}}}")
            rules += rf"\cmidrule(lr){{{first}-{first + span - 1}}}" if group else ""
            first += span
        head = [
            r"\toprule",
            *([line(groups), rules] if rules else []),
            line(_latex(column.title) for column in self.columns),
            r"\midrule",
        ]
        alignment = "".join("r" if column.pattern else "l" for column in self.columns)
        numbered = "*" if self.caption.startswith("Table ") else ""  # it has the paper's number
        lines = [
            r"% Needs \usepackage{booktabs,longtable}.",
            r"\begingroup\scriptsize\setlength{\tabcolsep}{3pt}",
            rf"\begin{{longtable}}{{{alignment}}}",
            line([rf"\caption{numbered}{{{_latex(self.caption)}}}"]),
            *[*head, r"\endfirsthead", *head, r"\endhead"],
            *(line(map(_latex, row)) for row in self._rows()),
            r"\bottomrule",
            r"\end{longtable}",
            r"\endgroup",
        ]
        return "\n".join(lines) + "\n"

    def _repr_html_(self) -> str:
        runs = self._groups()
        starts = set(accumulate(span for _, span in runs))

        def line(tag: str, cells: Iterable[str]) -> str:
            return "".join(
                f'<{tag} style="text-align:{"right" if column.pattern else "left"}'
                f'{_RULE * (place in starts)}">{_html(cell)}</{tag}>'
                for place, (column, cell) in enumerate(zip(self.columns, cells, strict=True))
            )

        groups = "".join(
            f'<th colspan="{span}" style="text-align:center{_RULE * bool(place)}">'
            f"{_html(group)}</th>"
            for place, (group, span) in enumerate(runs)
        )
        head = [groups] if any(column.group for column in self.columns) else []
        head.append(line("th", (column.title for column in self.columns)))
        body = [line("td", row) for row in self._rows()]
        above, below = ("".join(f"<tr>{row}</tr>" for row in rows) for rows in (head, body))
        table = f"<table><thead>{above}</thead><tbody>{below}</tbody></table>" if body else ""
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{_html(self.caption)}</p>{table}</div>'
        )

    def _rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.shown() for column in self.columns), strict=True))

    def _groups(self) -> list[tuple[str, int]]:
        runs = groupby(column.group for column in self.columns)
        return [(group, len(list(run))) for group, run in runs]


def figures_table(name: str, caption: str, rows: Sequence[tuple[Any, ...]]) -> Table:
    """Each row is a scope, a quantity, its value, the instances behind it, and those meant."""
    scopes, quantities, values, counted, meant = zip(*rows, strict=True)
    pairs = list(zip(counted, meant, strict=True))
    return Table(
        name,
        caption,
        [
            Column("scope", scopes),
            Column("quantity", quantities),
            Column(
                "value",
                [_rounded(v) if n else None for v, n in zip(values, counted, strict=True)],
                ",g",
            ),
            Column("instances", [f"{n:,} of {of:,}" if n else "not run" for n, of in pairs]),
        ],
    )


def _rounded(value: float) -> float:
    return value if value >= 1000 and value % 1 == 0 else float(f"{value:.3g}")


def _html(text: str) -> str:
    return html.escape(one_line(text))


def _markdown(text: str) -> str:
    return _MARKDOWN.sub(lambda found: found["inside"] or "\\" + found[0], one_line(text))


def _latex(text: str) -> str:
    escaped = (
        "".join(_LATEX.get(own, own) for own in part) for part in _DASHES.split(one_line(text))
    )
    return "{}".join(escaped)
