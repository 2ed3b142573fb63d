import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from minsparse.api import relax
from minsparse.relaxation.certify import best_certificate
from minsparse.relaxation.sdp import Rows
from minsparse.solvers.native import driver, tree_links
from minsparse.solvers.native.dense import add_congruence, congruence_scratch
from minsparse.solvers.native.link_tree import link_forest, solve_links
from minsparse.solvers.native.settings import Settings
from minsparse.solvers.outcome import Controls


@settings(max_examples=30)
@given(st.integers(0, 999), st.integers(1, 80), st.integers(0, 80))
def test_a_sparse_congruence_equals_the_dense_one(seed, n, count):
    rng = np.random.default_rng(seed)
    rows = sp.csr_array(rng.normal(size=(count, n)) * (rng.random((count, n)) < 0.1))
    matrix, out = rng.normal(size=(n, n)), np.ones((count, count))
    symmetric = np.triu(matrix) + np.triu(matrix, 1).T
    scratch = np.empty(congruence_scratch(count, n))
    add_congruence(Rows.of(rows), count, matrix.ravel(), n, n, out.ravel(), count, scratch)
    np.testing.assert_allclose(out, 1 + np.triu(rows @ symmetric @ rows.T), atol=1e-12)


def random_links(rng, count):
    """Links over a random tree, with rows that repeat others exactly or, on one side, nearly."""
    widths = rng.integers(0, 9, count)
    ends, rows, part_rows = np.cumsum([0, *widths]), [], [[] for _ in widths]
    for child in range(1, count):
        pair = child, rng.integers(child)
        for k in range(rng.integers(0, 6)):
            row = np.zeros(ends[-1])
            for part in pair:
                own = slice(*ends[part : part + 2])
                row[own] = rng.normal(size=widths[part])
                if k and rng.random() < 0.5:
                    row[own] = rows[-1][own] + rng.choice([0, 1e-3]) * row[own]
                part_rows[part].append(len(rows))
            rows.append(row)
    whole = np.array(rows).reshape(len(rows), ends[-1])
    links = [sp.csr_array(whole[own, ends[k] : ends[k + 1]]) for k, own in enumerate(part_rows)]
    return whole, [np.array(own, dtype=int) for own in part_rows], links


@settings(max_examples=40)
@given(st.integers(0, 9999), st.integers(1, 7))
def test_solved_links_span_exactly_the_moments_that_meet_them(seed, count):
    whole, part_rows, links = random_links(np.random.default_rng(seed), count)
    nodes = solve_links(link_forest(part_rows, len(whole)), part_rows, links)
    freedom, first, z = sum(node.own.shape[1] for node in nodes.values()), 0, {}
    for part, node in reversed(nodes.items()):
        z[part] = node.own @ np.eye(node.own.shape[1], freedom, first)
        first += node.own.shape[1]
        if node.parent is not None:
            z[part] = z[part] - node.solved @ (node.above @ z[node.parent])
            assert np.abs(node.solved.data).max(initial=0) < 1e3
    basis = np.vstack([z[part][: links[part].shape[1]] for part in range(count)])
    np.testing.assert_allclose(whole @ basis, 0, atol=1e-7 * np.abs(basis).max(initial=1))
    assert freedom == whole.shape[1] - (np.linalg.svd(whole, compute_uv=False) > 1e-10).sum()


@pytest.mark.parametrize("rows", [[[0, 1], [1, 2], [2, 0]], [[0, 1, 2], [0, 1, 2], [2]]])
def test_a_cycle_or_a_row_of_three_parts_is_no_forest(rows):
    assert link_forest([np.array(own) for own in rows], 3) is None


def test_a_tree_certifies_what_priced_links_do(monkeypatch):
    program = relax("case14_ieee", sparsity="clique", symmetry="phase")
    relaxation, upper = program._relaxation, program.feasible_cost
    bounds, used = [], []
    monkeypatch.setattr(tree_links, "solve_links", lambda *x: used.append(1) or solve_links(*x))
    for least_work in (np.inf, 0):
        outcome = driver.solve_native(
            relaxation.sdp, Controls(threads=2), Settings(tree_work=least_work)
        )
        bounds.append(best_certificate(relaxation, outcome.candidates)[0])
    assert used == [1]
    assert bounds == pytest.approx([upper, upper], rel=1e-6)
    assert max(bounds) <= upper
