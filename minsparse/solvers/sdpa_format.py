"""The block SDP as a file in SDPA's sparse format."""

import os
from typing import TextIO

import numpy as np
import scipy.sparse as sp

from minsparse.algebra.balls import Array
from minsparse.errors import InputError
from minsparse.relaxation.sdp import BlockSdp
from minsparse.solvers.flat import FlatSdp


def write_sdpa(sdp: BlockSdp, path: str | os.PathLike[str], shift: float, unit: float) -> None:
    """Write the moment form: minimise c @ x with sum of x[i] F[i] - F[0] semidefinite.

    The format has no constant or scale in its objective, so a comment at the top gives both.
    """
    flat = FlatSdp(sdp, shift)
    partial = f"{os.fspath(path)}.{os.getpid()}.partial"
    try:
        with open(partial, "w", encoding="ascii", newline="\n") as file:
            _write(flat, unit, file)
        os.replace(partial, path)
    except OSError as error:
        raise InputError(f"{os.fspath(path)}: cannot be written: {error.strerror}") from error
    finally:
        if os.path.exists(partial):
            os.remove(partial)


def _write(flat: FlatSdp, unit: float, file: TextIO) -> None:
    # The format has no equalities: a link is two entries of the diagonal block, both shifted.
    links, blocks = flat.links, flat.blocks
    constant = [flat.shift + links.constant, flat.shift - links.constant, blocks.constant]
    slopes = sp.vstack([links.matrix, -links.matrix, blocks.matrix])
    entries = sp.hstack([sp.coo_array(-np.concatenate(constant)[:, None]), slopes], "csc").tocoo()
    diagonal = 2 * len(links.constant) + flat.scalar_count
    sizes = ([-diagonal] if diagonal else []) + flat.sizes
    block, row, column = _places(np.array(sizes), entries.row)

    file.write("* minsparse moment relaxation: cost = unit * (objective + offset)\n")
    file.write(f"* unit {float(unit)!r}\n* offset {flat.cost_offset!r}\n")
    file.write(f"{len(flat.cost)}\n{len(sizes)}\n")
    for numbers in (sizes, flat.cost.tolist()):
        file.write(" ".join(map(repr, numbers)) + "\n")
    table = np.column_stack([entries.col, block + 1, row + 1, column + 1, entries.data])
    np.savetxt(file, table[(row <= column) & (entries.data != 0)], "%d %d %d %d %.17g")


def _places(sizes: Array, flattened: Array) -> tuple[Array, Array, Array]:
    """Block, row and column of each entry. A negative size is a diagonal block's."""
    starts = np.concatenate([[0], np.cumsum(np.where(sizes < 0, -sizes, sizes**2))])
    block = np.searchsorted(starts, flattened, side="right") - 1
    row, column = np.divmod(flattened - starts[block], abs(sizes[block]))
    return block, np.where(sizes[block] < 0, column, row), column
