"""One batch at a time in a folder."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from minsparse.errors import InputError

log = logging.getLogger("minsparse.campaign")


@contextmanager
def reserved(folder: Path) -> Iterator[None]:
    """Raises InputError if another batch has the folder.

    The lock is the system's, so it ends with its process, however that ends.
    """
    path = folder / ".lock"
    while True:
        with path.open("ab") as file:
            try:
                _lock(file)
            except (BlockingIOError, PermissionError):
                raise InputError(
                    f"{folder}: another batch is writing there; "
                    "wait until it ends, or choose another output folder"
                ) from None
            except OSError as error:  # as on some cluster file systems
                log.warning("%s cannot be locked (%s); run no other batch there", folder, error)
            if not _is_at(file, path):  # its last holder has just removed it
                continue
            try:
                yield
            finally:
                with suppress(OSError):  # Windows cannot remove an open file, so it stays
                    path.unlink()
            return


def _lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _is_at(file: IO[bytes], path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False
