"""The moment form and the SOS form as cvxpy problems. Each is the other's dual.

Both keep every Gram matrix above `margin` * I, so that the checker can absorb a residual. To the
moment side that is a reward on traces, the mirror image of the shift.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from minsparse.algebra.balls import Array
from minsparse.solvers.flat import Affine, FlatSdp


class Form(NamedTuple):
    problem: cp.Problem
    read: Callable[[], tuple[Array, Array, Array]]  # free moments, Gram matrices, link prices


def moment_form(flat: FlatSdp, margin: float) -> Form:
    z, least = cp.Variable(len(flat.cost)), margin * flat.identity

    def at_z(affine: Affine) -> Any:
        return affine.constant + affine.matrix @ z

    links = [at_z(flat.links) == 0] if len(flat.links.constant) else []
    blocks = [at_z(flat.blocks[: flat.scalar_count]) >= 0] if flat.scalar_count else []
    for rows, size in zip(flat.matrix_rows(), flat.sizes, strict=True):
        blocks.append(at_z(flat.blocks[rows]).reshape((size, size), order="F") >> 0)
    cost = flat.cost - flat.blocks.matrix.T @ least
    constant = flat.cost_offset - flat.blocks.constant @ least

    def read() -> tuple[Array, Array, Array]:
        grams = least + _joined([block.dual_value for block in blocks])
        return _joined([z.value]), grams, -_joined([link.dual_value for link in links])

    return Form(cp.Problem(cp.Minimize(constant + cost @ z), links + blocks), read)


def sos_form(flat: FlatSdp, margin: float) -> Form:
    blocks = [cp.Variable(flat.scalar_count, nonneg=True)] if flat.scalar_count else []
    blocks += [cp.Variable((size, size), PSD=True) for size in flat.sizes]
    grams = margin * flat.identity + cp.hstack([block.flatten(order="F") for block in blocks])
    value, matched = flat.cost_offset - flat.blocks.constant @ grams, flat.blocks.matrix.T @ grams
    prices = [cp.Variable(len(flat.links.constant))] if len(flat.links.constant) else []
    for price in prices:
        value, matched = value - flat.links.constant @ price, matched + flat.links.matrix.T @ price
    identity = matched == flat.cost

    def read() -> tuple[Array, Array, Array]:
        found = _joined([price.value for price in prices])
        return _joined([identity.dual_value]), _joined([grams.value]), found

    return Form(cp.Problem(cp.Maximize(value), [identity]), read)


def _joined(values: list[Any]) -> Array:
    return np.concatenate([np.empty(0), *map(np.ravel, values)])


FORMS = {"moment": moment_form, "sos": sos_form}
