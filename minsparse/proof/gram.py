"""A proven lower bound on a polynomial that is nearly a given sum of squares."""

import math

import numpy as np

from minsparse.algebra.balls import (
    INFLATE,
    ROUNDOFF,
    UNDERFLOW,
    Array,
    Balls,
    product_bounds,
    size_of,
)
from minsparse.algebra.monomials import Monomials
from minsparse.compiled import helper, kernel


def polynomial_floors(
    table: Monomials, polynomials: Balls, grams: Array, firsts: Array, reach: Array
) -> Array:
    """A lower bound on each real polynomial, wherever no symbol exceeds its row of `reach`.

    The lower triangles of its Gram matrices begin at its entry of `firsts` in `grams`.
    """
    bases = table.gram_bases
    shares = np.bincount(table.gram_entries, minlength=len(table)).astype(float)
    layout = bases.starts, bases.items, table.gram_entries, table.symbols
    constants, losses = _floors(polynomials, grams, firsts, reach, shares, *layout)
    return np.asarray(np.nextafter(constants - losses * INFLATE, -np.inf))


@kernel
def _floors(
    polynomials: Balls,
    grams: Array,
    firsts: Array,
    reach: Array,
    shares: Array,
    basis_starts: Array,
    bases: Array,
    entries: Array,
    symbols: Array,
) -> tuple[Array, Array]:
    """What is constant in each polynomial less its squares, and what the rest may take off it."""
    constants, losses = np.zeros(len(firsts)), np.zeros(len(firsts))
    whole = np.zeros(len(entries), np.complex128)
    for k in range(len(firsts)):
        mid, radius = np.zeros(len(symbols), np.complex128), np.zeros(len(symbols))
        for entry in range(polynomials.starts[k], polynomials.starts[k + 1]):
            at = polynomials.monomials[entry]
            mid[at], radius[at] = polynomials.mid[entry], polynomials.radius[entry]
        _unfold(grams[firsts[k] :], basis_starts, whole)
        for entry, at in enumerate(entries):
            mid[at] -= whole[entry]
            radius[at] += 2 * ROUNDOFF * size_of(mid[at])

        # The constant goes to the bound. A monomial in no Gram matrix is paid for at its reach.
        sizes = product_bounds(reach[k], symbols)
        constants[k], loss = mid[0].real, radius[0] + UNDERFLOW
        mid[0] = radius[0] = 0
        for at in range(len(symbols)):
            if shares[at] == 0 and (mid[at] != 0 or radius[at] != 0):
                loss += (size_of(mid[at]) + radius[at]) * sizes[at]
        first = 0
        for which in range(len(basis_starts) - 1):
            own = sizes[bases[basis_starts[which] : basis_starts[which + 1]]]
            loss += _deficit(mid, radius, shares, entries[first:], whole[first:], own)
            first += len(own) * len(own)
        losses[k] = loss
    return constants, losses


@helper
def _unfold(triangles: Array, starts: Array, whole: Array) -> None:
    """From lower triangles to Hermitian matrices, by rows."""
    taken = first = 0
    for which in range(len(starts) - 1):
        size = starts[which + 1] - starts[which]
        for i in range(size):
            for j in range(i + 1):
                whole[first + i * size + j] = triangles[taken]
                whole[first + j * size + i] = triangles[taken].conjugate()
                taken += 1
        first += size * size


@helper(allocates=True)
def _deficit(
    mid: Array, radius: Array, shares: Array, entries: Array, gram: Array, reach: Array
) -> float:
    """How far below zero Re(b^H G b) can go, where G is `gram` plus its share of the residual."""
    size = len(reach)
    exact, error = np.zeros((size, size), np.complex128), np.zeros((size, size))
    for i in range(size):
        for j in range(size):
            at, own = entries[i * size + j], gram[i * size + j]
            share = complex(mid[at].real / shares[at], mid[at].imag / shares[at])
            half = (own + share) * 0.5
            slack = radius[at] / shares[at] + 4 * ROUNDOFF * (size_of(own) + size_of(share))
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
