"""The Newton system when links form a tree: each part hands a Schur complement to its parent.

A shared moment is then one unknown, where priced links have two copies and a price. Between large
cliques, that saves three quarters of the work.
"""

from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from minsparse.algebra.balls import Array
from minsparse.relaxation.sdp import Rows
from minsparse.solvers.native.batch import Batch
from minsparse.solvers.native.dense import (
    add_congruence,
    congruence_scratch,
    factor_front,
    substitute_front,
)
from minsparse.solvers.native.link_tree import Node, link_forest, solve_links
from minsparse.solvers.native.team import Team
from minsparse.solvers.process_state import blas_threads

if TYPE_CHECKING:
    import networkx as nx


def tree_links_if_cheaper(team: Team) -> "TreeLinks | None":
    starts = team.link_order.row_start
    if np.mean(np.diff(starts).astype(float) ** 3) < team.settings.tree_work:
        return None
    part_rows = np.split(team.link_rows, starts[1:-1])
    forest = link_forest(part_rows, team.link_count)
    return None if forest is None else TreeLinks(part_rows, forest, team)


class TreeLinks:
    """A part's front is its Schur block in u, then in what its parent decides of t."""

    def __init__(self, part_rows: list[Array], forest: "nx.Graph", team: Team) -> None:
        self._team = team
        self._homes = [(b, k) for b in team.batches for k in range(len(b.parts.private))]
        links = [
            batch.links[slice(*batch.parts.link[k : k + 2]), slice(*batch.parts.free[k : k + 2])]
            for batch, k in self._homes
        ]
        self._free = [own.shape[1] for own in links]
        self._nodes = solve_links(forest, part_rows, links, team.settings)
        self._to_front, self._to_parent, self._panels = {}, {}, {}
        for part, node in self._nodes.items():
            first = node.inherited
            self._to_front[part] = sp.hstack([node.own, node.solved[:, first:]]).T.tocsr()
            self._to_parent[part] = -node.above[first:].T.tocsr()
            self._panels[part] = np.empty(self._to_front[part].shape[0] * node.own.shape[1])
        widest = max(max(rows.shape) for rows in self._to_front.values())
        self._scratch = np.zeros(congruence_scratch(widest, widest))  # fresh pages are slow

    def factor(self, mu: float) -> bool:
        started: dict[int, tuple[Array, int]] = {}
        with blas_threads(self._team.threads):  # the fronts are few and large
            for part, node in self._nodes.items():
                height, pivots = self._to_front[part].shape[0], node.own.shape[1]
                front = np.zeros(height * height)
                block = started.pop(part, None) or self._schur(part)
                self._add_congruence(self._to_front[part], block, (front, height))
                del block
                update = front[pivots * (height + 1) :]
                if not factor_front(front, height, pivots, self._scratch):
                    return False
                self._panels[part][:] = front[: height * pivots]
                if node.parent is not None:
                    if node.parent not in started:
                        started[node.parent] = self._schur(node.parent)
                    self._add_congruence(
                        self._to_parent[part], (update, height), started[node.parent]
                    )
        return True

    def correct(self, prices: Array, link_residual: Array) -> Array:
        """As `PricedLinks.correct`."""
        if link_residual.any():
            self._move(self._closing(link_residual))
        self._move(self._newton(self._unmet(prices)))
        return np.asarray(prices + self._cancelling(self._unmet(prices)))

    def _closing(self, residual: Array) -> dict[int, Array]:
        """A change of moments that takes `residual` off the links."""
        sides: dict[int, Array] = {}
        for part, node in self._nodes.items():
            inherited = [self._nodes[child].left @ sides[child] for child in node.children]
            sides[part] = np.concatenate([*inherited, -residual[node.rows], np.zeros(node.delayed)])
        change: dict[int, Array] = {}
        for part, node in reversed(self._nodes.items()):
            change[part] = node.solved @ (sides[part] - node.above @ _parents(node, change))
        return change

    def _newton(self, unmet: list[Array]) -> dict[int, Array]:
        """The change that leaves the links alone, and of `unmet` only what prices can cancel."""
        forward: dict[int, Array] = {}
        for part, node in self._nodes.items():
            own, later = np.split(self._to_front[part] @ unmet[part], [node.own.shape[1]])
            substitute_front(self._panels[part], len(own) + len(later), len(own), own, later, True)
            forward[part] = own
            if node.parent is not None:
                unmet[node.parent] = unmet[node.parent] + self._to_parent[part] @ later
        change: dict[int, Array] = {}
        for part, node in reversed(self._nodes.items()):
            own, later = forward[part], _parents(node, change) @ self._to_parent[part]
            substitute_front(self._panels[part], len(own) + len(later), len(own), own, later, False)
            change[part] = np.concatenate([own, later]) @ self._to_front[part]
        return change

    def _cancelling(self, unmet: list[Array]) -> Array:
        """The prices that cancel `unmet` on the moments that the links were solved for."""
        weights: dict[int, Array] = {}
        for part, node in self._nodes.items():
            weights[part] = -unmet[part] @ node.solved
            if node.parent is not None:
                unmet[node.parent] = unmet[node.parent] + weights[part] @ node.above
        prices = np.zeros(self._team.link_count)
        for part, node in reversed(self._nodes.items()):
            ends = np.cumsum([self._nodes[child].left.shape[0] for child in node.children])
            *inherited, upward = np.split(weights[part], ends.astype(int))
            prices[node.rows] = upward[: len(node.rows)]
            for child, share in zip(node.children, inherited, strict=True):
                weights[child] += share @ self._nodes[child].left
        return prices

    def _add_congruence(
        self, by: sp.csr_array, source: tuple[Array, int], target: tuple[Array, int]
    ) -> None:
        """Each matrix comes with the distance between its columns."""
        count, width = by.shape
        add_congruence(Rows.of(by), count, *source, width, *target, self._scratch)

    def _schur(self, part: int) -> tuple[Array, int]:
        batch, k = self._homes[part]
        return batch.schur(k, self._nodes[part].own.shape[0] - self._free[part])

    def _unmet(self, prices: Array) -> list[Array]:
        pieces = self._team.each(lambda b: np.split(b.unmet(prices), b.parts.free[1:-1]))
        return [
            np.append(own, np.zeros(self._nodes[part].own.shape[0] - len(own)))
            for part, own in enumerate(chain(*pieces))
        ]

    def _move(self, change: dict[int, Array]) -> None:
        def move(batch: Batch) -> None:
            parts = self._team.first_parts[batch] + np.arange(len(batch.parts.private))
            batch.move(np.concatenate([change[part][: self._free[part]] for part in parts]))

        self._team.each(move)


def _parents(node: Node, values: dict[int, Array]) -> Array:
    return np.zeros(0) if node.parent is None else values[node.parent]
