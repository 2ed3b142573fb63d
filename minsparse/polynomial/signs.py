"""On which side of its mean each variable lies at one minimiser, where the moments mix several.

If changing some signs leaves a problem as it is, its moments average over the mirror images, and
the mean is no minimiser. Products that no such change alters keep their value in the moments. The
sign of each is a linear equation modulo 2, and any solution of these equations is one image.
"""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.relaxation.assembly import Relaxation
from minsparse.relaxation.moments import Moments
from minsparse.relaxation.sdp import Solution

NOISE = 0.01  # a deviation this much below a set's largest may be only the solver's error
LEAST_CORRELATION = 0.05


def consistent_signs(relaxation: Relaxation, solution: Solution) -> Array:
    """+1 or -1 for each variable. Where the products disagree, the clearest ones count."""
    found = [
        pair
        for own in relaxation.batches
        for k, variables in zip(own.batch.sets.tolist(), own.batch.variables, strict=True)
        for pair in _correlations(own.moments, variables, solution.moments[k])
    ]
    # An equation is a row of bits: its right side, then one for each variable.
    pivots: dict[int, int] = {}
    for correlation, members in sorted(found, key=lambda own: -abs(own[0])):
        row = sum(2 << k for k in members) | (correlation < 0)
        while row.bit_length() in pivots:
            row ^= pivots[row.bit_length()]
        if row > 1:
            pivots[row.bit_length()] = row
    negative = 1
    for length, row in sorted(pivots.items()):
        negative |= (row & negative).bit_count() % 2 << length - 1
    return np.array([-1 if negative & 2 << k else 1 for k in range(len(relaxation.problem.kinds))])


def _correlations(
    layout: Moments, variables: Array, moments: Array
) -> Iterator[tuple[float, list[int]]]:
    """The centred moment of each product of distinct variables, over their deviations."""
    table = layout.table
    values = layout.of_monomials(moments[None], np.arange(len(table)))[0].real
    symbols = np.arange(1, table.symbol_count)  # each is one variable, shifted and scaled
    deviation = np.sqrt((values[table.product(symbols, symbols)] - values[symbols] ** 2).clip(0))
    deviation += NOISE * deviation.max()
    for degree in range(2, min(2 * table.shape.order, len(symbols)) + 1):
        factors = np.array(list(combinations(symbols, degree)))
        centred = np.zeros(len(factors))
        for kept in map(np.array, product((False, True), repeat=degree)):
            monomials = np.zeros(len(factors), dtype=np.int64)
            for column in factors.T[kept]:
                monomials = table.product(monomials, column)
            centred += values[monomials] * (-values[factors[:, ~kept]]).prod(axis=1)
        correlations = centred / deviation[factors - 1].prod(axis=1)
        clear = np.isfinite(correlations) & (np.abs(correlations) > LEAST_CORRELATION)
        members = variables[factors[clear] - 1]
        yield from zip(correlations[clear].tolist(), members.tolist(), strict=True)
