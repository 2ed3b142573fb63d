"""What a certificate proves about a grid."""

import math

import numpy as np

from minsparse.model.formulation import Formulation
from minsparse.proof.certificate import Certificate
from minsparse.proof.check import cost_ceiling, proven_bound

_NONE = np.zeros(0, np.int64)
# With no set, a certificate proves only that each generator costs at least its least.
EMPTY_CERTIFICATE = Certificate([], [], _NONE, np.zeros(0), _NONE)


def grid_bound(formulation: Formulation, certificate: Certificate) -> float:
    """A number that no feasible point's cost is below; inf if there is no such point."""
    proved = proven_bound(formulation.problem, certificate) if certificate.sets else -math.inf
    return on_the_grid(formulation, proved)


def on_the_grid(formulation: Formulation, proved: float) -> float:
    """The same, from a bound on the polynomial problem.

    That problem leaves out the points above the cutoff, of which we know just that.
    """
    if proved > cost_ceiling(formulation.problem):
        proved = math.inf
    return min(max(proved, formulation.least_cost), formulation.recipe.cutoff)
