"""Reads a MATPOWER .m file made of plain assignments, and refuses anything else."""

import re

import numpy as np

from minsparse.cases.fields import Field, Fields, refusal

_STATEMENT = re.compile(r"\s*(?:function .*|mpc\.(\w+) *= *(?:'(.*)'|\[([^\]]*)\]|([\d.]+)) *;?)")


def read_mfile(text: str, origin: str) -> Fields:
    text = re.sub(r"%.*", "", text).rstrip()
    fields, position = {}, 0
    while position < len(text):
        match = _STATEMENT.match(text, position)
        if not match:
            raise refusal(origin, text.count("\n", 0, position) + 1, "unsupported statement")
        name, string, matrix, number = match.groups()
        if name:
            rows = [row.split() for row in re.split("[;\n]", matrix or number or "") if row.strip()]
            fields[name] = Field(string or np.array(rows, dtype=float))
        position = match.end()
    return Fields(origin, fields)
