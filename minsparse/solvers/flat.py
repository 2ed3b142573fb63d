"""The block SDP in one vector of unknowns and real blocks, as general solvers want it."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse as sp

from minsparse.algebra.balls import Array
from minsparse.relaxation.sdp import BlockSdp, Solution, block_diagonal, free_moments, pack, packing

NOISE = 1e-12  # a link coefficient this small, relative to its row, is left by rounding


@dataclass(frozen=True)
class Affine:
    constant: Array
    matrix: sp.csr_array

    def __getitem__(self, rows: Array | slice) -> "Affine":
        return Affine(self.constant[rows], self.matrix[rows])


class FlatSdp:
    """Minimise cost_offset + cost @ z, with `links` zero and `blocks` semidefinite.

    `blocks` holds the shift. Its rows are the 1 x 1 blocks first, then each larger block as a
    whole real matrix, whose order is in `sizes`.
    """

    def __init__(self, sdp: BlockSdp, shift: float) -> None:
        parts, self.shift = sdp.parts, shift
        widths = [len(part.cost) for part in parts]
        offset, basis, free = free_moments(parts)
        self.start = np.concatenate([part.start for part in parts])[free]
        self._moments, self._moment_ends = Affine(offset, basis), np.cumsum(widths)
        self._gram_ends = np.cumsum([part.block_lengths.sum() for part in parts])
        cost = np.concatenate([part.cost for part in parts])
        self.cost, self.cost_offset = basis.T @ cost, float(cost @ offset)

        shapes = [
            shape
            for part in parts
            for shape in zip(part.sizes.tolist(), part.hermitian.tolist(), strict=True)
        ]
        orders = np.array([_real_order(*shape) for shape in shapes])
        scalars_first = np.argsort(np.repeat(orders > 1, orders**2), kind="stable")
        self._embedding = sp.block_diag([_embedding(*s) for s in shapes], "csr")[scalars_first]
        self.scalar_count, self.sizes = int((orders == 1).sum()), orders[orders > 1].tolist()
        self.identity = self._embedding @ np.concatenate([pack(np.eye(n), h) for n, h in shapes])
        entries = self._embedding @ block_diagonal([part.entries for part in parts], widths)
        self.blocks = Affine(entries @ offset + shift * self.identity, entries @ basis)

        shares = block_diagonal([part.links for part in parts], widths).tocoo()
        rows = np.concatenate([part.link_rows for part in parts])[shares.row]
        links = sp.csr_array((shares.data, (rows, shares.col)), (sdp.link_count, len(offset)))
        reduced = (links @ basis).tocoo()
        reduced.data[abs(reduced.data) < NOISE * abs(links).sum(axis=1)[reduced.row]] = 0
        reduced.eliminate_zeros()
        self.links = Affine(links @ offset, reduced.tocsr())

    def matrix_rows(self) -> list[slice]:
        """Where each block of `sizes` lies in `blocks`."""
        ends = np.cumsum([self.scalar_count, *np.square(self.sizes)]).astype(int).tolist()
        return [slice(*span) for span in zip(ends, ends[1:], strict=False)]

    def solution(self, z: Array, grams: Array, prices: Array) -> Solution:
        """`grams` is laid out like `blocks`."""
        moments = self._moments.constant + self._moments.matrix @ z
        unshifted = self.blocks.constant - self.shift * self.identity
        return Solution(
            np.split(moments, self._moment_ends[:-1]),
            np.split(self._embedding.T @ grams, self._gram_ends[:-1]),
            prices,
            float(self.cost_offset - unshifted @ grams - self.links.constant @ prices),
        )


def _real_order(size: int, hermitian: bool) -> int:
    return 2 * size if hermitian and size > 1 else size


@cache
def _embedding(size: int, hermitian: bool) -> sp.csr_array:
    """From a packed block to a flattened real symmetric one with the same inner products.

    A + iB becomes [[A, -B], [B, A]] / sqrt(2), and the transpose maps semidefinite matrices back.
    """
    rows, columns, weights = packing(size, hermitian)
    order, half = _real_order(size, hermitian), weights.conj() / 2
    if order == size:
        places = [(rows, columns, half.real)]
    else:
        real, imaginary = half.real / np.sqrt(2), half.imag / np.sqrt(2)
        places = [(rows, columns, real), (rows + size, columns + size, real)]
        places += [(rows + size, columns, imaginary), (rows, columns + size, -imaginary)]
    places += [(j, i, values) for i, j, values in places]
    i, j, values = map(np.concatenate, zip(*places, strict=True))
    packed = np.tile(np.arange(len(rows)), len(places))
    matrix = sp.csr_array((values, (i * order + j, packed)), (order**2, len(rows)))
    matrix.eliminate_zeros()
    return matrix
