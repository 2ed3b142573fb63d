"""The bytes of a case file, and their text in whatever way it was saved."""

import codecs
import re
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from minsparse.cases.fields import refusal

MAX_BYTES = 256 * 2**20
_MARKS = (  # UTF-32 first: its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    too_large = refusal(str(path), None, f"larger than the limit of {MAX_BYTES >> 20} MiB")
    try:
        if path.is_dir():
            raise refusal(str(path), None, "this is a folder, not a case file")
        if path.stat().st_size > MAX_BYTES:
            raise too_large
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)  # a pipe tells no size
    except FileNotFoundError:
        raise refusal(str(path), None, "no such file") from None
    except OSError as error:
        raise refusal(str(path), None, f"cannot be read: {error.strerror}") from None
    if len(content) > MAX_BYTES:
        raise too_large
    return content


def write_atomically(path: Path, content: bytes) -> None:
    with TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder) / "draft"
        draft.write_bytes(content)
        draft.replace(path)


def decode(content: bytes, origin: str) -> str:
    """Only comments and names go beyond ASCII, so a wrong code page changes no number."""
    content = content.removeprefix(codecs.BOM_UTF8)
    text = content.decode(_encoding(content), errors="replace")
    if "\0" in text:
        raise refusal(origin, None, "this is binary data, not text or a .mat file of level 5")
    text = text.removesuffix("\x1a").replace("\ufeff", "")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.lstrip().startswith("```") and text.rstrip().endswith("```"):  # pasted from Markdown
        return re.sub(r"(?m)^ *```.*", "", text)
    return text


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    for encoding in ("utf-8", "cp1252"):
        with suppress(UnicodeDecodeError):
            content.decode(encoding)
            return encoding
    return "latin-1"
