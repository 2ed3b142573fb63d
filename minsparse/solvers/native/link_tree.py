"""Links that join the parts in a tree, solved for each part's moments from the leaves up."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from minsparse.algebra.balls import Array
from minsparse.relaxation.elimination import eliminate
from minsparse.solvers.native.settings import DEFAULTS, Settings

if TYPE_CHECKING:
    import networkx as nx


class Node(NamedTuple):
    """A part's unknowns z are its free moments, then those that its children delayed.

    They must meet rows of three kinds: those that the children left over, the links to the parent,
    and one for each unknown that this part delays. With t the right-hand sides,
    z = own @ u + solved @ t for some u, provided that left @ t = 0.
    """

    parent: int | None
    children: list[int]
    rows: Array  # of the links to the parent
    inherited: int  # rows
    delayed: int
    own: sp.csr_array
    solved: sp.csr_array
    left: sp.csr_array
    above: sp.csr_array  # the parent's unknowns take above @ z off t


def link_forest(part_rows: list[Array], row_count: int) -> "nx.Graph | None":
    """The graph of linked parts, if it has no cycle and every row joins two parts."""
    import networkx as nx

    rows = np.concatenate(part_rows)
    if (np.bincount(rows, minlength=row_count) != 2).any():
        return None
    owners = np.repeat(np.arange(len(part_rows)), list(map(len, part_rows)))
    graph = nx.empty_graph(len(part_rows))
    pairs = owners[np.argsort(rows, kind="stable")].reshape(-1, 2)
    graph.add_edges_from(np.unique(pairs, axis=0).tolist())
    return graph if nx.is_forest(graph) else None


def solve_links(
    forest: "nx.Graph",
    part_rows: list[Array],
    links: list[sp.csr_array],
    settings: Settings = DEFAULTS,
) -> dict[int, Node]:
    """The nodes by part, children before their parents."""
    import networkx as nx

    def rows_of(part: int, rows: Array) -> sp.csr_array:
        return links[part][np.intersect1d(part_rows[part], rows, return_indices=True)[1]]

    nodes: dict[int, Node] = {}
    parents = nx.dfs_predecessors(forest)
    for part in nx.dfs_postorder_nodes(forest):
        parent = parents.get(part)
        children = [other for other in forest[part] if other != parent]
        width = links[part].shape[1] + sum(nodes[child].delayed for child in children)
        at, blocks = links[part].shape[1], []
        for child in children:
            node = nodes[child] = _attached(
                nodes[child], rows_of(part, nodes[child].rows), at, width, settings
            )
            blocks.append(node.left @ node.above)
            at += node.delayed
        rows = np.intersect1d(part_rows[part], part_rows[parent] if parent is not None else [])
        upward = rows_of(part, rows)
        upward.resize(len(rows), width)
        stacked = sp.vstack([*blocks, upward], format="csr")
        weak = settings.tree_dependent if parent is None else settings.tree_weak_pivot
        own, solved, left = _solved(stacked, weak, settings)
        counts = stacked.shape[0] - len(rows), solved.shape[1] - stacked.shape[0]
        nothing = sp.csr_array((solved.shape[1], 0))
        nodes[part] = Node(parent, children, rows.astype(int), *counts, own, solved, left, nothing)
    return nodes


def _attached(
    node: Node, links: sp.csr_array, first_delayed: int, width: int, settings: Settings
) -> Node:
    """The node, given its links as the parent has them and the place of its delayed unknowns."""
    links.resize(len(node.rows), width)
    delayed = -sp.eye_array(node.delayed, width, k=first_delayed)
    above = sp.vstack([sp.csr_array((node.inherited, width)), links, delayed], format="csr")
    # What only repeats the parent's own equalities cancels.
    binding = abs(node.left @ above).sum(axis=1) > settings.tree_dependent
    return node._replace(left=node.left[binding], above=above)


def _solved(
    matrix: sp.csr_array, weak: float, settings: Settings
) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
    """A node's `own`, `solved` and `left`, for the rows matrix @ z = t."""
    count, width = matrix.shape
    # Rows keep their scale: enlarging one that has nearly cancelled would turn noise into a row.
    tracked = sp.hstack([matrix, sp.eye_array(count)]).toarray(order="C")
    preference = np.repeat([1.0, 0.0], [width, count])
    firm, pivots = eliminate(tracked, preference, weak)
    rest = np.delete(np.arange(count), firm)
    remainder = tracked[rest]
    definitions, delayed = eliminate(remainder, preference, settings.tree_dependent)

    # Each delayed unknown is a combination of moments, solved for one of them in its turn.
    reduced = _tidied(tracked, settings.tree_noise)
    defined = _tidied(remainder[definitions, :width], settings.tree_noise)
    identity = sp.eye_array(width, format="csc")
    lifted = identity - identity[:, pivots] @ reduced[firm][:, :width]
    free = np.delete(np.arange(width), np.concatenate([pivots, delayed]))
    operations = reduced[:, width:]
    return (
        sp.csr_array(lifted[:, free] - lifted[:, delayed] @ defined[:, free]),
        sp.hstack([identity[:, pivots] @ operations[firm], lifted[:, delayed]], format="csr"),
        sp.hstack([operations[rest], -reduced[rest][:, delayed]], format="csr"),
    )


def _tidied(dense: Array, noise: float) -> sp.csr_array:
    matrix = sp.csr_array(dense)
    matrix.data[np.abs(matrix.data) < noise] = 0
    matrix.eliminate_zeros()
    return matrix
