import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from minsparse.api import relax
from minsparse.errors import InputError
from minsparse.relaxation.certify import best_certificate
from minsparse.solvers.flat import FlatSdp
from minsparse.solvers.native.driver import solve_native
from minsparse.solvers.outcome import SHIFT, Controls
from minsparse.solvers.sdpa_format import write_sdpa


@pytest.fixture(scope="module")
def relaxation():
    return relax("case5_pjm", order=1)._relaxation


def optimal_cost(path):
    """Read the file by the format's definition alone, and solve it."""
    lines = path.read_text().splitlines()
    unit, offset = (float(line.split()[2]) for line in lines[1:3])
    count, blocks, sizes, cost, *entries = (line for line in lines if line[0] != "*")
    sizes, table = [int(size) for size in sizes.split()], np.loadtxt(entries)
    matrix, block, row, column = table[:, :4].astype(int).T
    assert len(sizes) == int(blocks) == block.max() and (row <= column).all()
    x, constraints = cp.Variable(int(count)), []
    for number, size in enumerate(sizes, start=1):
        own, order = block == number, abs(size)
        place = row[own] - 1 if size < 0 else (row[own] - 1) * order + column[own] - 1
        values = np.where((row == column)[own] & (size > 0), 0.5, 1) * table[own, 4]
        shape = (order if size < 0 else order**2, int(count) + 1)
        half = sp.csr_array((values, (place, matrix[own])), shape) @ cp.hstack([-1, x])
        if size < 0:
            assert (row == column)[own].all()
            constraints.append(half >= 0)
        else:
            half = half.reshape((order, order), order="C")
            constraints.append(half + half.T >> 0)
    problem = cp.Problem(cp.Minimize(np.array(cost.split(), dtype=float) @ x), constraints)
    return unit * (problem.solve("CLARABEL", chordal_decomposition_enable=False) + offset)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("case", "sparsity", "order"),
    [("case3_lmbd", "hybrid", 2), ("case5_pjm", "minimal", 1), ("case3_lmbd", "dense", 1)],
)
def test_the_file_solves_to_the_native_bound(case, sparsity, order, tmp_path):
    relaxation = relax(case, sparsity=sparsity, order=order)._relaxation
    write_sdpa(relaxation.sdp, tmp_path / "a.dat-s", SHIFT, relaxation.unit)
    bound = best_certificate(relaxation, solve_native(relaxation.sdp, Controls()).candidates)[0]
    assert optimal_cost(tmp_path / "a.dat-s") == pytest.approx(bound, rel=1e-5)


def test_the_reader_of_sdpa_itself_finds_the_same_numbers(relaxation, tmp_path):
    sdpap = pytest.importorskip("sdpap")
    write_sdpa(relaxation.sdp, tmp_path / "a.dat-s", 0.125, relaxation.unit)
    slopes, cost, constant, cones, _ = sdpap.importsdpa(str(tmp_path / "a.dat-s"), flipsign=False)
    flat, links = FlatSdp(relaxation.sdp, 0.125), 2 * relaxation.sdp.link_count

    assert (cones.l, list(cones.s)) == (links + flat.scalar_count, flat.sizes)
    assert (cost.toarray().ravel() == flat.cost).all()
    assert (-constant.toarray().ravel()[links:] == flat.blocks.constant).all()
    assert (slopes.T.toarray()[links:] == flat.blocks.matrix.toarray()).all()


def test_a_path_that_cannot_be_written_is_named_and_leaves_nothing(relaxation, tmp_path):
    (tmp_path / "folder").mkdir()
    for path in (tmp_path / "folder", tmp_path / "missing" / "a.dat-s"):
        with pytest.raises(InputError, match="cannot be written"):
            write_sdpa(relaxation.sdp, path, SHIFT, relaxation.unit)
    assert [path.name for path in tmp_path.iterdir()] == ["folder"]
