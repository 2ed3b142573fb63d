"""A proof that no singular value of a wide sparse matrix is below 1."""

import numpy as np
import qdldl
from scipy import sparse

from minsparse.existence.enclosure import INFLATE, ROUNDOFF, Array

_FIRST_SHIFT = 2.0**-36  # of the diagonal: a guess at what rounding will need
_LARGEST = 2.0**200  # of a pivot, or its reciprocal, so that underflow is harmless


def upper_gram(matrix: sparse.csr_array) -> tuple[sparse.csc_matrix, Array] | None:
    """The upper triangle of matrix @ matrix.T and its diagonal's places, unless a row is zero."""
    full, size = matrix @ matrix.T, matrix.shape[0]
    owners = np.repeat(np.arange(size), np.diff(full.indptr))
    kept = np.flatnonzero(full.indices <= owners)
    others, owners = full.indices[kept], owners[kept]
    diagonal = np.flatnonzero(others == owners)
    if len(diagonal) < size:
        return None
    starts = np.searchsorted(owners, np.arange(size + 1))
    return sparse.csc_matrix((full.data[kept], others, starts), (size, size)), diagonal


def expands(matrix: sparse.csr_array) -> bool:
    """Whether matrix @ matrix.T - I is proved semidefinite, by LDL' with a larger shift than 1."""
    if (found := upper_gram(matrix)) is None:
        return False
    gram, places = found
    diagonal, factors = gram.data[places], None
    forming = _product_error(abs(matrix), np.diff(matrix.indptr) + 2, 1.0) + ROUNDOFF * diagonal
    shift = 2 + 2 * forming + _FIRST_SHIFT * diagonal
    for _ in range(3):
        gram.data[places] = diagonal - shift
        try:
            if factors is None:
                factors = qdldl.Solver(gram, upper=True)
            else:
                factors.update(gram, upper=True)
        except RuntimeError:  # a pivot of exactly zero
            return False
        lower, pivots, order = factors.factors()
        lower = abs(lower) + sparse.eye(len(pivots), format="csc")
        needed = forming + 1.001  # the last digit pays for all underflow
        needed[order] += _product_error(lower, np.bincount(lower.indices) + 5, abs(pivots))
        sound = (1 / _LARGEST < pivots) & (pivots < _LARGEST) & (diagonal < _LARGEST)
        if sound.all() and (INFLATE * needed <= shift).all():
            return True
        shift = 1.5 * needed
    return False


def _product_error(sizes: sparse.sparray, roundings: Array, weights: Array | float) -> Array:
    """The row sums of u sqrt(k_i k_j) (sizes diag(weights) sizes')_ij, for k roundings."""
    roots = np.sqrt(roundings)
    return np.asarray(ROUNDOFF * roots * (sizes @ (weights * (sizes.T @ roots))))
