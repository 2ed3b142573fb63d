"""Iterates kept on disk, named after their SDP, so that a killed solve can resume.

A checkpoint is a convenience: no failure to write, read or remove one ends a solve.
"""

import hashlib
import logging
import time
import uuid
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from minsparse.relaxation.sdp import BlockSdp
from minsparse.solvers.native.iteration import Iterate

PATTERN = "iterate-*.npz"

log = logging.getLogger("minsparse")


class Checkpoint:
    """It does nothing without a folder."""

    def __init__(self, folder: Path | None, sdp: BlockSdp, period_seconds: float) -> None:
        self._folder, self._sdp, self._period, self._name = folder, sdp, period_seconds, ""
        self._began = self._saved = time.monotonic()
        self.inherited_seconds = 0.0  # that the restored iterations took

    def restore(self, iterate: Iterate) -> int | None:
        """The count of the iterations behind the stored iterate, if there is a whole one."""
        try:
            if self._folder is None or not any(self._folder.glob(PATTERN)):
                return None
            with (self._folder / self._file_name()).open("rb") as file, np.load(file) as stored:
                arrays = dict(stored)
            seconds = float(arrays.pop("seconds", 0.0))  # release 0.1.0 kept none
            iteration, *state = arrays.values()
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        if [own.shape for own in state] != [own.shape for own in iterate.state()]:
            return None
        iterate.restore(state)
        self.inherited_seconds = seconds
        return int(iteration)

    def offer(self, iterate: Iterate, iteration: int, last: bool) -> None:
        """Save the `last` iterate, and others once in each period."""
        if self._folder is None or not (last or time.monotonic() > self._saved + self._period):
            return
        path = self._folder / self._file_name()
        partial = path.with_suffix(f".{uuid.uuid4().hex}.npz")
        seconds = self.inherited_seconds + time.monotonic() - self._began
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            np.savez(partial, np.array(iteration), *iterate.state(), seconds=seconds)
            partial.replace(path)
        except OSError as error:
            _warn(self._folder, error)
        finally:
            with suppress(OSError):
                partial.unlink()
        self._saved = time.monotonic()

    def _file_name(self) -> str:
        if not self._name:  # only when needed, as most solves are short and find no checkpoint
            digest = hashlib.sha256()
            for part in self._sdp.parts:
                own = (part.cost, part.sizes, part.pivots, part.link_rows)
                for array in (*own, *part.entries, *part.substitution, *part.links):
                    digest.update(array.tobytes())
            self._name = PATTERN.replace("*", digest.hexdigest()[:24])
        return self._name


def prepare_checkpoints(folder: Path) -> None:
    """Make the folder, or say at once that there will be no checkpoints."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        _warn(folder, error)


def clear_checkpoints(folder: Path) -> None:
    with suppress(OSError):
        for path in folder.glob(PATTERN):
            path.unlink(missing_ok=True)


def _warn(folder: Path, error: OSError) -> None:
    log.warning("%s: cannot write a checkpoint (%s); the solve goes on", folder, error.strerror)
