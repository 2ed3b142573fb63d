"""What a certificate proves about a grid."""

import math

import numpy as np

from minsparse.model.dispatch import dispatch_bound
from minsparse.model.formulation import Formulation
from minsparse.proof.certificate import Certificate
from minsparse.proof.check import cost_ceiling, proven_bound

_NONE = np.zeros(0, np.int64)
# With no set, a certificate proves the cost of a dispatch that ignores the network.
EMPTY_CERTIFICATE = Certificate([], [], _NONE, np.zeros(0), _NONE)


def grid_bound(formulation: Formulation, certificate: Certificate) -> float:
    """A number that no feasible point's cost is below; inf if there is no such point."""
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
