"""Each part's dense Schur block: its assembly, its Cholesky factor, and its share of the links'."""

from typing import NamedTuple

from minsparse.algebra.balls import Array
from minsparse.compiled import helper, kernel
from minsparse.relaxation.sdp import Rows
from minsparse.solvers.native.assembly import Columns, add_block
from minsparse.solvers.native.blocks import Blocks, Scratch
from minsparse.solvers.native.dense import add_congruence, factor_with_ridge
from minsparse.solvers.native.lanes import LANES
from minsparse.solvers.native.lapack import LEFT, LOWER, PLAIN, RIGHT, TRANSPOSED, fortran
from minsparse.solvers.native.square import at

SPARSE_SLOWDOWN = 12  # of a loop over a sparse row against BLAS, per entry


class Parts(NamedTuple):
    """Where each part starts in a batch's arrays. Its Schur block has free moments, then pivots."""

    block: Array
    free: Array
    pivot: Array
    link: Array
    factor: Array
    element: Array
    private: Array  # how many leading free moments no link touches,
    plain: Array  # and how many of those no pivot depends on


@helper
def _clear(array: Array, first: int, last: int) -> None:
    for k in range(first, last):
        array[at(k)] = 0.0


@helper
def _dense(rows: Rows, first: int, count: int, shift: int, width: int, out: Array) -> None:
    _clear(out, 0, width * count)
    for row in range(count):
        for k in range(rows.starts[first + row], rows.starts[first + row + 1]):
            out[row + (rows.columns[k] - shift) * count] = rows.values[k]


@helper
def _substitute_pivots(schur: Array, size: int, plain: int, n: int, k: int, c: Array) -> None:
    """H = H_ff + C^T U + U^T C, with U = H_pf + H_pp C / 2. C skips the plain moments."""
    free = plain + n
    u, corner = schur[free:], schur[size * free + free :]
    tail, below, inner = u[size * plain :], schur[plain:], schur[plain + size * plain :]
    fortran("dsymm", (LEFT, LOWER, k, n, 0.5, corner, size, c, k, 1.0, tail, size))
    fortran("dsyr2k", (LOWER, TRANSPOSED, n, k, 1.0, c, k, tail, size, 1.0, inner, size))
    fortran("dgemm", (TRANSPOSED, PLAIN, n, plain, k, 1.0, c, k, u, size, 1.0, below, size))


@helper
def inverting_pays(n: int, count: int, nonzeros: int) -> bool:
    return 2 * (n * n * n + SPARSE_SLOWDOWN * nonzeros * (n + count)) < n * count * (n + count)


@helper
def _assemble(
    blocks: Blocks,
    columns: Columns,
    parts: Parts,
    substitution: Rows,
    scaling: Array,
    part: int,
    schur: Array,
    size: int,
    spare: Array,
    scratch: Scratch,
) -> None:
    free = parts.free[part + 1] - parts.free[part]
    pivots = parts.pivot[part + 1] - parts.pivot[part]
    for block in range(parts.block[part], parts.block[part + 1]):
        add_block(blocks, block, columns, scaling, schur, size, scratch)
    if pivots:
        plain = parts.plain[part]
        _dense(
            substitution, parts.pivot[part], pivots, parts.free[part] + plain, free - plain, spare
        )
        _substitute_pivots(schur, size, plain, free - plain, pivots, spare)


# Put H at the start of a square of zeros, which has room for the part's pivots too.
assemble_part = kernel(_assemble.py_func, allocates=False)


@kernel(allocates=False)
def factor_parts(
    blocks: Blocks,
    columns: Columns,
    parts: Parts,
    substitution: Rows,
    scaling: Array,
    links: Rows,
    factors: Array,
    elements: Array,
    first_part: int,
    last_part: int,
    schur: Array,
    factor: Array,
    scratch: Scratch,
) -> bool:
    """Fill the packed Cholesky factor of some parts' H, and their packed B inv(H) B^T.

    `schur` and `factor` are scratch too.
    """
    for part in range(first_part, last_part):
        free, private = parts.free[part + 1] - parts.free[part], parts.private[part]
        size = free + parts.pivot[part + 1] - parts.pivot[part]
        if free == 0:
            continue
        for j in range(size):
            _clear(schur, max(j - LANES, 0) + size * j, size * (j + 1))
        _assemble(blocks, columns, parts, substitution, scaling, part, schur, size, factor, scratch)
        if not factor_with_ridge(schur, size, free, factor):
            return False
        fortran("dtrttp", (LOWER, free, factor, free, factors[parts.factor[part] :]))

        first, count = parts.link[part], parts.link[part + 1] - parts.link[part]
        n, shift = free - private, parts.free[part] + private
        if count == 0 or n == 0:
            continue
        tail, element = factor[private + free * private :], elements[parts.element[part] :]
        if inverting_pays(n, count, links.starts[first + count] - links.starts[first]):
            # Much less work for a large clique, whose link rows are many and nearly empty.
            fortran("dpotri", (LOWER, n, tail, free))
            _clear(element, 0, count * (count + 1) >> 1)
            add_congruence(links, first, count, shift, tail, free, n, element, 0, schur)
        else:
            g, full = schur, schur[n * count :]
            _dense(links, first, count, shift, n, g)
            fortran("dtrsm", (RIGHT, LOWER, TRANSPOSED, PLAIN, count, n, 1.0, tail, free, g, count))
            fortran("dsyrk", (LOWER, PLAIN, count, n, 1.0, g, count, 0.0, full, count))
            fortran("dtrttp", (LOWER, count, full, count, element))
    return True


@kernel(allocates=False)
def solve_parts(parts: Parts, factors: Array, vector: Array, forward: bool, whole: bool) -> None:
    """Divide by each part's factor, or else its transpose: whole, or the tail that links meet."""
    for part in range(len(parts.private)):
        n = parts.free[part + 1] - parts.free[part] - (0 if whole else parts.private[part])
        factor = factors[parts.factor[part + 1] - (n * (n + 1) >> 1) :]
        own = vector[parts.free[part + 1] - n :]
        fortran("dtpsv", (LOWER, PLAIN if forward else TRANSPOSED, PLAIN, n, factor, own, 1))
