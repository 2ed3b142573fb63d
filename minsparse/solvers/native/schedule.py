"""Which thread factors each front of a tree, and where the front's update waits for its parent."""

import heapq
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import NamedTuple, TypeVar

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.solvers.native.settings import Settings

S = TypeVar("S")
T = TypeVar("T")


class Schedule(NamedTuple):
    teams: list[Array]  # of fronts: whole subtrees for each thread, and last the top above them
    team_of: Array
    offsets: Array  # of the updates
    room: int


def side_by_side(
    pool: Executor, job: Callable[[S], T], items: Sequence[S], threads: int
) -> list[T]:
    """If each item can have a thread, the caller takes the first, which spares waking one."""
    if threads == 1 or len(items) < 2:
        return [job(item) for item in items]
    if len(items) > threads:
        return list(pool.map(job, items))
    others = pool.map(job, items[1:])
    return [job(items[0]), *others]


def schedule(
    parent: Array, work: Array, update_sizes: Array, threads: int, settings: Settings
) -> Schedule:
    """Each subtree's fronts must be numbered together, and its root last."""
    parents = parent.tolist()
    threads = threads if threads > 1 and work.sum() > settings.least_shared_link_work else 0
    roots = _subtrees(parents, work.tolist(), threads, settings) if threads else {}
    team_of, odd = [threads] * (len(parents) + 1), [False] * (len(parents) + 1)
    for front in reversed(range(len(parents))):
        team_of[front] = roots.get(front, team_of[parents[front]])
        odd[front] = not odd[parents[front]]

    # A team has two stacks. A front's update goes on one, while its children's top the other.
    stack = 2 * np.array(team_of[:-1], np.int64) + np.array(odd[:-1], np.int64)
    filled, room = [0] * (2 * threads + 2), [0] * (2 * threads + 2)
    offsets, spent = [], [0] * (len(parents) + 1)
    for front, (own, size) in enumerate(zip(stack.tolist(), update_sizes.tolist(), strict=True)):
        offsets.append(filled[own])
        filled[own] += size
        filled[own ^ 1] -= spent[front]
        room[own] = max(room[own], filled[own])
        spent[parents[front]] += 0 if front in roots else size
    teams = [np.flatnonzero(stack // 2 == team) for team in range(threads + 1)]
    bases = np.cumsum([0, *room])
    return Schedule(teams, stack // 2, np.array(offsets, np.int64) + bases[stack], int(bases[-1]))


def _subtrees(
    parents: list[int], work: list[float], threads: int, settings: Settings
) -> dict[int, int]:
    """Each subtree's thread, by its root. The heaviest is cut up for as long as that may pay."""
    below, children = [*work, 0.0], [list[int]() for _ in range(len(parents) + 1)]
    for front, above in enumerate(parents):
        below[above] += below[front]
        children[above].append(front)
    roots, top, best, chosen = children[-1], 0.0, np.inf, {}
    for _ in range(settings.tree_cuts_per_thread * threads):
        if not roots or top >= best:
            break
        roots.sort(key=below.__getitem__)
        loads, dealt = [(0.0, thread) for thread in range(threads)], {}
        for root in reversed(roots):
            load, dealt[root] = loads[0]
            heapq.heapreplace(loads, (load + below[root], dealt[root]))
        if top + max(loads)[0] < best:
            best, chosen = top + max(loads)[0], dealt
        top += work[roots[-1]] / settings.shared_front_speed_up
        roots = roots[:-1] + children[roots[-1]]
    return chosen
