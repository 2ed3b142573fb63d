"""Some parts of the SDP with their iterate: the unit of work of one thread."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from minsparse.algebra.balls import Array
from minsparse.relaxation.sdp import Part, Rows, block_diagonal, free_moments
from minsparse.solvers.native import blocks as kernels
from minsparse.solvers.native.assembly import assembly_scratch, by_moment
from minsparse.solvers.native.dense import add_product_with
from minsparse.solvers.native.lanes import LANES
from minsparse.solvers.native.schur import Parts, assemble_part, factor_parts, padded, solve_parts
from minsparse.solvers.native.settings import DEFAULTS, Settings
from minsparse.solvers.native.strips import aligned_zeros, rounded_up, side_size, triangle_size
from minsparse.solvers.native.substitution import substitution_scratch


class Measures(NamedTuple):
    """Sums over a batch."""

    moment_value: float
    sos_value: float
    complementarity: float
    moment_residual: float  # the largest, as is the next
    sos_residual: float  # weighed
    links: Array


class Direction(NamedTuple):
    z: Array
    slack: Array
    gram: Array
    scaled_slack: Array
    scaled_gram: Array
    owed: Array | None  # the part of scaled_gram not yet in gram; trial directions never need it

    def towards(self, other: "Direction", weight: float) -> "Direction":
        """Both must be settled."""
        z, slack, gram, scaled_slack, scaled_gram = (
            own + weight * (far - own) for own, far in zip(self[:5], other[:5], strict=True)
        )
        return Direction(z, slack, gram, scaled_slack, scaled_gram, None)


class _Map:
    """A sparse matrix, for products with vectors."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.rows, (self._height, self._width) = Rows.of(matrix), matrix.shape

    def of(self, x: Array) -> Array:
        add_product_with(self.rows, x, False, out := np.zeros(self._height))
        return out

    def adjoint_of(self, y: Array) -> Array:
        add_product_with(self.rows, y, True, out := np.zeros(self._width))
        return out


class Batch:
    """Minimise cost @ z with slack = entries @ (offset + basis @ z) + shift * I semidefinite.

    `gram` is the multiplier of `slack`.
    """

    def __init__(
        self, parts: list[Part], settings: Settings = DEFAULTS, link_place: Array | None = None
    ) -> None:
        """Each part's link rows are put in the order of their `link_place`."""
        self._usual_moment = settings.usual_moment
        widths = [len(part.cost) for part in parts]
        self.moment_starts = np.cumsum([0, *widths])
        self.link_rows = np.concatenate([part.link_rows for part in parts])
        self.entries = block_diagonal([part.entries for part in parts], widths)
        self.offset, basis, free = free_moments(parts)
        links = block_diagonal([part.links for part in parts], widths)
        if link_place is not None:
            owners = np.repeat(np.arange(len(parts)), [len(part.link_rows) for part in parts])
            rising = np.argsort(owners * len(link_place) + link_place[self.link_rows])
            links, self.link_rows = links[rising], self.link_rows[rising]
        reduced = _without_cancelled(links, basis, settings.cancelled_link)

        # Moments that pivots depend on go late, and linked ones last, so that both meet only
        # the tail of a part's factor. By their last link row, so that later rows meet less still.
        last_link = np.full(len(free), -1)
        np.maximum.at(last_link, reduced.indices, Rows.of(reduced).owners)
        mixed = np.bincount(basis.indices, minlength=len(free)) > 1
        rank = np.where(last_link < 0, mixed, 2 + last_link)
        owner = np.searchsorted(self.moment_starts, free, side="right") - 1
        order = np.lexsort((rank, owner))
        self.basis, self.links, free = basis[:, order], reduced[:, order], free[order]
        self._owner = owner[order]
        self.link_offset = links @ self.offset
        cost = np.concatenate([part.cost for part in parts])
        self.cost, self.cost_offset = self.basis.T @ cost, float(cost @ self.offset)
        self.z = np.concatenate([part.start for part in parts])[free]

        self.blocks = kernels.describe_blocks(
            np.concatenate([part.sizes for part in parts]),
            np.concatenate([part.hermitian for part in parts]),
        )
        self.positions = kernels.packed_positions(self.blocks)
        self.diagonal = np.flatnonzero(self.positions[0] == self.positions[1])
        self.parts, self.substitution, slot = self._index(parts, free, owner, rank)
        self.columns = by_moment(self.blocks, self.positions, self.entries, slot)
        self.constant = self.entries @ self.offset
        self.factors, self._halfway = aligned_zeros(self.parts.factor[-1]), np.zeros(len(self.z))
        self._own = aligned_zeros(np.diff(self.parts.free).max() + LANES)
        self.scaling, self.d = np.empty(self.blocks.square[-1]), np.empty(len(self.diagonal))
        self.slack, self.gram = np.zeros(len(self.constant)), np.zeros(len(self.constant))
        self._structure = (self.blocks, self.columns, self.parts, self.substitution)
        self._entries, self._basis, self._links = map(_Map, (self.entries, self.basis, self.links))

    def start(self, shift: float, mu: float) -> None:
        """A centred start: the blocks at the parts' own start, shifted into the cone."""
        self.slack = self.constant + self._forward(self.z)
        self.slack += self._clipping(self.slack, 0.0, np.inf)
        self.slack[self.diagonal] += shift
        self.gram = self._diagonal_matrix(np.ones(len(self.d)))
        self.scale()
        self.gram = self._outward(self._diagonal_matrix(mu / self.d))

    def measure(self, prices: Array, shift: float) -> Measures:
        own = prices[self.link_rows]
        self.moment_residual = self.constant + self._forward(self.z) - self.slack
        self.moment_residual[self.diagonal] += shift
        self.sos_residual = self.cost - self._adjoint(self.gram, own)
        largest = np.full(len(self.parts.private), self._usual_moment)
        large = np.flatnonzero(np.abs(self.z) > self._usual_moment)
        np.maximum.at(largest, self._owner[large], np.abs(self.z[large]))
        self._weights = largest[self._owner] / self._usual_moment
        return Measures(
            self.cost_offset + self.cost @ self.z,
            self.cost_offset - self.constant @ self.gram - self.link_offset @ own,
            float(self.slack @ self.gram),
            np.abs(self.moment_residual).max(),
            self.weighed(self.sos_residual),
            self.link_offset + self._links.of(self.z),
        )

    def weighed(self, residual: Array) -> float:
        """The largest SOS residual, counted more in parts with large moments.

        Their Gram matrices are thin in proportion, and so absorb less.
        """
        return float(np.abs(self._weights * residual).max(initial=0))

    def scale(self) -> bool:
        return kernels.nesterov_todd(self.blocks, self.slack, self.gram, self.scaling, self.d)

    def prepare(self) -> bool:
        """Scale the iterate and its residual, before any direction is sought."""
        if not self.scale():
            return False
        self._scaled_residual = self._inward(self.moment_residual)
        row, column = (self.d[own] for own in self.positions)
        self._relative, self._divisor = 1 / np.sqrt(row * column), (row + column) / 2
        return True

    def factor(self, first: int, last: int, elements: Array, room: Callable[[int], Array]) -> bool:
        """Factor a run of parts. Several threads may do so at once, each with its own `room`."""
        index = self.parts
        free, pivots, links = (
            np.diff(x[first : last + 1]) for x in (index.free, index.pivot, index.link)
        )
        needs = np.maximum(padded(free + pivots) * (free + pivots + 1), side_size(links, free))
        split = rounded_up(needs.max() + LANES, LANES)
        spare = room(split + substitution_scratch(free, pivots).max())
        outputs = (self._links.rows, self.factors, elements, first, last)
        scratch = (spare[:split], spare[split:], assembly_scratch(self.blocks))
        return factor_parts(*self._structure, self.scaling, *outputs, *scratch)

    def schur(self, part: int, padding: int) -> tuple[Array, int]:
        """One part's Schur block with some zero rows more, and the distance between its columns."""
        free, pivots = (int(x[part + 1] - x[part]) for x in (self.parts.free, self.parts.pivot))
        stride = free + max(pivots, padding)
        matrix = np.zeros(stride * stride + LANES)
        scratch = np.empty(substitution_scratch(free, pivots)), assembly_scratch(self.blocks)
        assemble_part(*self._structure, self.scaling, part, matrix, stride, *scratch)
        matrix[:-LANES].reshape(stride, stride)[: free + padding, free : free + padding] = 0
        return matrix, stride

    def begin(self, target: Array, closing: float) -> None:
        """Start a direction whose scaled steps sum to `target`; refinement does the rest.

        It takes the share `closing` off the moment side's residual.
        """
        slack, scaled = closing * self.moment_residual, closing * self._scaled_residual
        rest = target - scaled
        self.step = Direction(np.zeros(len(self.z)), slack, np.zeros(len(rest)), scaled, rest, rest)
        self.unmet(None)

    def unmet(self, price_step: Array | None) -> Array:
        """Measure by how much the direction misses the SOS equations."""
        self.settle()
        prices = None if price_step is None else price_step[self.link_rows]
        self._unmet = self._adjoint(self.step.gram, prices) - self.sos_residual
        return self._unmet

    def link_demand(self) -> Array:
        """How much further the links would move if this batch alone met the SOS equations."""
        change = self._unmet.copy()
        solve_parts(self.parts, self.factors, change, self._halfway, True, self._own)
        return self._links.of(change)

    def meet_prices(self, price_change: Array) -> None:
        """Follows `link_demand`, whose solve it completes."""
        change = self._links.adjoint_of(price_change[self.link_rows])
        solve_parts(self.parts, self.factors, change, self._halfway, False, self._own)
        self.move(change)

    def move(self, change: Array) -> None:
        """Add a change of the free moments to the direction, which must be settled."""
        step, slack = self.step, self._forward(change)
        scaled = self._inward(slack)
        self.step = Direction(
            step.z + change,
            step.slack + slack,
            step.gram,
            step.scaled_slack + scaled,
            step.scaled_gram - scaled,
            -scaled,
        )

    def settle(self) -> None:
        if self.step.owed is not None:
            gram = self.step.gram + self._outward(self.step.owed)
            self.step = self.step._replace(gram=gram, owed=None)

    def room(self, limit: float) -> tuple[float, float]:
        """The longest steps, up to `limit`, that keep slack and Gram matrix in the cone."""
        slack, gram = (
            -1 / kernels.least_eigenvalue(self.blocks, self._relative * scaled, -1 / limit)
            for scaled in (self.step.scaled_slack, self.step.scaled_gram)
        )
        return slack, gram

    def gram_stays_in_cone(self, length: float) -> bool:
        self.settle()
        return bool(
            kernels.least_eigenvalue(self.blocks, self.gram + length * self.step.gram, 0.0) == 0
        )

    def affine_target(self) -> Array:
        return self._diagonal_matrix(-self.d)

    def corrected_target(self, mu: float) -> Array:
        """Mehrotra's: aim at mu, less the second-order term of the present direction."""
        step = self.step
        change = -self._product(step.scaled_slack, step.scaled_gram)
        change[self.diagonal] += mu - self.d**2
        return self._divided(change)

    def recentred_target(self, primal: float, dual: float, low: float, high: float) -> Array:
        """Gondzio's: the present target, plus what brings a longer step's products into range."""
        products = self._product(*self._scaled_after(primal, dual))
        change = self._clipping(products, low, high)
        return np.asarray(self.step.scaled_slack + self.step.scaled_gram + self._divided(change))

    def complementarity_after(self, primal: float, dual: float) -> float:
        return float(np.dot(*self._scaled_after(primal, dual)))

    def advance(self, primal: float, dual: float) -> None:
        self.settle()
        self.z = self.z + primal * self.step.z
        self.slack = self.slack + primal * self.step.slack
        self.gram = self.gram + dual * self.step.gram

    def moments_and_grams(self) -> tuple[list[Array], list[Array]]:
        moments = _split(self.offset + self._basis.of(self.z), self.moment_starts)
        return moments, _split(self.gram, self.blocks.packed[self.parts.block])

    def _index(
        self, parts: list[Part], free: Array, owner: Array, rank: Array
    ) -> tuple[Parts, Rows, Array]:
        def starts(counts: Array | list[int]) -> Array:
            return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)

        moving = np.diff(self.basis.indptr) > 0
        moving[free] = False
        pivots = np.flatnonzero(moving)
        pivot_owner = np.searchsorted(self.moment_starts, pivots, side="right") - 1
        free_counts = np.bincount(owner, minlength=len(parts))
        link_counts = np.array([len(part.link_rows) for part in parts])
        firsts = np.full(len(self.link_rows), len(free))
        np.minimum.at(firsts, Rows.of(self.links).owners, self.links.indices)
        firsts = np.minimum.accumulate(firsts[::-1])[::-1]
        index = Parts(
            block=starts([len(part.sizes) for part in parts]),
            free=starts(free_counts),
            pivot=starts(np.bincount(pivot_owner, minlength=len(parts))),
            link=starts(link_counts),
            factor=starts(triangle_size(free_counts)),
            element=starts(triangle_size(link_counts)),
            private=np.bincount(owner[rank < 2], minlength=len(parts)),
            plain=np.bincount(owner[rank == 0], minlength=len(parts)),
            link_firsts=firsts - np.repeat(starts(free_counts)[:-1], link_counts),
        )
        # Each moment's place in its part's Schur block, or -1 if it is constant.
        slot = np.full(len(self.offset), -1)
        slot[free] = np.arange(len(free)) - index.free[owner]
        past_free = free_counts[pivot_owner] - index.pivot[pivot_owner]
        slot[pivots] = np.arange(len(pivots)) + past_free
        return index, Rows.of(self.basis[pivots].T.tocsr()), slot

    def _forward(self, z: Array) -> Array:
        return self._entries.of(self._basis.of(z))

    def _adjoint(self, gram: Array, prices: Array | None) -> Array:
        total = self._basis.adjoint_of(self._entries.adjoint_of(gram))
        return total if prices is None else total + self._links.adjoint_of(prices)

    def _inward(self, packed: Array) -> Array:
        kernels.congruence(self.blocks, self.scaling, packed, True, out := np.empty(len(packed)))
        return out

    def _outward(self, packed: Array) -> Array:
        kernels.congruence(self.blocks, self.scaling, packed, False, out := np.empty(len(packed)))
        return out

    def _product(self, left: Array, right: Array) -> Array:
        kernels.symmetric_product(self.blocks, left, right, out := np.empty(len(left)))
        return out

    def _clipping(self, packed: Array, low: float, high: float) -> Array:
        kernels.clip_spectrum(self.blocks, packed, low, high, out := np.zeros(len(packed)))
        return out

    def _diagonal_matrix(self, values: Array) -> Array:
        packed = np.zeros(len(self.constant))
        packed[self.diagonal] = values
        return packed

    def _divided(self, change: Array) -> Array:
        """The M whose symmetric product with diag(d) is `change`."""
        return np.asarray(change / self._divisor)

    def _scaled_after(self, primal: float, dual: float) -> tuple[Array, Array]:
        now = self._diagonal_matrix(self.d)
        return now + primal * self.step.scaled_slack, now + dual * self.step.scaled_gram


def _split(whole: Array, starts: Array) -> list[Array]:
    """Several times faster than numpy's."""
    return [whole[first:last] for first, last in pairwise(starts.tolist())]


def _without_cancelled(links: sp.csr_array, basis: sp.csr_array, noise: float) -> sp.csr_array:
    reduced = links @ basis
    sizes = np.repeat(abs(links).sum(axis=1), np.diff(reduced.indptr))
    reduced.data[np.abs(reduced.data) < noise * sizes] = 0
    reduced.eliminate_zeros()
    return reduced
