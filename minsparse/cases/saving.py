"""Fields as a .m or .mat file. Whatever a text holds, it stays text."""

import io
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from minsparse.cases.fields import Field, refusal
from minsparse.cases.files import read_bytes, write_atomically
from minsparse.errors import InputError
from minsparse.grid.network import Floats

_NAME = re.compile(r"[A-Za-z]\w{0,62}(?:\.[A-Za-z]\w{0,62})*", re.ASCII)
_KEYWORDS = (  # of MATLAB or Octave
    "break case catch classdef continue do else elseif end endfor endfunction endif endswitch "
    "endwhile for function global if otherwise parfor persistent return spmd switch try until while"
).split()
_CONTROL = re.compile("[\0-\x08\n-\x1f\x7f-\x9f\u2028\u2029\ufeff]")
_SURROGATE = re.compile("[\ud800-\udfff]")


def check_solution_path(path: str | os.PathLike[str]) -> Path:
    """Refuse now what would fail only after a long solve."""
    target = Path(os.path.expanduser(path))
    if target.suffix.lower() not in (".m", ".mat"):
        raise refusal(str(path), None, "the name of a solution must end in .m or .mat")
    if os.path.isdir(target):
        raise refusal(str(path), None, "this is a folder")
    if not os.path.isdir(target.parent):
        raise refusal(str(path), None, f"there is no folder {target.parent}")
    if not os.access(target.parent, os.W_OK):
        raise refusal(str(path), None, f"the folder {target.parent} cannot be written to")
    return target


def save_case(path: Path, fields: dict[str, Field], comments: list[str]) -> list[str]:
    """Returns remarks for the user."""
    structs = {name[: dot.start()] for name in fields for dot in re.finditer(r"\.", name)}
    values = {
        name: field.content
        for name, field in fields.items()
        if field.content is not None and _NAME.fullmatch(name) and name not in structs
    }
    if lost := [name for name in fields if name not in values]:
        comments = [*comments, f"Not copied from the case: {', '.join(lost)}."]
    if path.suffix.lower() == ".mat":
        _write(path, _mat_bytes(values | {"comments": np.array(comments, dtype=object)[:, None]}))
        return []
    function = _function_name(path.stem)
    _write(path, _m_text(function, values, comments).encode())
    copy = path.with_name(f"{function}.m")
    if os.path.exists(copy) and copy.samefile(path):
        return []
    mark = f"A copy of {_one_line(path.name)}, under a name that MATLAB can call."
    if os.path.lexists(copy) and not _is_marked(copy, mark):
        return [f"MATLAB cannot call {path.name}, and {copy.name} is taken: rename it for MATPOWER"]
    _write(copy, _m_text(function, values, [mark, *comments]).encode())
    return [f"MATLAB cannot call {path.name}, so give MATPOWER its copy {copy.name}"]


def _function_name(stem: str) -> str:
    """MATLAB calls a file by its name, which must therefore be an identifier."""
    name = re.sub(r"\W", "_", stem, flags=re.ASCII)
    return (name if name[0].isalpha() and name not in _KEYWORDS else f"case_{name}")[:63]


def _is_marked(path: Path, mark: str) -> bool:
    try:
        return mark.encode() in read_bytes(path)
    except InputError:
        return False


def _write(path: Path, content: bytes) -> None:
    try:
        write_atomically(path, content)
    except OSError as error:
        raise refusal(str(path), None, f"cannot be written: {error.strerror}") from None


def _m_text(function: str, values: dict[str, Any], comments: list[str]) -> str:
    lines = [f"function mpc = {function}", *(f"%   {_one_line(text)}" for text in comments), ""]
    lines += [f"mpc.{name} = {_literal(value)};" for name, value in values.items()]
    return "\n".join(lines) + "\n"


def _one_line(text: str) -> str:
    """MATLAB's literals and comments have no way to hold a line break."""
    return _CONTROL.sub(" ", _SURROGATE.sub("\ufffd", text))


def _literal(value: Any) -> str:
    if isinstance(value, str):
        return "'" + _one_line(value).replace("'", "''") + "'"
    if value.dtype == object:
        return "{\n" + "".join("\t" + "\t".join(map(_literal, row)) + ";\n" for row in value) + "}"
    if value.size <= 1:
        return _numbers(value.ravel()) or "[]"
    return "[\n" + "".join(f"\t{_numbers(row)};\n" for row in value) + "]"


def _numbers(row: Floats) -> str:
    text = "\t".join(repr(number + 0.0).removesuffix(".0") for number in row.tolist())
    return text.replace("inf", "Inf").replace("nan", "NaN")


def _mat_bytes(values: dict[str, Any]) -> bytes:
    from scipy.io import savemat

    mpc: dict[str, Any] = {}
    for name, value in values.items():
        *parents, last = name.split(".")
        struct = mpc
        for parent in parents:
            struct = struct.setdefault(parent, {})
        struct[last] = _encodable(value)
    file = io.BytesIO()
    savemat(file, {"mpc": mpc}, long_field_names=True, do_compression=True)
    return file.getvalue()


def _encodable(value: Any) -> Any:
    if isinstance(value, str):
        return _SURROGATE.sub("\ufffd", value)
    return np.frompyfunc(_encodable, 1, 1)(value) if value.dtype == object else value
