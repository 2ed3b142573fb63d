"""A proven lower bound on a polynomial that is nearly a given sum of squares."""

import math

import numpy as np

from minsparse.algebra.balls import INFLATE, ROUNDOFF, UNDERFLOW, Array, Balls, product_bounds
from minsparse.algebra.monomials import Monomials
from minsparse.compiled import helper, kernel
from minsparse.errors import InputError


def polynomial_floor(
    table: Monomials, polynomial: Balls, grams: list[Array], reach: Array
) -> float:
    """A lower bound on a real polynomial, wherever no symbol's modulus exceeds its `reach`."""
    if [gram.shape for gram in grams] != [entries.shape for entries in table.gram_entries]:
        raise InputError("the certificate has a Gram matrix of the wrong size")
    mid, radius = np.zeros(len(table), dtype=complex), np.zeros(len(table))
    mid[polynomial.monomials], radius[polynomial.monomials] = polynomial.mid, polynomial.radius
    shares = np.zeros(len(table))
    for entries, gram in zip(table.gram_entries, grams, strict=True):
        _subtract(mid, radius, shares, entries, gram)

    # The constant goes to the bound, and monomials in no Gram matrix are paid for at their reach.
    strays = np.flatnonzero((shares == 0) & ((mid != 0) | (radius != 0)))
    sizes = product_bounds(reach, table.symbols[strays])
    loss = radius[0] + UNDERFLOW + ((np.abs(mid[strays]) + radius[strays]) * sizes).sum()
    constant = mid[0].real
    mid[0] = radius[0] = 0
    for basis, entries, gram in zip(table.gram_bases, table.gram_entries, grams, strict=True):
        sizes = product_bounds(reach, table.symbols[basis])
        loss += _deficit(mid, radius, shares, entries, gram, sizes)
    return math.nextafter(constant - loss * INFLATE, -math.inf)


@kernel(allocates=False)
def _subtract(mid: Array, radius: Array, shares: Array, entries: Array, gram: Array) -> None:
    for i in range(len(gram)):
        for j in range(len(gram)):
            at = entries[i, j]
            mid[at] -= gram[i, j]
            radius[at] += 2 * ROUNDOFF * abs(mid[at])
            shares[at] += 1


@kernel
def _deficit(
    mid: Array, radius: Array, shares: Array, entries: Array, gram: Array, reach: Array
) -> float:
    """How far below zero Re(b^H G b) can go, where G is `gram` plus its share of the residual."""
    size = len(gram)
    exact, error = np.zeros((size, size), np.complex128), np.zeros((size, size))
    for i in range(size):
        for j in range(size):
            at = entries[i, j]
            share = mid[at] / shares[at]
            half = (gram[i, j] + share) / 2
            slack = radius[at] / shares[at] + 4 * ROUNDOFF * (abs(gram[i, j]) + abs(share))
            exact[i, j] += half
            exact[j, i] += half.conjugate()
            error[i, j] += slack / 2
            error[j, i] += slack / 2
    if _is_positive(exact, error, reach, 0.0):
        return 0.0
    # Pay for a lift of the diagonal, the least power of two that we can prove enough.
    low, high = -64, 448
    while high - low > 1:
        middle = (low + high) // 2
        if _is_positive(exact, error, reach, 2.0**middle):
            high = middle
        else:
            low = middle
    return math.inf if high == 448 else size * 2.0**high


@helper(allocates=True)
def _is_positive(matrix: Array, error: Array, reach: Array, lift: float) -> bool:
    """Prove G + diag(lift / reach**2) positive semidefinite for all G within `error` of `matrix`.

    A floating-point Cholesky factor of A is exact for some A + E with |E[i, j]| at most
    gamma * sqrt(A[i, i] * A[j, j]), so we first take both errors off the diagonal.
    """
    size = len(matrix)
    gamma = (1.5 * size + 8) * ROUNDOFF
    diagonal = np.empty(size)
    for i in range(size):
        diagonal[i] = matrix[i, i].real + lift / max(reach[i] * reach[i], 1e-30)
        if not 1e-200 < diagonal[i] < 1e200:
            return False
    roots = np.sqrt(diagonal)
    factor = np.zeros((size, size), np.complex128)
    for i in range(size):
        margin = (size * gamma + 4 * ROUNDOFF) * diagonal[i] + UNDERFLOW**0.5
        for j in range(size):
            margin += error[i, j] * roots[i] / roots[j]
        pivot = diagonal[i] - margin * INFLATE
        for j in range(i):
            value = matrix[i, j]
            for k in range(j):
                value -= factor[i, k] * factor[j, k].conjugate()
            root = factor[j, j].real
            factor[i, j] = value = complex(value.real / root, value.imag / root)
            pivot -= value.real * value.real + value.imag * value.imag
        if not pivot > 0:
            return False
        factor[i, i] = math.sqrt(pivot)
    return True
