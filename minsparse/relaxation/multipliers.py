"""From a solver's iterate back to the multipliers of a certificate."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from minsparse.algebra.balls import Array, gather_rows
from minsparse.algebra.frame import triangle
from minsparse.algebra.lists import Lists, is_first, owners_of, ranks_of, starts_of
from minsparse.algebra.monomials import Shape
from minsparse.proof.certificate import Certificate
from minsparse.relaxation.assembly import Relaxation
from minsparse.relaxation.moments import ONE, moments_of
from minsparse.relaxation.sdp import Rows, Solution, packing, unpack
from minsparse.relaxation.set_relaxation import Blocks, SetRelaxations


class Multipliers(NamedTuple):
    """Polynomials q, each for one of a batch's constraints."""

    polynomials: Array
    lengths: Array
    monomials: Array
    coefficients: Array


def certificate_from(relaxation: Relaxation, solution: Solution) -> Certificate:
    layout, unit, links = relaxation.layout, relaxation.unit, relaxation.links
    count, homes = len(layout.sets), layout.homes
    grams: dict[int, Array] = {}
    sizes: dict[int, Array] = {}
    found = [(*np.zeros((4, 0), np.int64), np.zeros(0, complex))]
    for own in relaxation.batches:
        sets = own.batch.sets.tolist()
        triangles, multipliers = _batch_proof(own, relaxation, solution)
        grams |= zip(sets, triangles, strict=True)
        sizes |= dict.fromkeys(sets, own.batch.table.gram_bases.lengths)
        for which, *rest in multipliers:
            found.append((own.batch.sets[own.held.owners[which]], own.constraints[which], *rest))
    owners, constraints, lengths, monomials, values = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((constraints, owners))
    terms = gather_rows(starts_of(lengths), order)[0]

    used = np.flatnonzero(links.monomials.lengths)
    frames, first_link = (relaxation.frames, links.frames.select(used)), len(layout.spread) - 1
    shares = Lists.grouped(homes.items, np.arange(len(homes.items)), count)
    return Certificate(
        orders=np.concatenate([own.orders for own in frames]),
        variable_counts=np.concatenate([own.variables.lengths for own in frames]),
        variables=np.concatenate([own.variables.items for own in frames]),
        coordinates=np.concatenate([own.entries for own in frames]),
        gram_counts=np.array([len(sizes[k]) for k in range(count)]),
        gram_sizes=np.concatenate([sizes[k] for k in range(count)]),
        grams=np.concatenate([grams[k] for k in range(count)]),
        multiplier_counts=np.bincount(owners, minlength=count),
        constraints=constraints[order],
        multiplier_lengths=lengths[order],
        multiplier_monomials=monomials[terms],
        multiplier_coefficients=values[terms],
        givers=layout.overlaps.later[used],
        takers=layout.overlaps.earlier[used],
        transfer_lengths=links.monomials.lengths[used],
        transfer_monomials=links.monomials.items,
        transfer_coefficients=links.weights * solution.prices[first_link:] * unit,
        spread=layout.spread[1:],
        spread_multipliers=solution.prices[:first_link] * unit,
        share_counts=shares.lengths,
        share_polynomials=layout.spread[homes.owners[shares.items]],
        share_pieces=ranks_of(homes.owners)[shares.items],
    )


def _batch_proof(
    own: SetRelaxations, relaxation: Relaxation, solution: Solution
) -> tuple[Array, list[Multipliers]]:
    """A row of Gram triangles for each set, and the multipliers."""
    sets, unit, shape = own.batch.sets.tolist(), relaxation.unit, own.batch.table.shape
    packed = np.concatenate([solution.grams[k] for k in sets])
    residual = np.array([relaxation.sdp.parts[k].cost for k in sets])
    if len(own.solved.pivots):
        prices = solution.prices[own.link_rows.items]
        residual -= _combined(own.entries, own.entry_starts, packed, len(own.moments))
        residual -= _combined(own.links, own.link_rows.starts, prices, len(own.moments))
    triangles, found = [], []
    for blocks, places in own.placed_blocks():
        entries = blocks.entries
        whole = np.zeros(entries.shape)
        whole[entries] = packed[places]
        if blocks.basis is None or blocks.polynomials[0] != own.one:
            weights = unit / own.held.scales[blocks.polynomials]
            found.append(_inequality_multipliers(blocks, whole * weights[:, None]))
            continue
        basis, size = blocks.basis, len(blocks.basis.monomials)
        gram = unpack(whole, size, basis.hermitian)
        if blocks.vanishing:
            # Squares of what vanishes make the Gram matrix definite on the whole basis;
            # the equalities' multipliers take them back.
            rows = blocks.vanishing.combinations
            squares = rows.conj().swapaxes(1, 2) @ rows * _typical(gram, blocks.kept)[:, None, None]
            i, j, scale = packing(size, basis.hermitian)
            reading = _moment_matrix(shape, basis.first_reading, len(i))
            residual -= (reading @ (scale * squares[:, i, j]).real.T).T
            gram = gram + squares
        if not basis.hermitian and shape.complex_count and shape.order > 1:
            gram = basis.transform.conj().T @ gram @ basis.transform
        gram = (gram + gram.conj().swapaxes(1, 2)) * (unit / 2)
        triangles.append(gram[:, triangle(size, 0)])
    if len(own.solved.pivots):
        found.append(_equality_multipliers(own, residual * unit))
    return np.concatenate(triangles, axis=1, dtype=complex), found


def _combined(rows: Rows, starts: Array, weights: Array, width: int) -> Array:
    """For each set, the weighted sum of its rows."""
    lengths, count = np.diff(rows.starts), len(starts) - 1
    places = (owners_of(starts) * width).repeat(lengths) + rows.columns
    total = np.bincount(places, rows.values * weights.repeat(lengths), count * width)
    return total.reshape(count, width)


@lru_cache(maxsize=512)
def _moment_matrix(shape: Shape, first_reading: int, length: int) -> sp.csc_array:
    """From a packed Gram matrix on a whole basis, to its polynomial's weight on each moment."""
    moments, entries = moments_of(shape), np.arange(length)
    rows = moments.rows(ONE, 0 * entries, first_reading + entries)
    return sp.csc_array((rows.values, rows.columns, rows.starts), (len(moments), length))


def _typical(grams: Array, kept: Array) -> Array:
    """The median of each diagonal and 1."""
    diagonals = np.where(kept, grams.diagonal(axis1=1, axis2=2).real, np.inf)
    ranked = np.sort(np.column_stack([diagonals, np.ones(len(kept))]), axis=1)
    sets, counts = np.arange(len(kept)), kept.sum(axis=1)
    return np.asarray(ranked[sets, counts // 2] + ranked[sets, (counts + 1) // 2]) / 2


def _inequality_multipliers(blocks: Blocks, packed: Array) -> Multipliers:
    """A constant for each disc, and polynomials to square for each inequality."""
    owners, basis, kept = blocks.polynomials, blocks.basis, blocks.kept
    if basis is None or basis.monomials[-1] == 0:
        if basis is None:
            values = np.sqrt(2) * (packed[:, 1] - 1j * packed[:, 3])
        else:
            values = np.sqrt(np.maximum(packed[:, 0], 0))
        return Multipliers(owners, np.ones_like(owners), np.zeros_like(owners), values)
    size = kept.shape[1]
    grams = unpack(packed, size, basis.hermitian)
    roots = _roots(grams, kept) * kept[:, None, :]
    starts, columns, values = Rows.from_dense(roots.reshape(-1, size) @ basis.transform)
    lengths = np.diff(starts)
    filled = lengths > 0
    return Multipliers(
        owners.repeat(size)[filled], lengths[filled], basis.monomials[columns], values
    )


def _roots(grams: Array, kept: Array) -> Array:
    """For each Gram matrix, R with R^H R equal to it, or its positive part, where `kept`."""
    try:
        lower = np.linalg.cholesky(grams + ~kept[:, :, None] * np.eye(kept.shape[1]))
    except np.linalg.LinAlgError:
        if len(grams) > 1:  # the others keep Cholesky's finer rounding
            halves = slice(len(grams) // 2), slice(len(grams) // 2, None)
            return np.concatenate([_roots(grams[half], kept[half]) for half in halves])
        values, vectors = np.linalg.eigh(np.nan_to_num(grams))
        lower = vectors * np.sqrt(values.clip(0))
    return np.asarray(lower.conj().swapaxes(1, 2))


def _equality_multipliers(own: SetRelaxations, residual: Array) -> Multipliers:
    """The multipliers that cancel the residual on the pivot moments."""
    starts, which, readings, pivots = own.solved
    rows, owners = own.moments.rows(own.held.polynomials, which, readings), owners_of(starts)
    ranks, places = ranks_of(owners), np.full(residual.shape, -1)
    places[owners, pivots] = ranks
    # A square system for each set that has one, filled up with the identity and a spare row.
    solved, size = np.cumsum(is_first(owners)) - 1, int(ranks.max()) + 1
    matrices, right = (
        np.zeros((solved[-1] + 1, size + 1, size)),
        np.zeros((solved[-1] + 1, size, 1)),
    )
    matrices[:, :size] = np.eye(size)
    matrices[solved, ranks, ranks], right[solved, ranks, 0] = 0, residual[owners, pivots]
    at = rows.owners
    matrices[solved[at], places[owners[at], rows.columns], ranks[at]] = rows.values
    amounts = np.linalg.solve(matrices[:, :size], right)[solved, ranks, 0]
    monomials, weights = own.moments.product_of(readings)
    firsts = np.flatnonzero(is_first(which))
    lengths = np.diff(np.append(firsts, len(which)))
    return Multipliers(
        which[firsts], lengths, monomials, weights * amounts / own.held.scales[which]
    )
