"""Telling a file's format by its content, and naming those that we do not read."""

import re

from minsparse.cases.fields import Fields, refusal
from minsparse.cases.files import decode
from minsparse.cases.matfile import is_matfile, read_matfile
from minsparse.cases.mfile import read_mfile
from minsparse.cases.octave import is_octave_text, read_octave_text
from minsparse.errors import InputError

_RESAVE = "Load it in Octave or MATLAB, and save it with -v7"
_BINARY = {
    b"Octave-1-": f"Octave's binary format. {_RESAVE}",
    b"\x89HDF": f"an HDF5 file. {_RESAVE}",
    b"\x1f\x8b": "a gzip archive. Unpack it first",
    b"PK\x03\x04": "a zip archive or a spreadsheet. Give a MATPOWER .m or .mat file",
}
_TEXT = {
    r"\A\s*\{.{0,400}pandapowerNet": (
        "a pandapower JSON file. Open it in Python: minsparse.solve(pandapower.from_json(path))"
    ),
    r'\A\s*\{(?=\s*")(?!.*"caseid")': (
        "JSON. If it is a PowerModels JSON file, convert it in Julia: "
        'PowerModels.export_matpower("grid.m", PowerModels.parse_file(path))'
    ),
    r'\A\s*(?:@!|[01] *[, ] *[0-9.]+ *[,/\n ])|END OF BUS DATA|"caseid"': (
        "a PSS/E RAW file. Convert it with MATPOWER's psse2mpc(path, 'grid.m'), "
        "and add a gencost matrix, since RAW files hold no costs"
    ),
    r"^def \w+\(|^ *ppc *[=\[]": (
        "Python, such as a PYPOWER .py case, and files are never run. Pass the dictionary that it "
        'returns to minsparse.solve, or save that with scipy.io.savemat("grid.mat", {"mpc": ppc})'
    ),
}


def read_content(content: bytes, origin: str) -> Fields:
    if is_matfile(content):
        return read_matfile(content, origin)
    for mark, description in _BINARY.items():
        if content.startswith(mark):
            raise refusal(origin, None, f"this is {description}")
    text = decode(content, origin)
    if is_octave_text(text):
        return read_octave_text(text, origin)
    try:
        return read_mfile(text, origin)
    except InputError:
        head = text[:20_000]
        if not re.search(r"^ *(?:function\b|mpc\.)", head, re.MULTILINE):
            for pattern, description in _TEXT.items():
                if re.search(pattern, head, re.MULTILINE | re.DOTALL):
                    raise refusal(origin, None, f"this is {description}") from None
        raise
