"""From a solver's iterate back to the multipliers of a certificate."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from minsparse.algebra.balls import Array
from minsparse.proof.certificate import Certificate, SetProof, Transfer
from minsparse.relaxation.assembly import Relaxation
from minsparse.relaxation.links import moments_in
from minsparse.relaxation.local import LocalRelaxation
from minsparse.relaxation.moments import ONE
from minsparse.relaxation.sdp import Part, Rows, Solution, pack, unpack

# Some multipliers of one constraint: its number, then the length, monomials and coefficients.
Multipliers = tuple[Array, Array, Array, Array]


def certificate_from(relaxation: Relaxation, solution: Solution) -> Certificate:
    unit, spread = relaxation.unit, relaxation.layout.spread
    sets = [
        _set_proof(local, part, packed, solution.prices[part.link_rows], unit)
        for local, part, packed in zip(
            relaxation.locals, relaxation.sdp.parts, solution.grams, strict=True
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
    local: LocalRelaxation, part: Part, packed: Array, prices: Array, unit: float
) -> SetProof:
    moments, width = local.moments, len(part.cost)
    residual = np.zeros(width)
    if len(part.pivots):
        residual = part.cost - part.entries.combined(packed, width)
        residual -= part.links.combined(prices, width)
    found: list[Multipliers] = []
    gram_blocks: dict[int, Array] = {}
    scalars, ends = [], np.cumsum(part.block_lengths).tolist()
    for block, size, hermitian, start, end in zip(
        local.blocks, part.sizes.tolist(), part.hermitian.tolist(), [0, *ends], ends, strict=False
    ):
        weight = unit / local.scales[block.polynomial]
        if block.degree < 0:
            value = np.sqrt(2) * complex(packed[start + 1], -packed[start + 3]) * weight
            scalars.append((block.polynomial, value))
        elif block.degree == 0:
            scalars.append((block.polynomial, np.sqrt(max(packed[start], 0) * weight)))
        elif block.polynomial == 0:
            gram_blocks[block.which] = unpack(packed[start:end], size, hermitian)
        else:
            basis = moments.bases(block.degree)[block.which]
            kept = np.delete(basis.transform, local.kernel(block.degree, block.which)[1], axis=0)
            squares = Rows.from_dense(_root(unpack(packed[start:end], size, hermitian)) @ kept)
            owners, monomials = np.full(size, block.polynomial), basis.monomials[squares.columns]
            found.append((owners, np.diff(squares.starts), monomials, squares.values * weight**0.5))
    owners = np.array([owner for owner, _ in scalars], dtype=np.int64)
    values = np.array([value for _, value in scalars], dtype=complex)
    found.append((owners, np.ones_like(owners), np.zeros_like(owners), values))

    grams = []
    for which, basis in enumerate(moments.bases(local.order)):
        kernel, dropped = local.kernel(local.order, which)
        gram = gram_blocks.get(which, np.zeros((0, 0)))
        if dropped:
            # Squares of what vanishes make the Gram matrix definite on the whole basis;
            # the equalities' multipliers take them back.
            kept = np.delete(np.arange(len(basis.monomials)), dropped)
            vanishing = kernel.conj().T @ kernel * np.median(np.append(gram.diagonal().real, 1))
            readings = moments.block(local.order, which)
            whole = moments.rows(ONE, np.zeros(len(readings.counts), np.int64), readings)
            residual -= whole.combined(pack(vanishing, basis.hermitian), width)
            vanishing = vanishing.astype(complex)
            vanishing[np.ix_(kept, kept)] += gram
            gram = vanishing
        if not basis.hermitian and moments.table.shape.complex_count:
            gram = basis.transform.conj().T @ gram @ basis.transform
        grams.append(np.ascontiguousarray((gram + gram.conj().T) * (unit / 2), dtype=complex))
    if len(part.pivots):
        found.append(_equality_multipliers(local, part, residual * unit))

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


def _root(gram: Array) -> Array:
    """R with R^H R = gram, or its positive part."""
    try:
        return np.linalg.cholesky(gram).conj().T
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(np.nan_to_num(gram))
        return np.asarray((vectors * np.sqrt(values.clip(0))).conj().T)


def _equality_multipliers(local: LocalRelaxation, part: Part, residual: Array) -> Multipliers:
    """The multipliers that cancel the residual on the pivot moments."""
    which, readings = local.equality_readings()
    starts, columns, values = local.moments.rows(local.polynomials, which, readings)
    rows = np.sort(local.independent)
    matrix = sp.csr_array((values, columns, starts), (len(which), len(residual)))
    amounts = spsolve(matrix[rows][:, part.pivots].T, residual[part.pivots])
    owners, lengths = np.unique(which[rows], return_counts=True)
    coefficients = readings.weights[rows] * amounts / local.scales[which[rows]]
    return owners, lengths, readings.monomials[rows], coefficients
