"""Proposes stages that narrow the outputs' ranges, for `model.outputs` to test."""

from fractions import Fraction

import numpy as np

from minsparse.errors import InputError
from minsparse.grid.network import Floats
from minsparse.model.cost_bounds import affordable_range
from minsparse.model.limits import SAFETY
from minsparse.model.outputs import Outputs, Stage
from minsparse.model.region import Region

PASSES = 3
SLACK = 2 * (SAFETY - 1)  # twice the checker's, so that one which rounds otherwise agrees
LEAST_STEP = 1e-6  # of a range; a smaller gain is not worth storing


def narrowed(outputs: Outputs, cutoff: float, least_gain: float) -> Region:
    """A range stays as written unless it can be made `least_gain` times narrower."""
    written, stages = outputs.written, []
    ranges = written.copy()

    def take(proposed: Floats, always: bool = False) -> bool:
        with np.errstate(invalid="ignore"):
            least = 0 if always else LEAST_STEP * np.nan_to_num(np.diff(ranges), posinf=0)
            limits = np.flatnonzero(abs(proposed - ranges) > least)
        if len(limits):
            stage = Stage(limits, proposed.ravel()[limits])
            limits = limits[outputs.allows(ranges, stage, cutoff)]
        if len(limits):
            stages.append(Stage(limits, proposed.ravel()[limits]))
            ranges.ravel()[limits] = stages[-1].values
        return bool(len(limits))

    for _ in range(PASSES):
        implied = outputs.implied(ranges, SLACK)
        proposed = np.column_stack([np.fmax(ranges, implied)[:, 0], np.fmin(ranges, implied)[:, 1]])
        # With too little capacity nothing follows here: the relaxation shows which limits conflict.
        moved = take(np.where(proposed[:, :1] <= proposed[:, 1:], proposed, ranges))
        if not (take(_affordable(outputs, ranges, cutoff)) or moved):
            break
    _require_finite(outputs, ranges)
    worthwhile = least_gain * np.diff(ranges) < np.diff(written)
    take(np.where(worthwhile, ranges, written), always=True)
    return Region.of(outputs, cutoff, tuple(stages) if worthwhile.any() else ())


def _affordable(outputs: Outputs, ranges: Floats, cutoff: float) -> Floats:
    most, proposed = outputs.affordable(ranges, cutoff), ranges.copy()
    if np.isfinite(most).all():
        which, most = np.arange(len(outputs)), most + SLACK * (abs(most) + abs(cutoff))
        least = outputs.least_costs(which, ranges)
        at_ends = [outputs.least_costs(which, ranges[:, [end, end]]) for end in range(2)]
        for k in np.flatnonzero((np.maximum(*at_ends) > most) & (least < most)).tolist():
            low, high = ranges[k].tolist()
            proposed[k] = affordable_range(outputs.costs[k], low, high, Fraction(most[k]))
    return proposed


def _require_finite(outputs: Outputs, ranges: Floats) -> None:
    if len(endless := np.flatnonzero(np.isinf(ranges).any(axis=1))):
        network, (bus, side) = outputs.network, divmod(outputs.balances[endless[0]], 2)
        raise InputError(
            f"{network.name}: generators with costs or constraints at bus "
            f"{network.buses.number[bus]} can trade {('active', 'reactive')[side]} power without "
            "limit; give them finite limits"
        )
