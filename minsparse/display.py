"""Rows of a label and a sentence, as text and as HTML."""

import html

Rows = list[tuple[str, str]]


class Shown:
    """Shows its rows as text in a terminal, and as a table in a notebook."""

    def _rows(self) -> Rows:
        raise NotImplementedError

    def __repr__(self) -> str:
        return aligned(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())


def aligned(rows: Rows) -> str:
    return "\n".join(f"{label:<12} {value}" for label, value in rows)


def html_table(rows: Rows) -> str:
    cells = "".join(
        f'<tr><th style="text-align:left">{label}</th><td class="tex2jax_ignore mathjax_ignore"'
        f' style="text-align:left">{html.escape(value)}</td></tr>'
        for label, value in rows
    )
    return f"<table>{cells}</table>"
