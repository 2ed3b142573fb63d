"""Names for the kinds of file that people try, so that a refusal can say what it was given."""

import re
from pathlib import PurePath

_BY_START = {
    b"Octave-1-": "Octave's binary format",
    b"MATLAB ": "a MATLAB .mat file",
    b"\x89HDF": "an HDF5 or netCDF file, as PyPSA and MATLAB's -v7.3 write",
    b"CDF\x01": "a netCDF file, as PyPSA writes",
    b"CDF\x02": "a netCDF file, as PyPSA writes",
    b"\x1f\x8b": "a gzip archive",
    b"BZh9": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"7z\xbc\xaf": "a 7z archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1": "a Parquet file",
    b"ARROW1": "an Arrow or Feather file",
    b"\x93NUMPY": "a NumPy array file",
    b"SQLite format": "an SQLite database",
    b"%PDF-": "a PDF document",
    **{bytes([0x80, protocol]): "a Python pickle" for protocol in range(2, 6)},
}
_IN_ZIP = {
    b"xl/": "an Excel workbook",
    b"opendocument.spreadsheet": "an OpenDocument workbook",
    b".npy": "a NumPy .npz archive",
}
_BY_SUFFIX = {
    ".pwb": "a PowerWorld binary case",
    ".sav": "a binary case of PSS/E or PSLF",
    ".pfd": "a PowerFactory project",
}
PSSE_RAW = "a PSS/E RAW file"
JSON = "JSON"
MATLAB = "a MATLAB file"
_BY_TEXT = {
    r"^ *(?:function\b[^\n]*=|mpc\.\w+ *=)": MATLAB,
    r'\A\s*(?:\{\s*["}]|\[\s*(?:[{"]|\[\s*[-\d"]))': JSON,
    r"\Aversion https://git-lfs": "a Git LFS pointer, not the file that it stands for",
    r"(?i)\A\s*<(?:!doctype html|html)": "a web page",
    r"\A\s*<.*iidm": "PowSyBl's XIIDM",
    r"\A\s*<.*<rdf:RDF|\A\s*<rdf:RDF": "CIM or CGMES XML",
    r"\A\s*<[?\w]": "XML",
    r"\A\s*(?:@!|[01] *[, ] *[0-9.]+ *(?:/|[, ] *[23]\d\b))|(?i:END OF BUS DATA)": PSSE_RAW,
    r"^BUS DATA FOLLOWS": "the IEEE Common Data Format",
    r"(?i)^\s*(?:DATA *\w* *\( *\w+ *, *\[|Bus *\( *(?:Number|BusNum))": "a PowerWorld .aux file",
    r"(?i)^bus data +\[": "a PSLF .epc file",
    r"^##[CN]\b": "a UCTE-DEF file",
    r"^\$\$General;": "a PowerFactory DGS file",
    r"(?i)^\s*new +(?:object *= *)?\"?(?:circuit|line|load)\.": "an OpenDSS script",
    r"^def \w+\(|^ *ppc *=|^(?:from \S+ )?import \w": "Python, such as a PYPOWER .py case",
}


def binary_format(content: bytes, origin: str) -> str | None:
    if content.startswith(b"PK\x03\x04"):
        inside = (
            name for mark, name in _IN_ZIP.items() if mark in content[:1000] + content[-4000:]
        )
        return next(inside, "a zip archive")
    known = (name for mark, name in _BY_START.items() if content.startswith(mark))
    by_suffix = _BY_SUFFIX.get(PurePath(origin).suffix.lower()) if b"\0" in content else None
    return next(known, by_suffix)


def text_format(text: str) -> str | None:
    head, flags = text[:20_000], re.MULTILINE | re.DOTALL
    return next((name for form, name in _BY_TEXT.items() if re.search(form, head, flags)), None)
