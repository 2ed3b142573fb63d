"""The batches of an SDP, and the threads that work on them."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.relaxation.sdp import BlockSdp
from minsparse.relaxation.size import set_work
from minsparse.solvers.native.batch import Batch
from minsparse.solvers.native.fronts import order_links
from minsparse.solvers.native.schedule import side_by_side
from minsparse.solvers.native.settings import DEFAULTS, Settings
from minsparse.solvers.native.strips import aligned_zeros

T = TypeVar("T")


class Team:
    def __init__(
        self, sdp: BlockSdp, pool: Executor, threads: int, settings: Settings = DEFAULTS
    ) -> None:
        self.settings = settings
        self.pool, self.threads, self.link_count = pool, threads, sdp.link_count
        part_rows = [part.link_rows for part in sdp.parts]
        self.link_order = order_links(part_rows, sdp.link_count, settings.front_padding)
        free = np.array([len(part.cost) - len(part.pivots) for part in sdp.parts], float)
        entries = np.array([len(part.entries.starts) - 1 for part in sdp.parts])
        work = set_work(free, np.diff(self.link_order.row_start))
        sharing = threads if work.sum() > settings.least_shared_work else 1
        # Each batch costs time in Python, which threads cannot share, so we make few.
        count = sharing * math.ceil(work.sum() / settings.largest_batch_work / sharing)
        # Batches work in step on each direction, so that is the work which they share evenly.
        cuts = _even_cuts(settings.entry_work * entries + free**2, count)
        ranges = list(pairwise(cuts))
        batch_of = partial(Batch, settings=settings, link_place=self.link_order.place)
        groups = [sdp.parts[first:last] for first, last in ranges]
        self.batches = side_by_side(pool, batch_of, groups, threads)
        self.first_parts = dict(zip(self.batches, cuts.tolist(), strict=False))
        self.link_rows = np.concatenate([batch.link_rows for batch in self.batches])
        self._rooms = threading.local()
        shares, share = (
            [],
            work.sum() / (settings.shares_per_thread * sharing) if sharing > 1 else math.inf,
        )
        for batch, (first, last) in zip(self.batches, ranges, strict=True):
            pieces = 1 + int(work[first:last].sum() / share)
            for a, b in pairwise(_even_cuts(work[first:last], pieces)):
                shares.append((work[first + a : first + b].sum(), batch, int(a), int(b)))
        self._shares = [share[1:] for share in sorted(shares, key=lambda share: -share[0])]

    def each(self, job: Callable[[Batch], T]) -> list[T]:
        return side_by_side(self.pool, job, self.batches, self.threads)

    def each_share(self, job: Callable[[Batch, int, int], T]) -> list[T]:
        """For heavy work: a run of a batch's parts at a time, so that the threads end together."""
        if len(self._shares) == 1:
            return [job(*self._shares[0])]
        return list(self.pool.map(job, *zip(*self._shares, strict=True)))

    def room(self, size: int) -> Array:
        """Scratch for the calling thread. It is kept, since fresh pages are slow."""
        if len(getattr(self._rooms, "own", ())) < size:
            self._rooms.own = aligned_zeros(size)
        return np.asarray(self._rooms.own)

    def summed(self, links: Sequence[Array]) -> Array:
        """The value of each link row, from the batches' shares."""
        return np.bincount(self.link_rows, np.concatenate(links), self.link_count).astype(float)


def _even_cuts(work: Array, count: int) -> Array:
    """The bounds of up to `count` runs of about equal work."""
    middles, goals = np.cumsum(work) - work / 2, np.linspace(0, work.sum(), count + 1)
    return np.unique(np.searchsorted(middles, goals))
