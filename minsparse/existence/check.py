"""From a grid and a witness to a proved upper bound. docs/upper-bound.md has the argument."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from minsparse.existence.constraints import Constraints, Evaluation, Refusal
from minsparse.existence.enclosure import INFLATE, ROUNDOFF, UNDERFLOW, Array, Enclosure
from minsparse.existence.singular import expands
from minsparse.grid.network import Network

Witness = Mapping[str, Array]
ARRAYS = {
    **dict.fromkeys(["high", "low", "reach"], np.float64),  # by unknown
    **{"scale": np.float64, "parent": np.int32, "order": np.int32},  # by equation
}


class Verdict(NamedTuple):
    """Some exactly feasible point costs at most `upper_bound`. If that is None, `reason` is why."""

    upper_bound: float | None
    reason: str = ""


def check_witness(network: Network, witness: Witness) -> Verdict:
    """Trusts no number of the witness: a poor one gives a refusal, never a wrong bound."""
    try:
        with np.errstate(all="ignore"):  # an overflow ends as NaN or infinity, which fail each test
            return Verdict(_proved_cost(network, witness))
    except Refusal as refusal:
        return Verdict(None, str(refusal))


def _proved_cost(network: Network, witness: Witness) -> float:
    count = network.bus_count
    size = 2 * (count + len(network.generators.bus))
    high, low, reach = (_array(witness, name, size) for name in ("high", "low", "reach"))
    if (reach < 0).any() or low[reach == 0].any():
        raise Refusal("a reach is negative, or an unknown without one has low digits")
    imaginary = count + network.buses.references
    if high[imaginary].any() or reach[imaginary].any():
        raise Refusal("a reference bus is not held at the angle 0")
    held = np.where(reach == 0, high, np.nan)[2 * count :].reshape(2, -1)
    found = Evaluation(Constraints(network, held), Enclosure.unknowns(high, low, reach))

    if len(broken := np.flatnonzero(~(found.limits.sums.highest() < 0))):
        raise Refusal(f"{found.limits.name(broken[0])} may be broken")

    equations, rows = found.equations.sums, found.equations.count
    scale, parent, order = (_array(witness, name, rows) for name in ("scale", "parent", "order"))
    if not (scale > 0).all():
        raise Refusal("a scale is not positive")
    if not np.isin(parent[parent != -1], np.flatnonzero(parent == -1)).all():
        raise Refusal("a parent is not an equation without a parent")
    if (np.sort(order) != np.arange(rows)).any():
        raise Refusal("the order is not one of the equations")
    mixing = mixing_matrix(scale, parent)
    rounding = ROUNDOFF * np.diff(mixing.indptr) * (mixing @ equations.span)
    excess = mixing @ (abs(equations.value) + equations.rest) + rounding + UNDERFLOW
    if not INFLATE * (excess * excess).sum() <= 1:
        raise Refusal(f"{found.equations.name(int(excess.argmax()))} is not met closely enough")
    if not expands(mixing @ equations.slopes(size)):
        raise Refusal("the equations are not shown to be independent")

    if not math.isfinite(cost := found.highest_cost()):
        raise Refusal("the cost overflows")
    return cost


def mixing_matrix(scale: Array, parent: Array) -> sparse.csr_array:
    """Adds each equation to its parent, then scales them."""
    own, children = np.arange(len(scale)), np.flatnonzero(parent >= 0)
    rows, columns = np.concatenate([own, parent[children]]), np.concatenate([own, children])
    return sparse.csr_array((scale[rows], (rows, columns)), (len(scale), len(scale)))


def _array(witness: Witness, name: str, length: int) -> Array:
    array, kind = witness.get(name), np.dtype(ARRAYS[name])
    if not (isinstance(array, np.ndarray) and array.dtype == kind and array.shape == (length,)):
        raise Refusal(f"the witness's {name} is not {length} numbers of type {kind}")
    if not np.isfinite(array).all():
        raise Refusal(f"the witness's {name} is not finite")
    return array
