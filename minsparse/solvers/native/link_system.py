"""The link system, a sum of one dense element per part, by multifrontal Cholesky."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.compiled import helper, kernel
from minsparse.solvers.native.fronts import Fronts, LinkOrder
from minsparse.solvers.native.lanes import LANES, prefetch, splat, store
from minsparse.solvers.native.schedule import schedule, side_by_side
from minsparse.solvers.native.settings import DEFAULTS, Settings
from minsparse.solvers.native.square import at
from minsparse.solvers.native.strips import (
    AHEAD,
    add_square,
    aligned_zeros,
    clear,
    eliminate,
    next_ridge,
    raise_diagonal,
    rounded_up,
    side_size,
    solve_backward,
    solve_forward,
    strip_start,
    subtract_columns,
    subtract_rows,
    triangle_size,
)
from minsparse.solvers.native.tiles import TILE

T = TypeVar("T")

# The stages of a front's factorisation, as bits.
GATHER, ELIMINATE, UPDATE = 1, 2, 4
EVERY_STAGE = GATHER | ELIMINATE | UPDATE


class Elements(NamedTuple):
    row_start: Array
    rows: Array
    value_start: Array
    values: Array  # triangles


class Storage(NamedTuple):
    """Each front has a triangle and a side in the factor, and a triangle among the updates."""

    values: Array
    panel: Array  # where the first two start,
    update: Array  # and the third


class LinkSystem:
    """Each element's rows must be in the order of elimination."""

    def __init__(self, order: LinkOrder, threads: int = 1, settings: Settings = DEFAULTS) -> None:
        self._threads, self._settings = threads, settings
        self._place, self._fronts, starts, rows = order
        counts = np.diff(starts)
        value_start = np.cumsum(np.append(0, triangle_size(counts)))
        self.elements = Elements(starts, rows, value_start, aligned_zeros(value_start[-1]))
        own = np.arange(len(rows)) - np.repeat(starts[:-1], counts)
        self._diagonal = np.repeat(value_start[:-1], counts) + strip_start(own & -LANES)
        self._diagonal += LANES * own + own % LANES

        pivots, heights = np.diff(self._fronts.pivot), np.diff(self._fronts.start)
        rest = heights - pivots
        flops = (heights.astype(float) ** 3 - rest.astype(float) ** 3) / 3
        self.flops, work = float(flops.sum()), flops + settings.front_entry_work * heights**2
        plan = schedule(self._fronts.parent, work, triangle_size(rest), threads, settings)
        panel = np.cumsum(np.append(plan.room, triangle_size(pivots) + side_size(rest, pivots)))
        self._storage = Storage(aligned_zeros(panel[-1]), panel, plan.offsets)
        self._teams, self._team_of_row = plan.teams, np.repeat(plan.team_of, pivots)
        self._is_shared = (flops > settings.shared_front_work) & (threads > 1)
        self._tallest = int(heights.max(initial=0)) + 2 * LANES

    def factor(self, pool: Executor, floor: float) -> bool:
        """Factor the elements' sum plus `floor` * I."""
        elements, top = self.elements, self._teams[-1]
        diagonal = np.bincount(elements.rows, elements.values[self._diagonal], len(self._place))
        self._ridge = self._settings.link_ridge * diagonal + floor
        if not all(self._below_top(pool, lambda team: self._run(self._teams[team]))):
            return False
        shared = np.flatnonzero(self._is_shared[top])
        for run in np.split(top, np.column_stack([shared, shared + 1]).ravel()):
            together = len(run) == 1 and self._is_shared[run[0]]
            if not (together and self._factor_together(pool, run)) and not self._run(run):
                return False
        return True

    def solve(self, pool: Executor, rhs: Array) -> Array:
        vector, teams = np.empty(len(rhs)), self._teams
        vector[self._place] = rhs

        def substituted(team: int, vector: Array, forward: bool) -> Array:
            scratch = np.zeros((2, self._tallest))
            _substitute(teams[team], self._fronts, self._storage, vector, forward, *scratch)
            return vector

        def share(team: int) -> Array:
            return np.where(self._team_of_row == team, vector, 0.0)

        if len(teams) > 1:  # all the subtrees add to the top's rows, so each has its own vector
            below = self._below_top(pool, lambda team: substituted(team, share(team), True))
            vector = sum(below, share(len(teams) - 1))
        substituted(-1, substituted(-1, vector, True), False)
        self._below_top(pool, lambda team: substituted(team, vector, False))
        return np.asarray(vector[self._place])

    def _factor_together(self, pool: Executor, front: Array) -> bool:
        """One large front on all threads, with the bits that one thread would get.

        False if it needs a ridge.
        """
        pivots = int(np.diff(self._fronts.pivot[front[0] : front[0] + 2])[0])
        rest = int(np.diff(self._fronts.start[front[0] : front[0] + 2])[0]) - pivots
        bottom, step = rounded_up(pivots, LANES) + rest, self._settings.shared_columns

        def in_shares(stage: int, rows: Array, left: int = 0, right: int = 0) -> None:
            spans = pairwise(
                np.minimum(rounded_up(rows.astype(int), LANES), int(rows[-1])).tolist()
            )
            ranges = [(*span, left, right) for span in spans]
            side_by_side(pool, partial(self._run, front, stage), ranges, self._threads)

        self._run(front, GATHER)
        for left in range(0, pivots, step):
            right = min(left + step, pivots)
            if not self._run(front, ELIMINATE, (left, right, left, right)):
                return False
            if (top := rounded_up(right, LANES)) < bottom:
                in_shares(ELIMINATE, np.linspace(top, bottom, self._threads + 1), left, right)
        in_shares(UPDATE, rest * np.linspace(0, 1, self._threads + 1) ** 0.5)
        return True

    def _run(
        self, fronts: Array, stages: int = EVERY_STAGE, span: tuple[int, ...] = (0, 0, 0, 0)
    ) -> bool:
        given = (self._fronts, self.elements, self._ridge, self._storage)
        scratch = np.empty(len(self._place), np.int64), *np.zeros((6, self._tallest), np.int64)
        return bool(_factor_fronts(fronts, *given, stages, span, scratch))

    def _below_top(self, pool: Executor, job: Callable[[int], T]) -> list[T]:
        return side_by_side(pool, job, range(len(self._teams) - 1), self._threads)


@kernel(allocates=False)
def _factor_fronts(
    chosen: Array,
    fronts: Fronts,
    elements: Elements,
    ridge: Array,
    storage: Storage,
    stages: int,
    span: tuple[int, int, int, int],
    scratch: tuple[Array, ...],
) -> bool:
    """A single stage works on the `span`: its top and bottom rows, and left and right columns."""
    zeros = scratch[6]
    for front in chosen:
        pivots = fronts.pivot[front + 1] - fronts.pivot[front]
        rest = fronts.start[front + 1] - fronts.start[front] - pivots
        factor, update = (
            storage.values[storage.panel[front] :],
            storage.values[storage.update[front] :],
        )
        side, whole, raised = factor[triangle_size(pivots) :], stages == EVERY_STAGE, 0.0
        top, bottom, left, right = (
            (0, rounded_up(pivots, LANES) + rest, 0, pivots) if whole else span
        )
        while True:
            if stages & GATHER:
                _gather(front, fronts, elements, ridge, storage, scratch)
                raise_diagonal(factor, pivots, raised)
            if not stages & ELIMINATE or eliminate(
                factor, pivots, side, zeros, top, bottom, left, right
            ):
                break
            raised = next_ridge(raised)
            if raised == 0 or not whole:
                return False
        if stages & UPDATE:
            add_square(side, pivots, zeros, rest, top, rest if whole else bottom, -1.0, update)
    return True


@helper
def _gather(
    front: int,
    fronts: Fronts,
    elements: Elements,
    ridge: Array,
    storage: Storage,
    scratch: tuple[Array, ...],
) -> None:
    """Sum a front's ridge, its elements and its children's updates."""
    position, in_panel, in_update, own, own_in_panel, own_in_update, _ = scratch
    values, panel, update = storage.values, storage.panel[front], storage.update[front]
    first, height = fronts.start[front], fronts.start[front + 1] - fronts.start[front]
    pivots = fronts.pivot[front + 1] - fronts.pivot[front]
    clear(values[panel:], storage.panel[front + 1] - panel)
    clear(values[update:], triangle_size(height - pivots))
    side, width = panel + triangle_size(pivots), rounded_up(pivots, TILE)
    for k in range(height):  # entry (k, j) is LANES * j past one of these places
        position[at(fronts.rows[at(first + k)])], row = k, k if k < pivots else k - pivots
        strip, lane = row & -LANES, row % LANES
        in_panel[at(k)] = lane + (
            panel + strip_start(strip) if k < pivots else side + strip * width
        )
        in_update[at(k)] = lane + update + strip_start(strip) - LANES * pivots
        if k < pivots:
            values[at(in_panel[at(k)] + LANES * k)] = ridge[at(fronts.rows[at(first + k)])]

    parts = fronts.part_start[front + 1] - fronts.part_start[front]
    for turn in range(parts + fronts.child_start[front + 1] - fronts.child_start[front]):
        if turn < parts:
            part = fronts.parts[fronts.part_start[front] + turn]
            rows = elements.rows[elements.row_start[part] : elements.row_start[part + 1]]
            source = elements.values[elements.value_start[part] :]
        else:
            child = fronts.children[fronts.child_start[front] + turn - parts]
            later = fronts.start[child] + fronts.pivot[child + 1] - fronts.pivot[child]
            rows, source = (
                fronts.rows[later : fronts.start[child + 1]],
                values[storage.update[child] :],
            )
        for k in range(len(rows)):
            own[at(k)] = place = position[at(rows[at(k)])]
            own_in_panel[at(k)], own_in_update[at(k)] = in_panel[at(place)], in_update[at(place)]
        for row in range(0, len(rows), LANES):
            end = min(row + LANES, len(rows))
            for b in range(end):
                column, j = strip_start(row) + LANES * b - row, own[at(b)]
                starts = own_in_panel if j < pivots else own_in_update
                prefetch(source, column + row + AHEAD)
                for a in range(max(row, b), end):
                    values[at(starts[at(a)] + LANES * j)] += source[at(column + a)]


@kernel(allocates=False)
def _substitute(
    chosen: Array,
    fronts: Fronts,
    storage: Storage,
    vector: Array,
    forward: bool,
    own: Array,
    gathered: Array,
) -> None:
    """On copies of each front's entries, since whole vectors would reach into another thread's."""
    for turn in range(len(chosen)):
        front = chosen[turn if forward else len(chosen) - 1 - turn]
        first, pivots = fronts.pivot[front], fronts.pivot[front + 1] - fronts.pivot[front]
        later = fronts.rows[fronts.start[front] + pivots : fronts.start[front + 1]]
        factor = storage.values[storage.panel[front] :]
        side, width = triangle_size(pivots), rounded_up(pivots, TILE)
        if not forward and turn + 1 < len(chosen):  # the processor expects rising addresses
            coming = chosen[len(chosen) - 2 - turn]
            start, end = storage.panel[coming], storage.panel[coming + 1]
            for k in range(min(end - start, 4 * AHEAD) // LANES):
                prefetch(storage.values, start + LANES * k)
        store(own, pivots, splat(0.0))
        store(gathered, len(later), splat(0.0))
        for k in range(pivots):
            own[at(k)] = vector[at(first + k)]
        for k in range(len(later)):
            gathered[at(k)] = vector[at(later[at(k)])]
        if forward:
            solve_forward(factor, pivots, 0, own)
            for row in range(0, len(later), LANES):
                subtract_columns(factor, side + row * width, 0, pivots, own, gathered, row)
            for k in range(len(later)):
                vector[at(later[at(k)])] = gathered[at(k)]
        else:
            for row in range(0, len(later), LANES):
                subtract_rows(factor, side + row * width, 0, pivots, own, gathered, row)
            solve_backward(factor, pivots, 0, own)
        for k in range(pivots):
            vector[at(first + k)] = own[at(k)]
