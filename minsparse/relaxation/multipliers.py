"""From a solver's iterate back to the multipliers of a certificate."""

import statistics

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.proof.certificate import Certificate, SetProof, Transfer
from minsparse.relaxation.assembly import Relaxation
from minsparse.relaxation.links import moments_in
from minsparse.relaxation.moments import ONE
from minsparse.relaxation.sdp import Part, Rows, Solution, pack, unpack
from minsparse.relaxation.set_relaxation import Blocks, SetRelaxation, SolvedRows

# Some multipliers of one constraint: its number, then the length, monomials and coefficients.
Multipliers = tuple[Array, Array, Array, Array]
NO_MULTIPLIERS: Multipliers = (*np.zeros((3, 0), np.int64), np.zeros(0, complex))


def certificate_from(relaxation: Relaxation, solution: Solution) -> Certificate:
    unit, spread = relaxation.unit, relaxation.layout.spread
    sets = [
        _set_proof(local, part, solved, packed, solution.prices[part.link_rows], unit)
        for local, part, solved, packed in zip(
            relaxation.locals,
            relaxation.sdp.parts,
            relaxation.solved_rows,
            solution.grams,
            strict=True,
        )
    ]
    transfers, first = [], len(spread) - 1
    for link in relaxation.links:
        moments, last = moments_in(link.frame, link.order), first + len(link.moments)
        transfers.append(
            Transfer(
                giver=link.overlap.later,
                taker=link.overlap.earlier,
                order=link.order,
                variables=link.frame.variables,
                coordinates=link.frame.matrix,
                monomials=moments.monomial[link.moments],
                coefficients=moments.weight[link.moments] * solution.prices[first:last] * unit,
            )
        )
        first = last
    return Certificate(
        sets=sets,
        transfers=transfers,
        spread=np.array(list(spread)[1:], dtype=np.int64),
        spread_multipliers=solution.prices[: len(spread) - 1] * unit,
        term_homes=np.array([home for homes in spread.values() for home in homes], dtype=np.int64),
    )


def _set_proof(
    local: SetRelaxation,
    part: Part,
    solved: SolvedRows | None,
    packed: Array,
    prices: Array,
    unit: float,
) -> SetProof:
    moments, width = local.moments, len(part.cost)
    residual = np.zeros(width)
    if len(part.pivots):
        residual = part.cost - part.entries.combined(packed, width)
        residual -= part.links.combined(prices, width)
    found = [NO_MULTIPLIERS]
    gram_blocks: dict[int, Array] = {}
    end = 0
    for blocks in local.blocks:
        start, end = end, end + blocks.length * len(blocks.polynomials)
        own = packed[start:end].reshape(-1, blocks.length)
        if blocks.polynomials[0] == 0:
            gram_blocks[blocks.which] = unpack(own[0], blocks.size, blocks.hermitian)
        else:
            found.append(_inequality_multipliers(local, blocks, own, unit))

    grams = []
    for which, basis in enumerate(moments.bases(local.order)):
        kernel, dropped = local.kernel(local.order, which)
        gram = gram_blocks.get(which, np.zeros((0, 0)))
        if dropped:
            # Squares of what vanishes make the Gram matrix definite on the whole basis;
            # the equalities' multipliers take them back.
            kept = np.delete(np.arange(len(basis.monomials)), dropped)
            vanishing = kernel.conj().T @ kernel * statistics.median([*gram.diagonal().real, 1])
            readings = moments.block(local.order, which)
            whole = moments.rows(ONE, np.zeros(len(readings.counts), np.int64), readings)
            residual -= whole.combined(pack(vanishing, basis.hermitian), width)
            vanishing = vanishing.astype(complex)
            vanishing[np.ix_(kept, kept)] += gram
            gram = vanishing
        if not basis.hermitian and moments.table.shape.complex_count:
            gram = basis.transform.conj().T @ gram @ basis.transform
        grams.append(np.ascontiguousarray((gram + gram.conj().T) * (unit / 2), dtype=complex))
    if solved and len(part.pivots):
        found.append(_equality_multipliers(local, part, solved, residual * unit))

    owners, lengths, monomials, values = (np.concatenate(x) for x in zip(*found, strict=True))
    return SetProof(
        order=local.order,
        variables=local.frame.variables,
        coordinates=local.frame.matrix,
        grams=grams,
        constraints=local.constraints[owners - 1],
        starts=np.concatenate([[0], np.cumsum(lengths)]),
        monomials=monomials,
        coefficients=values,
    )


def _inequality_multipliers(
    local: SetRelaxation, blocks: Blocks, packed: Array, unit: float
) -> Multipliers:
    """A constant for each disc, and polynomials to square for each inequality."""
    owners, weights = blocks.polynomials, unit / local.scales[blocks.polynomials]
    if blocks.degree <= 0:
        if blocks.degree < 0:
            values = np.sqrt(2) * (packed[:, 1] - 1j * packed[:, 3]) * weights
        else:
            values = np.sqrt(np.maximum(packed[:, 0], 0) * weights)
        return owners, np.ones_like(owners), np.zeros_like(owners), values
    basis = local.moments.bases(blocks.degree)[blocks.which]
    kept = np.delete(basis.transform, local.kernel(blocks.degree, blocks.which)[1], axis=0)
    roots = _roots(unpack(packed * weights[:, None], blocks.size, blocks.hermitian))
    starts, columns, values = Rows.from_dense(roots.reshape(-1, blocks.size) @ kept)
    return owners.repeat(blocks.size), np.diff(starts), basis.monomials[columns], values


def _roots(grams: Array) -> Array:
    """For each Gram matrix, R with R^H R equal to it, or to its positive part."""
    try:
        lower = np.linalg.cholesky(grams)
    except np.linalg.LinAlgError:
        if len(grams) > 1:  # the others keep Cholesky's finer rounding
            return np.concatenate([_roots(gram[None]) for gram in grams])
        values, vectors = np.linalg.eigh(np.nan_to_num(grams))
        lower = vectors * np.sqrt(values.clip(0))
    return np.asarray(lower.conj().swapaxes(1, 2))


def _equality_multipliers(
    local: SetRelaxation, part: Part, solved: SolvedRows, residual: Array
) -> Multipliers:
    """The multipliers that cancel the residual on the pivot moments."""
    which, readings = solved
    matrix = local.moments.rows(local.polynomials, which, readings).dense(len(residual))
    amounts = np.linalg.solve(matrix[:, part.pivots].T, residual[part.pivots])
    counts = np.bincount(which)
    owners = counts.nonzero()[0]
    return (
        owners,
        counts[owners],
        readings.monomials,
        readings.weights * amounts / local.scales[which],
    )
