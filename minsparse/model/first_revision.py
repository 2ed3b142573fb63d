"""The angle constraints that certificates of format 1 count on.

They clipped each limit to half a turn, which can cut off feasible points. Where it does, the true
constraints take the same numbers, so a certificate proves only what holds.
"""

import math

from minsparse.algebra.problem import Expression
from minsparse.grid.network import Network
from minsparse.model.cuts import Range

TURN = 2 * math.pi


def clipped_arc(network: Network, branch: int) -> Range | None:
    low = max(float(network.branches.angle_min[branch]), -math.pi)
    high = min(float(network.branches.angle_max[branch]), math.pi)
    return None if high - low >= TURN - 1e-9 else (low, high)


def loses_no_point(
    network: Network, branch: int, clipped: Range, true: Range | None, swing: float
) -> bool:
    """Whether each angle on the true arc that the branch can reach is on the clipped one.

    It can reach those within `swing` of its shift.
    """
    shift = math.remainder(network.branches.shift[branch], TURN)
    low, high = true or (shift - swing, shift + swing)
    turns = range(math.floor(low / TURN) - 1, math.ceil(high / TURN) + 2)
    pieces = [
        (max(low, shift + k * TURN - swing), min(high, shift + k * TURN + swing)) for k in turns
    ]
    return all(a > b or clipped[0] <= a <= b <= clipped[1] for a, b in pieces)


def renumbered(true: list[Expression], count: int) -> list[Expression]:
    """As many constraints as there were, filled up with 0 >= 0."""
    return (true + [[] for _ in range(count)])[:count]
