"""Eigenvalues and eigenvectors of one block, by Householder's reflections and the QL method.

On the small blocks that most relaxations consist of, LAPACK's drivers take several times longer.
"""

import math

from minsparse.algebra.balls import Array
from minsparse.compiled import helper
from minsparse.solvers.native.lanes import (
    LANES,
    add_product,
    between,
    load,
    splat,
    store,
    times,
    times_i,
    total,
)
from minsparse.solvers.native.square import at
from minsparse.solvers.native.strips import rounded_up

SWEEPS = 60  # for one eigenvalue
EPSILON = 2.0**-53


def eigen_workspace(n: int) -> int:
    return 2 * int(rounded_up(2 * n, LANES)) * (n + 2) + n


@helper
def diagonalise(width: int, n: int, a: Array, values: Array, work: Array, vectors: bool) -> bool:
    """Find the eigenvalues, in any order. With `vectors`, `a` becomes the eigenvectors."""
    # Each column of the work has a column of the matrix, and below it one of the eigenvectors.
    half = rounded_up(width * n, LANES)
    height = 2 * half if vectors else half
    for j in range(n):
        for row in range(0, height, LANES):
            column = load(a, width * n * j + min(row, half - LANES))
            store(work, height * j + row, between(column, 0, width * n - row))
        if vectors:
            work[at(height * j + half + width * j)] = 1.0
    couplings = work[height * (n + 2) :]
    _tridiagonalise(width, n, work, half, height, values, couplings)
    if not _ql_sweeps(n, values, couplings, work, half, height):
        return False
    for j in range(n if vectors else 0):
        for row in range(0, half, LANES):  # what spills into the next column is overwritten
            store(a, width * n * j + row, load(work, height * j + half + row))
    return True


@helper
def _entry(width: int, a: Array, place: int) -> tuple[float, float]:
    return a[at(place)], a[at(place + 1)] if width == 2 else 0.0


@helper
def _plus_multiple(base: Array, vector: Array, real: float, imag: float) -> Array:
    return add_product(add_product(base, vector, real), times_i(vector), imag)


@helper
def _tridiagonalise(
    width: int, n: int, work: Array, half: int, height: int, values: Array, couplings: Array
) -> None:
    """To a real tridiagonal matrix, whose couplings lie below its diagonal."""
    phase = 1 + 0j  # that makes the couplings so far real
    for k in range(n):
        values[at(k)] = work[at(height * k + width * k)]
        for row in range(height * k + half, height * (k + 1), LANES):
            store(work, row, _plus_multiple(splat(0.0), load(work, row), phase.real, phase.imag))
        square, below = splat(0.0), width * (k + 1)
        for row in range(0, height, LANES):
            column = between(load(work, height * k + row), below - row, half - row)
            store(work, height * n + row, column)
            square = add_product(square, column, column)
        couplings[at(k)] = norm = math.sqrt(total(square))
        if not norm > 1e-140:
            continue
        real, imag = _entry(width, work, height * k + below)
        size = math.sqrt(real * real + imag * imag)
        unit = complex(real / size, imag / size) if size > 1e-140 else 1 + 0j
        if k == n - 2:
            phase *= unit
            continue
        phase *= -unit
        work[at(height * n + below + width - 1)] += norm * unit.imag
        work[at(height * n + below)] += norm * unit.real
        _reflect(width, n, work, half, height, k + 1, 1 / (norm * (norm + size)))


@helper
def _reflect(
    width: int, n: int, work: Array, half: int, height: int, first: int, scale: float
) -> None:
    """By I - scale v v^H: the matrix on both sides, and the eigenvectors on the right.

    v is the work's column n, and zero before `first`. Column n + 1 is scratch.
    """
    v, w, top, inner = height * n, height * (n + 1), width * first & -LANES, splat(0.0)
    for row in range(top, height, LANES):
        image = splat(0.0)
        for j in range(first, n):
            real, imag = _entry(width, work, v + width * j)
            image = _plus_multiple(image, load(work, height * j + row), real, imag)
        store(work, w + row, times(image, -scale))
        inner = add_product(inner, image, load(work, v + row))
    share = total(inner) * scale * scale / 2
    for row in range(top, half, LANES):
        store(work, w + row, add_product(load(work, w + row), load(work, v + row), share))
    for j in range(first, n):
        v_real, v_imag = _entry(width, work, v + width * j)
        w_real, w_imag = _entry(width, work, w + width * j)
        for row in range(top, height, LANES):
            column = _plus_multiple(
                load(work, height * j + row), load(work, w + row), v_real, -v_imag
            )
            if row < half:
                column = _plus_multiple(column, load(work, v + row), w_real, -w_imag)
            store(work, height * j + row, column)


@helper
def _ql_sweeps(n: int, d: Array, e: Array, work: Array, half: int, height: int) -> bool:
    """Diagonalise the tridiagonal matrix (d, e) by plane rotations, with Wilkinson's shift."""
    negligible = 1e-140
    for k in range(n):
        negligible = max(negligible, EPSILON * (abs(d[at(k)]) + e[at(k)]))
    for top in range(n):
        for sweep in range(SWEEPS + 1):
            last = top
            while last < n - 1 and not abs(e[at(last)]) <= negligible:
                last += 1
            if last == top:
                break
            if sweep == SWEEPS:
                return False
            gap, coupling = (d[at(top + 1)] - d[at(top)]) / 2, e[at(top)]
            root = math.copysign(math.sqrt(gap * gap + coupling * coupling), gap)
            x = d[at(last)] - d[at(top)] + coupling * coupling / (gap + root)
            sine, cosine, moved = 1.0, 1.0, 0.0
            for k in range(last - 1, top - 1, -1):
                bulge, kept = sine * e[at(k)], cosine * e[at(k)]
                e[at(k + 1)] = length = math.sqrt(bulge * bulge + x * x)
                sine, cosine = (bulge / length, x / length) if length else (0.0, 1.0)
                lower = d[at(k + 1)] - moved
                mixed = (d[at(k)] - lower) * sine + 2 * cosine * kept
                moved = sine * mixed
                d[at(k + 1)], x = lower + moved, cosine * mixed - kept
                for row in range(height * k + half, height * (k + 1), LANES):
                    left, right = load(work, row), load(work, row + height)
                    store(work, row, add_product(times(left, cosine), right, -sine))
                    store(work, row + height, add_product(times(right, cosine), left, sine))
            d[at(top)] -= moved
            e[at(top)], e[at(last)] = x, 0.0
        if math.isnan(d[at(top)]):
            return False
    return True
