"""First and second moments of the problem's own variables, from those of a set."""

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.relaxation.set_relaxation import SetRelaxation


def low_moments(local: SetRelaxation, moments: Array) -> Array:
    """L(z z^H) for z = (1, the set's variables in the order of its frame)."""
    frame, layout = local.frame, local.moments
    count = len(frame.variables) + 1
    in_coordinates = layout.of_monomials(moments)[layout.second_degree]
    change = np.linalg.inv(np.concatenate([np.eye(1, count), frame.matrix]))
    return np.asarray(change @ in_coordinates @ change.conj().T)
