"""Records on disk: one JSON file per solve, written whole or not at all."""

import hashlib
import json
import os
import re
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import NoReturn

from minsparse.errors import InputError
from minsparse.report.result import Result
from minsparse.verification.writing import file_checksum

_NUMBERS = ("lower_bound", "upper_bound", "seconds", "peak_memory_mb", "buses")
_MAPPINGS = ("variables", "sets", "timings", "settings", "provenance")
_FOLDERS = re.compile(r"(?<![^\s'\"(])(?:[A-Za-z]:|~)?[/\\](?=\S)(?:[^/\\'\":,;\n]*[/\\])+")


def write(path: Path, result: Result) -> None:
    # Records are shared, so a path in a message is cut down to its file name.
    record = result.to_record() | {"message": _FOLDERS.sub("", result.message)}
    text = json.dumps(record, indent=1, allow_nan=False)
    write_whole(path, f"{text}\n".encode())


def write_whole(path: Path, content: bytes | Iterable[bytes]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: Path) -> Result:
    """Raises InputError for a damaged record, and for one of another format version."""
    try:
        record = json.loads(path.read_bytes(), parse_constant=_refuse_constant)
        result = Result.from_record(record)
        _require_types(result)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: unreadable record: {error}") from None
    return result


def set_aside(path: Path) -> Path:
    """Move a record that is about to be replaced, and the files beside it, into replaced/."""
    digest = hashlib.sha256(path.read_bytes()).hexdigest()[:12]
    kept = path.parent / "replaced" / f"{path.stem}.{digest}.json"
    kept.parent.mkdir(exist_ok=True)
    path.replace(kept)
    for file_of in (certificate_of, point_of):
        if file_of(path).exists():
            file_of(path).replace(file_of(kept))
    return kept


def certificate_of(record: Path) -> Path:
    return record.with_suffix(".certificate")


def point_of(record: Path) -> Path:
    return record.with_suffix(".point")


def checksum_if_readable(path: Path) -> str | None:
    """None if the file cannot be read."""
    try:
        return file_checksum(path)
    except OSError:
        return None


def _refuse_constant(name: str) -> NoReturn:
    raise InputError(f"{name} is not a number")


def _require_types(result: Result) -> None:
    allowed: dict[str, tuple[type, ...]] = {"case": (str,), "message": (str,), "history": (list,)}
    allowed |= dict.fromkeys(_NUMBERS, (int, float, type(None))) | dict.fromkeys(_MAPPINGS, (dict,))
    for name, types in allowed.items():
        if type(getattr(result, name)) not in types:
            raise InputError(f"{name} cannot be {getattr(result, name)!r}")
