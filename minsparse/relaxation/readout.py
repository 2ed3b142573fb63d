"""Moments of the problem's own variables, from those of sets."""

from collections.abc import Iterator

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.frame import Batch
from minsparse.relaxation.assembly import Relaxation
from minsparse.relaxation.sdp import Solution


def low_moments(relaxation: Relaxation, solution: Solution) -> Iterator[tuple[Batch, Array]]:
    """For each set of each batch, L(z z^H) for z = (1, its variables in the order of its frame)."""
    for own in relaxation.batches:
        batch, moments = own.batch, own.moments
        values = np.array([solution.moments[k] for k in batch.sets.tolist()])
        constant = np.broadcast_to(np.eye(1, batch.matrices.shape[2]), batch.matrices[:, :1].shape)
        change = np.linalg.inv(np.concatenate([constant, batch.matrices], axis=1))
        in_coordinates = moments.of_monomials(values, moments.second_degree)
        yield batch, change @ in_coordinates @ change.conj().swapaxes(1, 2)
