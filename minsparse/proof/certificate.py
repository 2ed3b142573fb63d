"""A certificate: the multipliers of one polynomial identity for each variable set."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.frame import Frames, triangle_length
from minsparse.algebra.lists import Lists, starts_of
from minsparse.errors import InputError


def _array(dtype: type = np.int64) -> Any:
    return field(default_factory=lambda: np.zeros(0, dtype))


@dataclass(frozen=True, eq=False)
class Certificate:
    """Flat arrays, each joined over all sets or transfers, as docs/certificate.md lists them.

    An inequality g enters a set's identity as |q|^2 * g, an equality h as q * h, and a disc with
    a constant q. A transfer is a polynomial in shared variables, taken from one set's identity and
    given to another's. A spread equality is shared out among the sets, as the cost is.
    """

    orders: Array = _array()  # of the sets, then of the transfers
    variable_counts: Array = _array()
    variables: Array = _array()
    coordinates: Array = _array(complex)
    gram_counts: Array = _array()
    gram_sizes: Array = _array()
    grams: Array = _array(complex)
    multiplier_counts: Array = _array()
    constraints: Array = _array()
    multiplier_lengths: Array = _array()
    multiplier_monomials: Array = _array()
    multiplier_coefficients: Array = _array(complex)
    givers: Array = _array()
    takers: Array = _array()
    transfer_lengths: Array = _array()
    transfer_monomials: Array = _array()
    transfer_coefficients: Array = _array(complex)
    spread: Array = _array()
    spread_multipliers: Array = _array(float)
    share_counts: Array = _array()
    share_polynomials: Array = _array()
    share_pieces: Array = _array()

    @property
    def set_count(self) -> int:
        return len(self.gram_counts)

    @cached_property
    def frames(self) -> Frames:
        variables = Lists(starts_of(self.variable_counts), self.variables)
        return Frames(self.orders, variables, self.coordinates)

    @property
    def gram_lengths(self) -> Array:
        return np.asarray(self.gram_sizes * (self.gram_sizes + 1) // 2)

    def require_consistent(self) -> None:
        """The structure that the checker's compiled kernels take for granted."""

        def total(counts: Array) -> float:
            return float(counts.sum(dtype=float))  # exact for any true length, and cannot wrap

        for name, array in vars(self).items():
            if isinstance(array, np.ndarray) and array.dtype == np.int64:
                _require(array.min(initial=0) >= 0, f"{name} has a negative number")
        sets, transfers = self.set_count, len(self.givers)
        lengths = {
            "orders variable_counts": sets + transfers,
            "variables": total(self.variable_counts),
            "coordinates": total(triangle_length(self.variable_counts)),
            "gram_sizes": total(self.gram_counts),
            "grams": total(self.gram_lengths),
            "multiplier_counts share_counts": sets,
            "constraints multiplier_lengths": total(self.multiplier_counts),
            "multiplier_monomials multiplier_coefficients": total(self.multiplier_lengths),
            "takers transfer_lengths": transfers,
            "transfer_monomials transfer_coefficients": total(self.transfer_lengths),
            "spread_multipliers": len(self.spread),
            "share_polynomials share_pieces": total(self.share_counts),
        }
        for names, length in lengths.items():
            for name in names.split():
                found = len(getattr(self, name))
                _require(found == length, f"{name} has {found} entries, not {length:.0f}")
        for name in ("givers", "takers"):
            _require(getattr(self, name).max(initial=-1) < sets, f"{name} has an unknown set")
        _require(self.orders.min(initial=1) >= 1, "it has an order below 1")
        _require(self.variable_counts.min(initial=1) >= 1, "it has a set without variables")
        _require(np.isrealobj(self.spread_multipliers), "a spread multiplier is complex")


def _require(holds: bool | np.bool_, fault: str) -> None:
    if not holds:
        raise InputError(f"the certificate is malformed: {fault}")
