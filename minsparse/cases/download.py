"""Fetching a file whose checksum is known, and keeping it."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from minsparse.cases.files import MAX_BYTES, write_atomically

TIMEOUT_SECONDS = 30


class DownloadError(Exception):
    pass


def download(url: str, sha256: str) -> bytes:
    from http.client import HTTPException  # slow to import, and seldom needed
    from urllib.request import urlopen

    if os.environ.get("MINSPARSE_OFFLINE", "") not in ("", "0"):
        raise DownloadError("MINSPARSE_OFFLINE is set")
    try:
        with urlopen(url, timeout=TIMEOUT_SECONDS) as response:
            content: bytes = response.read(MAX_BYTES)
    except (OSError, HTTPException) as error:
        raise DownloadError(str(error)) from None
    if hashlib.sha256(content).hexdigest() != sha256:
        raise DownloadError("what the server sent has the wrong checksum")
    return content


def store(content: bytes, path: Path) -> None:
    """A cache that cannot be written only costs another download."""
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content)
