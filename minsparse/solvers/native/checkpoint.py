"""Iterates kept on disk, named after their SDP, so that a killed solve can resume."""

import hashlib
import zipfile
from pathlib import Path

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.relaxation.sdp import BlockSdp

PATTERN = "iterate-*.npz"


class Checkpoint:
    def __init__(self, folder: Path, sdp: BlockSdp) -> None:
        digest = hashlib.sha256()
        for part in sdp.parts:
            for array in (part.cost, part.sizes, part.pivots, part.link_rows, part.entries.values):
                digest.update(array.tobytes())
        self._path = folder / PATTERN.replace("*", digest.hexdigest()[:24])

    def save(self, state: list[Array], iteration: int) -> None:
        partial = self._path.with_suffix(".partial.npz")
        np.savez(partial, np.array(iteration), *state)
        partial.replace(self._path)

    def load(self) -> tuple[list[Array], int] | None:
        try:
            with np.load(self._path) as stored:
                iteration, *state = (stored[name] for name in stored.files)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        return state, int(iteration)


def clear_checkpoints(folder: Path) -> None:
    for path in folder.glob(PATTERN):
        path.unlink()
