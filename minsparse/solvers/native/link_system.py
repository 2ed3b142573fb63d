"""The link system, a sum of one dense element per part, by multifrontal Cholesky."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import nullcontext
from typing import NamedTuple, TypeVar

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.compiled import helper, kernel
from minsparse.solvers.native.dense import (
    SMALL_FRONT,
    clear_lower,
    copy_lower,
    factor_panel,
    factor_small,
    padded,
    substitute_front,
)
from minsparse.solvers.native.fronts import Fronts, analyse
from minsparse.solvers.native.lapack import LOWER, PLAIN, fortran
from minsparse.solvers.native.schedule import schedule
from minsparse.solvers.native.square import at
from minsparse.solvers.process_state import blas_threads

T = TypeVar("T")

# Link rows may be redundant. Raising the diagonal by this share gives them a pivot.
RIDGE = 1e-14
THREADED_FLOPS = 3e8  # at the top of the tree, from which BLAS's own threads pay


class Elements(NamedTuple):
    row_start: Array
    rows: Array
    value_start: Array
    values: Array  # packed lower triangles


class LinkSystem:
    def __init__(self, part_rows: list[Array], row_count: int, threads: int = 1) -> None:
        self._place, self._fronts = analyse(part_rows, row_count)
        counts = np.array([len(rows) for rows in part_rows])
        starts, value_start = (
            np.cumsum(np.append(0, x)) for x in (counts, counts * (counts + 1) // 2)
        )
        rows = self._place[np.concatenate(part_rows)]
        self.elements = Elements(starts, rows, value_start, np.zeros(value_start[-1]))
        left = np.repeat(starts[1:], counts) - np.arange(len(rows))  # in each packed column
        self._diagonal = np.cumsum(left) - left
        self._factor = np.empty(self._fronts.factor[-1])

        pivots, heights = np.diff(self._fronts.pivot), np.diff(self._fronts.start)
        flops = (heights.astype(float) ** 3 - (heights - pivots).astype(float) ** 3) / 3
        self.flops, work = float(flops.sum()), flops + 40 * heights**2
        self._plan = schedule(self._fronts.parent, work, (heights - pivots) ** 2, threads)
        self._updates = np.empty(self._plan.room)
        needs = np.maximum(
            pivots**2, np.where(heights > SMALL_FRONT, 0, padded(heights) * (heights + 2))
        )
        self._scratch = [np.zeros(needs[own].max(initial=0)) for own in self._plan.teams]
        self._top_threads = threads if flops[self._plan.teams[-1]].sum() > THREADED_FLOPS else 1
        self._team_of_row = np.repeat(self._plan.team_of, pivots)

    def factor(self, pool: Executor, floor: float) -> bool:
        """Factor the elements' sum plus `floor` * I."""
        elements, plan = self.elements, self._plan
        diagonal = np.bincount(elements.rows, elements.values[self._diagonal], len(self._place))
        given = (self._fronts, elements, RIDGE * diagonal + floor, self._updates, plan.offsets)

        def factor(team: int) -> bool:
            return _factor_fronts(plan.teams[team], *given, self._factor, self._scratch[team])

        if not all(self._below_top(pool, factor)):
            return False
        with blas_threads(self._top_threads) if self._top_threads > 1 else nullcontext():
            return factor(-1)

    def solve(self, pool: Executor, rhs: Array) -> Array:
        vector, teams = np.empty(len(rhs)), self._plan.teams
        vector[self._place] = rhs

        def substituted(team: int, vector: Array, forward: bool) -> Array:
            _substitute(teams[team], self._fronts, self._factor, vector, forward)
            return vector

        def share(team: int) -> Array:
            return np.where(self._team_of_row == team, vector, 0.0)

        # Going up, all the subtrees add to the top's rows, so each has a vector of its own.
        below = self._below_top(pool, lambda team: substituted(team, share(team), True))
        vector = sum(below, share(len(teams) - 1))
        substituted(-1, substituted(-1, vector, True), False)
        self._below_top(pool, lambda team: substituted(team, vector, False))
        return np.asarray(vector[self._place])

    def _below_top(self, pool: Executor, job: Callable[[int], T]) -> list[T]:
        return list(pool.map(job, range(len(self._plan.teams) - 1)))


@kernel
def _factor_fronts(
    chosen: Array,
    fronts: Fronts,
    elements: Elements,
    ridge: Array,
    updates: Array,
    offsets: Array,
    factor: Array,
    scratch: Array,
) -> bool:
    position, own = np.zeros(len(ridge), np.int64), np.zeros(len(ridge), np.int64)
    for front in chosen:
        rows = fronts.rows[fronts.start[front] : fronts.start[front + 1]]
        height, pivots = len(rows), fronts.pivot[front + 1] - fronts.pivot[front]
        panel, update = factor[fronts.factor[front] :], updates[offsets[front] :]
        rest = height - pivots
        for k in range(height):
            position[rows[k]] = k
        given = (fronts, elements, updates, offsets, position, own)
        if height <= SMALL_FRONT:
            stride = padded(height)
            clear_lower(scratch, stride, height)
            for k in range(pivots):
                scratch[k + stride * k] = ridge[rows[k]]
            _gather(front, 0, height, stride, scratch, *given)
            if factor_small(scratch, stride, height, pivots, 0):
                copy_lower(scratch, stride, height, pivots, 1.0, panel, False)
                copy_lower(
                    scratch[pivots + stride * pivots :], stride, rest, rest, 1.0, update, False
                )
                continue
        for k in range(height * pivots):
            panel[at(k)] = 0.0
        for k in range(pivots):
            panel[k + height * k] = ridge[rows[k]]
        _gather(front, 0, pivots, height, panel, *given)
        if not factor_panel(panel, height, pivots, scratch):
            return False
        if rest:  # the product comes first, which spares clearing the update
            side = panel[pivots:]
            fortran("dsyrk", (LOWER, PLAIN, rest, pivots, -1.0, side, height, 0.0, update, rest))
            _gather(front, pivots, height, rest, update, *given)
    return True


@helper
def _gather(
    front: int,
    low: int,
    high: int,
    stride: int,
    out: Array,
    fronts: Fronts,
    elements: Elements,
    updates: Array,
    offsets: Array,
    position: Array,
    own: Array,
) -> None:
    """Add a front's elements and its children's updates, in its columns from `low` to `high`."""
    for part in fronts.parts[fronts.part_start[front] : fronts.part_start[front + 1]]:
        first, source = elements.row_start[part], elements.value_start[part]
        count = elements.row_start[part + 1] - first
        for k in range(count):
            own[k] = position[elements.rows[first + k]] - low
        for b in range(count):
            for a in range(b, count):
                i, j = max(own[at(a)], own[at(b)]), min(own[at(a)], own[at(b)])
                if 0 <= j < high - low:
                    out[at(i + stride * j)] += elements.values[at(source + a - b)]
            source += count - b
    for child in fronts.children[fronts.child_start[front] : fronts.child_start[front + 1]]:
        first = fronts.start[child] + fronts.pivot[child + 1] - fronts.pivot[child]
        count = fronts.start[child + 1] - first
        for k in range(count):
            own[k] = position[fronts.rows[first + k]] - low
        for b in range(count):
            if 0 <= own[b] < high - low:
                column, source = stride * own[b], offsets[child] + count * b
                for a in range(b, count):
                    out[at(column + own[at(a)])] += updates[at(source + a)]


@kernel
def _substitute(chosen: Array, fronts: Fronts, factor: Array, vector: Array, forward: bool) -> None:
    gathered = np.zeros(len(vector))
    for turn in range(len(chosen)):
        front = chosen[turn if forward else len(chosen) - 1 - turn]
        pivots = fronts.pivot[front + 1] - fronts.pivot[front]
        later = fronts.rows[fronts.start[front] + pivots : fronts.start[front + 1]]
        panel, own = factor[fronts.factor[front] :], vector[fronts.pivot[front] :]
        for k in range(len(later)):
            gathered[k] = vector[later[k]]
        substitute_front(panel, pivots + len(later), pivots, own, gathered, forward)
        for k in range(len(later) if forward else 0):
            vector[later[k]] = gathered[k]
