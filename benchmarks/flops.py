"""The native solver's dense linear algebra, set against what this machine can do."""

import time

import numpy as np
from scipy.linalg.blas import dgemm
from threadpoolctl import threadpool_limits

from minsparse.relaxation.sdp import BlockSdp, Part
from minsparse.solvers.native.link_system import LinkSystem

DGEMM_ORDER = 2000


def iteration_flops(sdp: BlockSdp) -> float:
    """Of one iteration's factorisations. Assembly and the work on blocks are not counted."""
    links = LinkSystem([part.link_rows for part in sdp.parts], sdp.link_count)
    return links.flops + sum(map(_part_flops, sdp.parts))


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


def _part_flops(part: Part) -> float:
    """Eliminating the pivots, the Cholesky factor, and the part's share of the link system."""
    solved = part.substitution
    moving = np.unique(solved.owners[solved.columns > 0])
    touched = np.union1d(
        part.links.columns, solved.columns[np.isin(part.pivots[solved.owners], part.links.columns)]
    )
    free, pivots = len(part.cost) - 1 - len(part.pivots), len(moving)
    linked, rows = len(np.setdiff1d(touched, [0, *part.pivots])), len(part.link_rows)
    return 2 * free * pivots * (free + pivots) + free**3 / 3 + linked * rows * (linked + rows)
