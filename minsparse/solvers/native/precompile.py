"""Compile the Newton system's kernels in a second process, while the first compiles the rest."""

import gc
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from minsparse.compiled import is_stored
from minsparse.relaxation.sdp import BlockSdp, Part, Rows, Solution
from minsparse.solvers.native.priced_links import PricedLinks
from minsparse.solvers.native.schur import factor_parts
from minsparse.solvers.native.team import Team


@contextmanager
def compiling_beside(threads: int) -> Iterator[bool]:
    """Whether a second process was started. What it has not stored in time, the first compiles."""
    process = None
    if threads > 1 and not is_stored(factor_parts):
        quiet, root = subprocess.DEVNULL, Path(__file__).parents[3]
        with suppress(OSError):
            command = [sys.executable, "-m", __name__]
            process = subprocess.Popen(command, cwd=root, stdin=quiet, stdout=quiet, stderr=quiet)
    try:
        yield process is not None
    finally:
        if process:
            process.kill()
            process.wait()


def blank_solution(sdp: BlockSdp) -> Solution:
    """Something for the checker to run on, before the solver is compiled."""
    grams = [np.zeros(part.block_lengths.sum()) for part in sdp.parts]
    return Solution([part.start for part in sdp.parts], grams, np.zeros(sdp.link_count), 0.0)


def solve_newton_system() -> None:
    """That of one moment with a block and a link."""
    one, none, moment = np.ones(1, np.int64), np.zeros(0, np.int64), np.array([0.0, 1.0])
    row, no_rows = Rows.from_dense(moment[None]), Rows.from_dense(np.zeros((0, 2)))
    sdp = BlockSdp([Part(moment, one, one == 0, row, none, no_rows, row, one - 1, moment)], 1)
    with ThreadPoolExecutor(1) as pool:
        team = Team(sdp, pool, 1)
        links, (batch,) = PricedLinks(team), team.batches
        batch.scaling[:] = 1
        links.factor(1.0)
        batch.slack[:] = batch.gram[:] = 1
        batch.measure(np.zeros(1), 0.0)
        batch.prepare()
        batch.begin(batch.affine_target(), 1.0)
        links.correct(np.zeros(1), np.zeros(1))
        batch.room(1.0)
        batch.corrected_target(1.0)


if __name__ == "__main__":
    gc.disable()
    solve_newton_system()
