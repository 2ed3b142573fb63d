"""Iterates kept on disk, named after their SDP, so that a killed solve can resume.

A checkpoint is a convenience: no failure to write, read or remove one ends a solve.
"""

import hashlib
import logging
import uuid
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.relaxation.sdp import BlockSdp

PATTERN = "iterate-*.npz"

log = logging.getLogger("minsparse")


class Saved(NamedTuple):
    state: list[Array]
    iteration: int
    seconds: float  # that those iterations took


class Checkpoint:
    def __init__(self, folder: Path, sdp: BlockSdp) -> None:
        self._folder, self._sdp, self._name = folder, sdp, ""

    def save(self, saved: Saved) -> None:
        partial = self._path().with_suffix(f".{uuid.uuid4().hex}.npz")
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            np.savez(partial, np.array(saved.iteration), *saved.state, seconds=saved.seconds)
            partial.replace(self._path())
        except OSError as error:
            _warn(self._folder, error)
        finally:
            with suppress(OSError):
                partial.unlink()

    def load(self, like: list[Array]) -> Saved | None:
        """None unless there is a whole one, with arrays of these shapes."""
        try:
            if not any(self._folder.glob(PATTERN)):
                return None
            with self._path().open("rb") as file, np.load(file) as stored:
                arrays = dict(stored)
            seconds = float(arrays.pop("seconds", 0.0))  # release 0.1.0 kept none
            iteration, *state = arrays.values()
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        fits = [own.shape for own in state] == [own.shape for own in like]
        return Saved(state, int(iteration), seconds) if fits else None

    def _path(self) -> Path:
        if not self._name:  # only when needed, as most solves are short and find no checkpoint
            digest = hashlib.sha256()
            for part in self._sdp.parts:
                own = (part.cost, part.sizes, part.pivots, part.link_rows)
                for array in (*own, *part.entries, *part.substitution, *part.links):
                    digest.update(array.tobytes())
            self._name = PATTERN.replace("*", digest.hexdigest()[:24])
        return self._folder / self._name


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
