"""The native solver's dense linear algebra, set against what this machine can do."""

import time

import numpy as np
from scipy.linalg.blas import dgemm
from threadpoolctl import threadpool_limits

from minsparse.algebra.balls import Array
from minsparse.relaxation.sdp import BlockSdp, Part
from minsparse.solvers.native.batch import Batch
from minsparse.solvers.native.fronts import order_links
from minsparse.solvers.native.link_system import LinkSystem
from minsparse.solvers.native.settings import DEFAULTS
from minsparse.solvers.native.substitution import substitution_is_sparse

DGEMM_ORDER = 2000


def iteration_flops(sdp: BlockSdp) -> float:
    """Of one iteration's factorisations. Assembly and the work on blocks are not counted."""
    order = order_links(
        [part.link_rows for part in sdp.parts], sdp.link_count, DEFAULTS.front_padding
    )
    return LinkSystem(order).flops + sum(_part_flops(part, order.place) for part in sdp.parts)


def dgemm_gflops(threads: int) -> float:
    """The best of a few products, with the BLAS that the native solver calls."""
    matrix = np.asfortranarray(np.random.default_rng(0).random((DGEMM_ORDER, DGEMM_ORDER)))
    seconds = []
    with threadpool_limits(threads):
        for _ in range(4):
            start = time.perf_counter()
            dgemm(1.0, matrix, matrix)
            seconds.append(time.perf_counter() - start)
    return 2 * DGEMM_ORDER**3 / min(seconds) / 1e9


def _part_flops(part: Part, link_place: Array) -> float:
    """Eliminating the pivots, the Cholesky factor, and the part's share of the link system."""
    batch = Batch([part], link_place=link_place)
    index = batch.parts
    free, pivots = int(index.free[1]), int(index.pivot[1])
    mixed, widths = free - int(index.plain[0]), (free - index.link_firsts).astype(float)
    element = float(widths @ (widths + 2 * np.arange(len(widths)) + 1))
    nonzeros = len(batch.substitution.values)
    entries = nonzeros if substitution_is_sparse(mixed, pivots, nonzeros) else mixed * pivots
    return 2 * entries * (free + pivots) + free**3 / 3 + element
