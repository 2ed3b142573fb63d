"""Iterates kept on disk, named after their SDP, so that a killed solve can resume."""

import hashlib
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.relaxation.sdp import BlockSdp

PATTERN = "iterate-*.npz"


class Saved(NamedTuple):
    state: list[Array]
    iteration: int
    seconds: float  # that those iterations took


class Checkpoint:
    def __init__(self, folder: Path, sdp: BlockSdp) -> None:
        digest = hashlib.sha256()
        for part in sdp.parts:
            for array in (part.cost, part.sizes, part.pivots, part.link_rows, part.entries.values):
                digest.update(array.tobytes())
        self._path = folder / PATTERN.replace("*", digest.hexdigest()[:24])

    def save(self, saved: Saved) -> None:
        partial = self._path.with_suffix(".partial.npz")
        np.savez(partial, np.array(saved.iteration), *saved.state, seconds=saved.seconds)
        partial.replace(self._path)

    def load(self) -> Saved | None:
        try:
            with np.load(self._path) as stored:
                arrays = dict(stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        seconds = float(arrays.pop("seconds", 0.0))  # release 0.1.0 kept none
        iteration, *state = arrays.values()
        return Saved(state, int(iteration), seconds)


def clear_checkpoints(folder: Path) -> None:
    for path in folder.glob(PATTERN):
        path.unlink()
