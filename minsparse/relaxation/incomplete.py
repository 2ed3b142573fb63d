"""Cliques of capped size, by an elimination that drops weak edges as incomplete Cholesky does.

They lack the running intersection property, which no certificate needs.
"""

import heapq
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from minsparse.relaxation.chordal import Graph, fill_in, gathered_cliques, graph_joining

LAST = 1e9  # above any fill-in


class Cap(NamedTuple):
    exact: int  # the largest clique that a node may make with all its neighbours
    cut: int  # the size of its clique when it has more


def capped_cliques(
    groups: Iterable[Iterable[int]],
    ties: Mapping[tuple[int, int], float],
    cap_of: Callable[[int], Cap],
    smallest: int,
) -> tuple[list[frozenset[int]], Graph]:
    """Cliques that hold every group, and all the neighbours of each node that had to drop some.

    `ties` are the edges' weights. Eliminating a node passes them on as in a network of
    conductances, so that the edges kept are those of the closest neighbours.
    """
    distinct = list(dict.fromkeys(map(frozenset, groups)))
    graph = graph_joining(distinct)
    weights: dict[int, dict[int, float]] = {node: {} for node in graph}
    for (a, b), weight in ties.items():
        weights[a][b] = weights[b][a] = weights[a].get(b, 0.0) + weight

    def cost(node: int) -> float:
        degree = len(graph[node])
        return fill_in(graph, node) if degree < cap_of(node).exact else LAST + degree

    current = {node: cost(node) for node in graph}
    heap = [(value, node) for node, value in current.items()]
    heapq.heapify(heap)
    kept: Graph = {}
    crowded: Graph = {}
    while heap:
        value, node = heapq.heappop(heap)
        if node in kept or value != current[node]:
            continue
        around = kept[node] = graph.pop(node)
        own = weights.pop(node)
        if value >= LAST:
            closest = sorted(around, key=lambda other: (-own.get(other, 0.0), other))
            kept[node], crowded[node] = set(closest[: cap_of(node).cut - 1]), around
        for other in around:
            graph[other].discard(node)
            weights[other].pop(node, None)
        _join(graph, weights, kept[node], own)
        for other in around:
            current[other] = cost(other)
            heapq.heappush(heap, (current[other], other))
    cliques = gathered_cliques(kept, True, smallest)
    return cliques + (_left_out(distinct, cliques) if crowded else []), crowded


def _join(
    graph: Graph, weights: dict[int, dict[int, float]], nodes: set[int], star: dict[int, float]
) -> None:
    """Replace a star by the mesh that conducts the same."""
    total = sum(star.values())
    rays = [(node, star[node]) for node in nodes if node in star]
    for node in nodes:
        graph[node] |= nodes
        graph[node].discard(node)
    for node, weight in rays:
        row, share = weights[node], weight / total
        for other, far in rays:
            if other != node:
                row[other] = row.get(other, 0.0) + share * far


def _left_out(groups: list[frozenset[int]], cliques: list[frozenset[int]]) -> list[frozenset[int]]:
    holding: dict[int, list[frozenset[int]]] = {}
    for clique in cliques:
        for node in clique:
            holding.setdefault(node, []).append(clique)
    return [own for own in groups if own and not any(own <= c for c in holding[min(own)])]
