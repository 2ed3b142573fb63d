"""The batches of an SDP, and the threads that work on them."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import TypeVar

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.relaxation.sdp import BlockSdp, Part
from minsparse.relaxation.size import set_work
from minsparse.solvers.native.batch import Batch

T = TypeVar("T")

BATCHES_PER_THREAD = 3
LEAST_SHARED_WORK = 5e7  # below it, threads cost more than they save
LARGEST_BATCH_WORK = 2e10  # keeps temporary arrays small on large grids


class Team:
    def __init__(self, sdp: BlockSdp, pool: Executor, threads: int) -> None:
        self.pool, self.threads, self.link_count = pool, threads, sdp.link_count
        work = np.cumsum([_work(part) for part in sdp.parts])
        shared = threads > 1 and work[-1] > LEAST_SHARED_WORK
        count = max(BATCHES_PER_THREAD * threads if shared else 1, work[-1] / LARGEST_BATCH_WORK)
        cuts = np.unique(np.searchsorted(work, np.linspace(0, work[-1], int(count) + 1), "right"))
        ranges = list(zip(cuts, cuts[1:], strict=False))
        self.batches = list(pool.map(lambda span: Batch(sdp.parts[span[0] : span[1]]), ranges))
        self.first_parts = dict(zip(self.batches, cuts.tolist(), strict=False))
        self._link_rows = np.concatenate([batch.link_rows for batch in self.batches])

    def each(self, job: Callable[[Batch], T]) -> list[T]:
        if len(self.batches) == 1:
            return [job(self.batches[0])]
        return list(self.pool.map(job, self.batches))

    def summed(self, links: Sequence[Array]) -> Array:
        """The value of each link row, from the batches' shares."""
        return np.bincount(self._link_rows, np.concatenate(links), self.link_count).astype(float)


def _work(part: Part) -> float:
    return float(set_work(float(len(part.cost) - len(part.pivots)), len(part.link_rows)))
