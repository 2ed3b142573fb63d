"""Polynomials as plain text and as LaTeX. A term is a coefficient and its variables' names."""

import re
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction

Term = tuple[Fraction, Sequence[str]]

MOST_TYPESET = 30  # terms; a browser stalls on thousands

# All in math mode, since renderers disagree on what is an escape inside \text.
_ESCAPES = {c: "\\" + c for c in "#$%&_{} "} | {c: "{" + c + "}" for c in "+-*=<>,:;'"}
_ESCAPES |= {"\\": r"{\backslash}", "^": r"{\wedge}", "~": r"{\sim}"}


def plain(terms: Sequence[Term]) -> str:
    written = []
    for c, names in terms:
        powers = [name + f"**{n}" * (n > 1) for name, n in Counter(names).items()]
        number = [] if abs(c) == 1 and powers else [f"{abs(float(c)):.12g}"]
        written.append((c < 0, "*".join(number + powers)))
    return _joined(written)


def latex(terms: Sequence[Term]) -> str:
    written = []
    for c, names in terms[:MOST_TYPESET]:
        powers = [latex_name(name) + f"^{{{n}}}" * (n > 1) for name, n in Counter(names).items()]
        number = [] if abs(c) == 1 and powers else [latex_number(f"{abs(float(c)):.6g}")]
        written.append((c < 0, r"\,".join(number + powers)))
    if len(terms) > MOST_TYPESET:
        written.append((False, rf"\cdots\ \text{{({len(terms)} terms in all)}}"))
    return _joined(written)


def latex_name(name: str) -> str:
    """A letter and some digits are a symbol with an index. Any other name is upright text."""
    if symbol := re.fullmatch(r"([A-Za-z])([0-9]*)", name):
        return f"{symbol[1]}_{{{symbol[2]}}}" if symbol[2] else name
    printable = (c if c.isprintable() else " " for c in name)
    return r"\mathrm{" + "".join(_ESCAPES.get(c, c) for c in printable) + "}"


def latex_number(text: str) -> str:
    return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", text).replace("inf", r"\infty")


def _joined(written: list[tuple[bool, str]]) -> str:
    text = "".join((" - " if negative else " + ") + term for negative, term in written)
    return "-" * text.startswith(" -") + text[3:] or "0"
