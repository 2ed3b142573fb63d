"""A whole relaxation: one part for each set, and the rows that link them."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.problem import COST, Problem
from minsparse.relaxation.layout import Layout
from minsparse.relaxation.links import Coordinates, Link, make_link, shared_rows, term_rows
from minsparse.relaxation.sdp import BlockSdp, Rows
from minsparse.relaxation.set_relaxation import SetRelaxation, SolvedRows


@dataclass(frozen=True)
class Relaxation:
    """Link rows come in this order: the layout's spread equalities, then the links' moments."""

    problem: Problem
    layout: Layout
    locals: list[SetRelaxation]
    solved_rows: list[SolvedRows | None]
    links: list[Link]
    unit: float  # of the SDP's cost, in the problem's
    sdp: BlockSdp


def relax(
    problem: Problem, layout: Layout, coordinates: Coordinates, point: Array, unit: float
) -> Relaxation:
    """Build the SDP. `point` is where solvers start."""
    groups: list[dict[int, list[int]]] = [defaultdict(list, {-1: []}) for _ in layout.sets]
    for row, (polynomial, homes) in enumerate(layout.spread.items(), start=-1):
        assert (row == -1) == (polynomial == COST)
        for term, home in enumerate(homes, start=int(problem.polynomials.starts[polynomial])):
            groups[home][row].append(term)

    links = [make_link(overlap, coordinates) for overlap in layout.overlaps]
    links = [link for link in links if len(link.moments)]
    sides: list[list[tuple[Link, int, int]]] = [[] for _ in layout.sets]
    link_count = len(layout.spread) - 1
    for link in links:
        sides[link.overlap.later].append((link, 1, link_count))
        sides[link.overlap.earlier].append((link, -1, link_count))
        link_count += len(link.moments)

    locals_, parts, solved_rows = [], [], []
    for k, (variables, order) in enumerate(layout.sets):
        frame = coordinates(variables)
        local = SetRelaxation(problem, frame, order, layout.held[k])
        spread = term_rows(problem, frame, order, list(groups[k].values()))
        cost = spread.between(0, 1).dense(len(local.moments))[0] / unit
        rows = [spread.between(1, len(groups[k]))]
        numbers = [np.array(list(groups[k])[1:], dtype=np.int64)]
        for link, sign, first in sides[k]:
            shared = shared_rows(frame, order, link.frame, link.order, link.moments)
            rows.append(shared._replace(values=sign * shared.values))
            numbers.append(first + np.arange(len(link.moments)))
        part, solved = local.part(cost, _stacked(rows), np.concatenate(numbers), point)
        parts.append(part)
        solved_rows.append(solved)
        locals_.append(local)
    return Relaxation(
        problem, layout, locals_, solved_rows, links, unit, BlockSdp(parts, link_count)
    )


def _stacked(blocks: list[Rows]) -> Rows:
    counts = np.concatenate([[0], *(rows.starts[1:] - rows.starts[:-1] for rows in blocks)])
    columns = np.concatenate([rows.columns for rows in blocks])
    return Rows(np.cumsum(counts), columns, np.concatenate([rows.values for rows in blocks]))
