import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from minsparse.algebra.lists import Lists
from minsparse.algebra.monomials import Shape
from minsparse.cases import load_case
from minsparse.relaxation.chordal import capped_cliques, chordal_cliques
from minsparse.relaxation.elimination import eliminate
from minsparse.relaxation.moments import moments_of
from minsparse.relaxation.overlaps import overlaps_of
from minsparse.relaxation.sdp import pack, unpack
from minsparse.relaxation.sets import Sets
from minsparse.relaxation.size import _count
from minsparse.sparsity.formulation import Formulation, Recipe
from minsparse.sparsity.patterns import clique_sets, minimal_sets

groups = st.lists(st.frozensets(st.integers(0, 11), min_size=1, max_size=4), min_size=1)


def as_sets(lists):
    return [frozenset(own) for own in lists]


def capped(listed, cap, smallest, ties=None):
    count = max(map(max, listed)) + 1
    ties = sp.csr_array((count, count)) if ties is None else ties
    cliques, crowded = capped_cliques(Lists.of(listed), ties, np.tile(cap, (count, 1)), smallest)
    return as_sets(cliques), crowded.items.tolist()


def assert_running_intersection(sets):
    seen = set()
    for k, own in enumerate(sets):
        assert not k or any(own & seen <= earlier for earlier in sets[:k])
        seen |= own


@given(groups, st.booleans(), st.sampled_from([0, 3, 5]))
def test_cliques_cover_the_groups_with_running_intersection(listed, merge, smallest):
    uncapped = capped(listed, (99, 99), smallest)[0]
    cliques = uncapped if smallest else as_sets(chordal_cliques(Lists.of(listed), merge))
    assert all(any(group <= clique for clique in cliques) for group in listed)
    assert_running_intersection(cliques)
    graph = nx.compose_all(nx.complete_graph(clique) for clique in cliques)
    assert nx.is_chordal(graph)
    assert merge or smallest or set(cliques) == set(nx.chordal_graph_cliques(graph))


def test_the_leaves_of_a_star_share_cliques():
    cliques = capped([(0, leaf) for leaf in range(1, 13)], (9, 9), 5)[0]
    assert [len(clique) for clique in cliques] == [5, 5, 5]


def test_capped_cliques_cover_a_mesh_and_keep_its_short_cycles():
    mesh = nx.convert_node_labels_to_integers(nx.grid_2d_graph(20, 20))
    ties = nx.to_scipy_sparse_array(mesh, dtype=float)
    cliques, crowded = capped(mesh.edges, (8, 6), 0, ties)
    assert (
        crowded
        and max(map(len, chordal_cliques(Lists.of(mesh.edges)))) >= 20
        and 1.5 * 8 >= max(map(len, cliques))
    )
    assert all(any({*edge} <= clique for clique in cliques) for edge in mesh.edges)
    squares = [set(cycle) for cycle in nx.chordless_cycles(mesh, 4)]
    kept = [any(len(square & clique) >= 3 for clique in cliques) for square in squares]
    assert np.mean(kept) > 0.95


@pytest.mark.parametrize("case", ["case14_ieee", "case57_ieee", "case162_ieee_dtc"])
def test_the_clique_pattern_has_running_intersection_and_the_minimal_one_not(case):
    formulation = Formulation.of(load_case(case).network, Recipe(False, None, 0))
    cliques, minimal = as_sets(clique_sets(formulation)), as_sets(minimal_sets(formulation))
    assert_running_intersection(cliques)
    assert all(any(own <= clique for clique in cliques) for own in minimal)
    with pytest.raises(AssertionError):
        assert_running_intersection(minimal)


@given(groups, st.randoms())
def test_overlaps_tie_each_shared_moment_across_all_sets_that_have_it(listed, random):
    sets = [(group, random.choice([1, 2])) for group in listed]
    found = overlaps_of(Sets(Lists.of(listed).distinct(), np.array([own[1] for own in sets])))
    overlaps = list(
        zip(found.later, found.earlier, as_sets(found.shared), found.levels, strict=True)
    )
    for support in {a & b for a in listed for b in listed} - {frozenset()}:
        for level in (1, 2):
            holders = [k for k, own in enumerate(sets) if support <= own[0] and own[1] >= level]
            tied = nx.empty_graph(holders)
            tied.add_edges_from(
                (later, earlier)
                for later, earlier, shared, levels in overlaps
                if levels[level : level + 1].any() and support <= shared
            )
            assert not holders or nx.is_connected(tied)


@pytest.mark.parametrize("shape", [(3, 0, 2, 2), (0, 5, 2, 2), (0, 0, 3, 3), (2, 0, 0, 3)])
def test_the_size_estimate_counts_moments_exactly(shape):
    assert _count(Shape(*shape)) == len(moments_of(Shape(*shape)))


@given(st.integers(0, 999), st.integers(1, 6), st.integers(1, 6))
def test_elimination_finds_the_rank_and_keeps_the_row_space(seed, rank, extra):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(rank + extra, rank)) @ rng.normal(size=(rank, 9))
    reduced = matrix.copy()
    rows, pivots = eliminate(reduced, np.ones(9), 1e-10)
    assert len(rows) == rank
    np.testing.assert_allclose(matrix[:, pivots] @ reduced[rows], matrix, atol=1e-9)


@pytest.mark.parametrize("hermitian", [False, True])
def test_packing_keeps_matrices_and_inner_products(hermitian):
    rng = np.random.default_rng(1)
    a, b = (x + x.conj().T for x in rng.normal(size=(2, 4, 4, 2)) @ [1, 1j * hermitian])
    np.testing.assert_allclose(unpack(pack(a, hermitian), 4, hermitian), a)
    assert pack(a, hermitian) @ pack(b, hermitian) == pytest.approx(np.trace(a @ b).real)
