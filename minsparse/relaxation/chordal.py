"""Greedy elimination of a graph, and the cliques of the chordal extension that it makes."""

import heapq
from collections.abc import Callable, Iterable

Graph = dict[int, set[int]]


def graph_joining(groups: Iterable[Iterable[int]]) -> Graph:
    graph: Graph = {}
    for group in groups:
        members = set(group)
        for node in members:
            graph.setdefault(node, set()).update(members)
    for node, neighbours in graph.items():
        neighbours.discard(node)
    return graph


def eliminate_greedily(graph: Graph, cost: Callable[[int], float]) -> dict[int, set[int]]:
    """Empty `graph`, cheapest node first; give each node's neighbours at its turn, in order.

    Only the costs of an eliminated node's neighbours are refreshed.
    """
    current = {node: cost(node) for node in graph}
    heap = [(value, node) for node, value in current.items()]
    heapq.heapify(heap)
    eliminated = {}
    while heap:
        value, node = heapq.heappop(heap)
        if node in eliminated or value != current[node]:
            continue
        neighbours = eliminated[node] = graph.pop(node)
        for other in neighbours:
            graph[other] |= neighbours
            graph[other] -= {node, other}
        for other in neighbours:
            current[other] = cost(other)
            heapq.heappush(heap, (current[other], other))
    return eliminated


def chordal_cliques(groups: Iterable[Iterable[int]], merge: bool = False) -> list[frozenset[int]]:
    """Maximal cliques of a min-fill extension, with the running intersection property."""
    graph = graph_joining(groups)
    return gathered_cliques(eliminate_greedily(graph, lambda node: fill_in(graph, node)), merge)


def fill_in(graph: Graph, node: int) -> float:
    """The edges that eliminating a node would add, twice; ties go to the lower degree."""
    neighbours = graph[node]
    return sum(len(neighbours - graph[other]) - 1 for other in neighbours) + len(neighbours) / 1024


def gathered_cliques(eliminated: Graph, merge: bool, smallest: int = 0) -> list[frozenset[int]]:
    """From each node's neighbours at its turn, the cliques, parents first.

    With `merge`, a clique joins its parent when the solver's work would not grow. It also joins
    its parent or a sibling if they have at most `smallest` nodes together.
    """
    turn = {node: k for k, node in enumerate(eliminated)}
    cliques: list[set[int]] = []
    home: dict[int, int] = {}
    youngest: dict[int | None, int] = {}  # child of each clique
    for node, neighbours in reversed(eliminated.items()):
        parent = home[min(neighbours, key=turn.__getitem__)] if neighbours else None
        size = 0 if parent is None else len(cliques[parent])
        inside = parent is not None and neighbours <= cliques[parent]
        if (
            parent is not None
            and inside
            and (size < smallest or _absorbs(size, len(neighbours), merge))
        ):
            home[node] = parent
        elif parent in youngest and len(cliques[youngest[parent]] | neighbours) < smallest:
            home[node] = youngest[parent]
        else:
            home[node] = youngest[parent] = len(cliques)
            cliques.append(set())
        cliques[home[node]] |= neighbours | {node}
    return [frozenset(clique) for clique in cliques]


def _absorbs(parent: int, shared: int, merge: bool) -> bool:
    # Work goes with the sixth power of a clique's size, and links weigh as much as cliques.
    return parent == shared or (merge and (parent + 1) ** 6 <= parent**6 + 4 * (shared + 1) ** 6)
