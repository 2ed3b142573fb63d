"""The batches of an SDP, and the threads that work on them."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from itertools import pairwise
from typing import TypeVar

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.relaxation.sdp import BlockSdp, Part
from minsparse.relaxation.size import set_work
from minsparse.solvers.native.batch import Batch

T = TypeVar("T")

SHARES_PER_THREAD = 8
LEAST_SHARED_WORK = 5e7  # below it, threads cost more than they save
LARGEST_BATCH_WORK = 2e10  # keeps temporary arrays small on large grids


class Team:
    def __init__(self, sdp: BlockSdp, pool: Executor, threads: int) -> None:
        self.pool, self.threads, self.link_count = pool, threads, sdp.link_count
        work = np.array([_work(part) for part in sdp.parts])
        sharing = threads if work.sum() > LEAST_SHARED_WORK else 1
        # Each batch costs time in Python, which threads cannot share, so we make few.
        count = sharing * math.ceil(work.sum() / LARGEST_BATCH_WORK / sharing)
        cuts = _even_cuts(np.array([_direction_work(part) for part in sdp.parts]), count)
        ranges = list(pairwise(cuts))
        self.batches = list(pool.map(lambda span: Batch(sdp.parts[span[0] : span[1]]), ranges))
        self.first_parts = dict(zip(self.batches, cuts.tolist(), strict=False))
        self._link_rows = np.concatenate([batch.link_rows for batch in self.batches])
        self._rooms = threading.local()
        shares, share = [], work.sum() / (SHARES_PER_THREAD * sharing) if sharing > 1 else math.inf
        for batch, (first, last) in zip(self.batches, ranges, strict=True):
            pieces = 1 + int(work[first:last].sum() / share)
            for a, b in pairwise(_even_cuts(work[first:last], pieces)):
                shares.append((work[first + a : first + b].sum(), batch, int(a), int(b)))
        self._shares = [share[1:] for share in sorted(shares, key=lambda share: -share[0])]

    def each(self, job: Callable[[Batch], T]) -> list[T]:
        if len(self.batches) == 1:
            return [job(self.batches[0])]
        return list(self.pool.map(job, self.batches))

    def each_share(self, job: Callable[[Batch, int, int], T]) -> list[T]:
        """For heavy work: a run of a batch's parts at a time, so that the threads end together."""
        if len(self._shares) == 1:
            return [job(*self._shares[0])]
        return list(self.pool.map(job, *zip(*self._shares, strict=True)))

    def room(self, size: int) -> Array:
        """Scratch for the calling thread. It is kept, since fresh pages are slow."""
        if len(getattr(self._rooms, "own", ())) < size:
            self._rooms.own = np.zeros(size)
        return np.asarray(self._rooms.own)

    def summed(self, links: Sequence[Array]) -> Array:
        """The value of each link row, from the batches' shares."""
        return np.bincount(self._link_rows, np.concatenate(links), self.link_count).astype(float)


def _even_cuts(work: Array, count: int) -> Array:
    """The bounds of up to `count` runs of about equal work."""
    middles, goals = np.cumsum(work) - work / 2, np.linspace(0, work.sum(), count + 1)
    return np.unique(np.searchsorted(middles, goals))


def _direction_work(part: Part) -> float:
    """Batches work in step on each direction, so this is what they share evenly."""
    return 250.0 * (len(part.entries.starts) - 1) + (len(part.cost) - len(part.pivots)) ** 2


def _work(part: Part) -> float:
    return float(set_work(float(len(part.cost) - len(part.pivots)), len(part.link_rows)))
