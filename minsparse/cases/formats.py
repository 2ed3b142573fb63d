"""Telling a case file's format by its content, and reading it or naming it."""

import json
import re
from dataclasses import replace
from typing import Any

from minsparse.cases import interchange
from minsparse.cases.dictionary import read_dictionary
from minsparse.cases.fields import Fields, refusal
from minsparse.cases.files import decode
from minsparse.cases.matfile import is_matfile, read_matfile
from minsparse.cases.mfile import read_mfile
from minsparse.cases.octave import is_octave_text, read_octave_text
from minsparse.cases.other_formats import JSON, MATLAB, PSSE_RAW, binary_format, text_format
from minsparse.cases.pandapower_json import is_net_document, read_net_document
from minsparse.cases.pandapower_net import read_net
from minsparse.errors import InputError

_ADVICE = {  # by a word in the format's name
    "Octave": "Load it in Octave or MATLAB, and save it with -v7",
    "PyPSA": "From MATLAB, save it with -v7. PyPSA's networks must be rebuilt as MATPOWER cases",
    "archive": "Unpack it first",
    "pickle": "Files are never run. Open it in Python, and pass the net or dictionary",
    "PYPOWER": (
        "Files are never run. Pass the dictionary that it returns to minsparse.solve, "
        'or save that with scipy.io.savemat("grid.mat", {"mpc": ppc})'
    ),
    "workbook": "If pandapower wrote it, pass pandapower.from_excel(path) in Python",
    "web page|Git LFS": "Download the raw file",
    "XIIDM|CGMES|IEEE|PowerWorld|epc|UCTE": (
        "Convert it to a MATPOWER case, as with "
        'powerio.emit(powerio.parse(path), "matpower", "grid.m"), and check its warnings'
    ),
    "": "Give a MATPOWER case, PSS/E RAW, or the JSON of PowerModels, OPFData, Egret or pandapower",
}


def read_content(content: bytes, origin: str) -> Fields:
    if is_matfile(content):
        return read_matfile(content, origin)
    if name := binary_format(content, origin):
        raise _not_read(name, origin)
    text = decode(content, origin)
    if not text.strip():
        raise refusal(origin, None, "this file is empty, so it is not a MATPOWER case")
    if is_octave_text(text):
        return read_octave_text(text, origin)
    try:
        return read_mfile(text, origin)
    except InputError:
        name = text_format(text) or _table_format(text)
        if name in (None, MATLAB):
            raise
    if name == JSON:
        return read_document(parse_json(text, origin), origin)
    if name == PSSE_RAW:
        return interchange.read_raw(text, origin)
    raise _not_read(str(name), origin)


def parse_json(text: str, origin: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise refusal(origin, error.lineno, f"this JSON is damaged: {error.msg}") from None
    except (RecursionError, ValueError):
        raise refusal(
            origin, None, "this JSON is nested too deeply, or has a huge number"
        ) from None


def read_document(document: Any, origin: str) -> Fields:
    if is_net_document(document):
        net = read_net_document(document, origin)
        try:
            return replace(read_net(net), origin=origin)
        except InputError as error:
            raise InputError(str(error).replace("pandapower net", origin, 1)) from None
    if form := interchange.document_format(document):
        return interchange.read_document(document, form, origin)
    if isinstance(document, dict):
        if is_matrix_document(case := document.get("mpc", document)):
            return read_dictionary(case, origin)
        if "time_series_input" in document:
            raise _not_read("the JSON of the Grid Optimization Competition 3", origin)
        if "lower_bound" in document:
            raise _not_read("the record of a solve", origin)
    raise _not_read("JSON, but of no grid that is known here", origin)


def is_matrix_document(document: Any) -> bool:
    """Whether it has MATPOWER's matrices, as jsonencode(mpc) writes them."""
    bus = document.get("bus") if isinstance(document, dict) else None
    return isinstance(bus, list) and bool(bus) and isinstance(bus[0], list)


def _table_format(text: str) -> str | None:
    first = text.lstrip()[:2000].partition("\n")[0]
    if not re.fullmatch(r'[\w "().-]*(?:[,;\t][\w "().-]*){2,}', first) or "=" in text[:20_000]:
        return None
    return "a table of a PyPSA network" if re.search(r"\b(v_nom|p_nom|bus0)\b", first) else "CSV"


def _not_read(name: str, origin: str) -> InputError:
    advice = next(text for word, text in _ADVICE.items() if re.search(word, name))
    return refusal(origin, None, f"this is {name}. {advice}")
