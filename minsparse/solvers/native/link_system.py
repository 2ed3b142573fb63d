"""The link system, a sum of one dense element per part, by multifrontal Cholesky."""

from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any, NamedTuple

import numpy as np
from numba.typed import List

from minsparse.algebra.balls import Array
from minsparse.compiled import kernel
from minsparse.solvers.native.dense import factor_front, substitute_front
from minsparse.solvers.native.fronts import Fronts, analyse

# Link rows may be redundant. Raising the diagonal by this share gives them a pivot.
RIDGE = 1e-14
TASK_SHARE = 1 / 24


class Elements(NamedTuple):
    row_start: Array
    rows: Array
    value_start: Array
    values: Array  # packed lower triangles


class LinkSystem:
    def __init__(self, part_rows: list[Array], row_count: int) -> None:
        self._place, self._fronts = analyse(part_rows, row_count)
        counts = np.array([len(rows) for rows in part_rows])
        value_start = np.concatenate([[0], np.cumsum(counts * (counts + 1) // 2)])
        self.elements = Elements(
            np.concatenate([[0], np.cumsum(counts)]),
            self._place[np.concatenate(part_rows)],
            value_start,
            np.zeros(value_start[-1]),
        )
        self._factor = np.empty(self._fronts.factor[-1])
        pivots, heights = np.diff(self._fronts.pivot), np.diff(self._fronts.start).astype(float)
        work = (heights**3 - (heights - pivots) ** 3) / 3
        self.flops = float(work.sum())
        self._tasks = _split_tree(self._fronts.parent, work + 40 * heights**2)

    def factor(self, pool: Executor, floor: float) -> bool:
        """Factor the elements' sum plus `floor` * I, independent branches of the tree at once."""
        parent, diagonal = self._fronts.parent, _diagonal(self.elements, len(self._place))
        ridge = RIDGE * diagonal + floor
        updates = _no_updates(len(parent))
        arguments = (self._fronts, self.elements, ridge, updates, self._factor)
        waiting = dict.fromkeys(self._tasks, 0)
        for top in self._tasks:
            if parent[top] >= 0:
                waiting[parent[top]] += 1
        ready = [top for top, count in waiting.items() if count == 0]
        running: dict[Future[bool], int] = {}
        succeeded = True
        while ready or running:
            running |= {pool.submit(_factor_fronts, self._tasks[t], *arguments): t for t in ready}
            ready = []
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                above = int(parent[running.pop(future)])
                succeeded &= future.result()
                if succeeded and above >= 0:
                    waiting[above] -= 1
                    ready += [above] if waiting[above] == 0 else []
        return succeeded

    def solve(self, rhs: Array) -> Array:
        vector = np.empty(len(rhs))
        vector[self._place] = rhs
        _substitute(self._fronts, self._factor, vector)
        return np.asarray(vector[self._place])


def _split_tree(parent: Array, work: Array) -> dict[int, Array]:
    """Tasks by their top front: light subtrees whole, and each front above them alone."""
    below, parents = work.tolist(), parent.tolist()
    for front, above in enumerate(parents):
        if above >= 0:
            below[above] += below[front]
    limit = max(work.sum() * TASK_SHARE, 1e7)
    top = list(range(len(parents)))
    for front in reversed(range(len(parents))):
        if parents[front] >= 0 and below[parents[front]] <= limit:
            top[front] = top[parents[front]]
    tasks: dict[int, list[int]] = {}
    for front, own in enumerate(top):
        tasks.setdefault(own, []).append(front)
    return {own: np.array(tasks[own]) for own in sorted(tasks, key=lambda own: -below[own])}


@kernel
def _no_updates(count: int) -> Any:
    updates = List()
    for _ in range(count):
        updates.append(np.empty(0))
    return updates


@kernel
def _diagonal(elements: Elements, count: int) -> Array:
    diagonal = np.zeros(count)
    for part in range(len(elements.row_start) - 1):
        at, last = elements.value_start[part], elements.row_start[part + 1]
        for k in range(elements.row_start[part], last):
            diagonal[elements.rows[k]] += elements.values[at]
            at += last - k
    return diagonal


@kernel
def _factor_fronts(
    chosen: Array, fronts: Fronts, elements: Elements, ridge: Array, updates: Any, factor: Array
) -> bool:
    position = np.empty(len(ridge), np.int64)
    for front in chosen:
        rows = fronts.rows[fronts.start[front] : fronts.start[front + 1]]
        height, pivots = len(rows), fronts.pivot[front + 1] - fronts.pivot[front]
        rest = height - pivots
        panel, update = factor[fronts.factor[front] : fronts.factor[front + 1]], np.zeros(rest**2)
        panel[:] = 0.0
        for k, row in enumerate(rows):
            position[row] = k
        for k in range(pivots):
            panel[k + height * k] = ridge[rows[k]]

        for part in fronts.parts[fronts.part_start[front] : fronts.part_start[front + 1]]:
            own = position[elements.rows[elements.row_start[part] : elements.row_start[part + 1]]]
            at = elements.value_start[part]
            for b in range(len(own)):
                for a in range(b, len(own)):
                    i, j = max(own[a], own[b]), min(own[a], own[b])
                    if j < pivots:
                        panel[i + height * j] += elements.values[at]
                    else:
                        update[i - pivots + rest * (j - pivots)] += elements.values[at]
                    at += 1
        for child in fronts.children[fronts.child_start[front] : fronts.child_start[front + 1]]:
            first = fronts.start[child] + fronts.pivot[child + 1] - fronts.pivot[child]
            own, source = position[fronts.rows[first : fronts.start[child + 1]]], updates[child]
            for b, j in enumerate(own):
                target = panel if j < pivots else update
                shift = height * j if j < pivots else rest * (j - pivots) - pivots
                for a in range(b, len(own)):
                    target[np.uint64(own[a] + shift)] += source[np.uint64(a + len(own) * b)]
            updates[child] = np.empty(0)

        if not factor_front(panel, height, pivots, update, rest, np.empty(pivots**2)):
            return False
        updates[front] = update
    return True


@kernel
def _substitute(fronts: Fronts, factor: Array, vector: Array) -> None:
    count, gathered = len(fronts.parent), np.empty(len(vector))
    for turn in range(2 * count):
        front = turn if turn < count else 2 * count - 1 - turn
        pivots = fronts.pivot[front + 1] - fronts.pivot[front]
        later = fronts.rows[fronts.start[front] + pivots : fronts.start[front + 1]]
        panel, own = factor[fronts.factor[front] :], vector[fronts.pivot[front] :]
        for k, row in enumerate(later):
            gathered[k] = vector[row]
        substitute_front(panel, pivots + len(later), pivots, own, gathered, turn < count)
        if turn < count:
            for k, row in enumerate(later):
                vector[row] = gathered[k]
