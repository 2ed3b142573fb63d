"""What a certificate proves about a grid."""

import math
from collections.abc import Iterator

import numpy as np

from minsparse.model.dispatch import dispatch_bound
from minsparse.model.formulation import Formulation
from minsparse.model.windows import leaves
from minsparse.proof.certificate import Certificate
from minsparse.proof.check import cost_ceiling, proven_bound

_NONE = np.zeros(0, np.int64)
# With no set, a certificate proves the cost of a dispatch that ignores the network.
EMPTY_CERTIFICATE = Certificate([], [], _NONE, np.zeros(0), _NONE)


def grid_bound(formulation: Formulation, certificate: Certificate) -> float:
    """A number that no feasible point's cost is below; inf if there is no such point."""
    if formulation.splits:
        return min(grid_bound(*part) for part in _parts(formulation, certificate))
    if not certificate.sets:
        return on_the_grid(formulation, dispatch_bound(formulation.network, formulation.limits))
    return on_the_grid(formulation, proven_bound(formulation.problem, certificate))


def on_the_grid(formulation: Formulation, proved: float) -> float:
    """The same, from a bound on the polynomial problem.

    That problem leaves out the points above the cutoff, of which we know just that.
    """
    if proved > cost_ceiling(formulation.problem):
        proved = math.inf
    return min(max(proved, formulation.least_cost), formulation.recipe.cutoff)


def joined(parts: list[Certificate]) -> Certificate:
    """The proofs of a split grid's parts, end to end. Each numbers its own sets from 0."""
    return Certificate(
        [own for part in parts for own in part.sets],
        [own for part in parts for own in part.transfers],
        np.concatenate([part.spread for part in parts]),
        np.concatenate([part.spread_multipliers for part in parts]),
        np.concatenate([part.term_homes for part in parts]),
    )


def _parts(root: Formulation, whole: Certificate) -> Iterator[tuple[Formulation, Certificate]]:
    starts = [0, 0, 0, 0]
    for window, leaf in leaves(root.splits):
        spans = [slice(start, start + count) for start, count in zip(starts, leaf, strict=True)]
        sets, transfers, spread, homes = spans
        starts = [span.stop for span in spans]
        yield (
            root.within(window),
            Certificate(
                whole.sets[sets],
                whole.transfers[transfers],
                whole.spread[spread],
                whole.spread_multipliers[spread],
                whole.term_homes[homes],
            ),
        )
