"""The options of a solve, checked and with their defaults filled in."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from minsparse.errors import InputError, require_count
from minsparse.grid.network import Network
from minsparse.model.formulation import REVISION, Formulation, Recipe
from minsparse.model.splitting import SMALLEST_CAP
from minsparse.model.windows import Tree, read_tree

SPARSITIES = ("auto", "hybrid", "minimal", "clique", "dense")
SYMMETRIES = ("sign", "phase")
GROUPINGS = ("far", "file")
DEFAULT_CAP = 12
HIGHEST_ORDER = 500  # far past any memory; beyond it, even the size takes long to work out
TARGET_GAP = 0.001  # percent

Cap = int | Literal["default"] | None


@dataclass(frozen=True)
class Model:
    """Which relaxation to build."""

    order: int
    sparsity: str
    max_set_size: int | None
    simplified: bool
    symmetry: str
    grouping: str = "far"

    @staticmethod
    def checked(
        implies_simplified: bool,
        order: int = 2,
        sparsity: str = "auto",
        max_set_size: Cap = "default",
        simplified: bool = False,
        symmetry: str | None = None,
        grouping: str = "far",
    ) -> "Model":
        require_count("order", order, 1)
        if order > HIGHEST_ORDER:
            raise InputError(f"order must be at most {HIGHEST_ORDER}, not {order}")
        _require_choice("sparsity", sparsity, SPARSITIES)
        ours = sparsity in ("auto", "hybrid")
        symmetry = symmetry or ("phase" if ours else "sign")
        _require_choice("symmetry", symmetry, SYMMETRIES)
        _require_choice("grouping", grouping, GROUPINGS)
        if max_set_size == "default":
            max_set_size = None if implies_simplified else DEFAULT_CAP
        elif max_set_size is not None:
            require_count("max_set_size", max_set_size, SMALLEST_CAP)
        cap = None if max_set_size is None or sparsity in ("clique", "dense") else int(max_set_size)
        simplified = bool(simplified or implies_simplified)
        return Model(int(order), sparsity, cap, simplified, symmetry, grouping)

    def time_limit(self, asked: float | None, bus_count: int) -> float | None:
        """Only `auto` has no natural end, and so a default."""
        return 60 + bus_count / 4 if asked is None and self.sparsity == "auto" else asked

    def formulate(
        self, network: Network, derivation: Mapping[str, Any] | None = None
    ) -> Formulation:
        """`derivation` is a formulation's, as a certificate stores it."""
        revision, cutoff, splits = _checked(
            {"revision": REVISION} if derivation is None else derivation
        )
        tuned = self.sparsity == "auto"
        # Past degree 8, a substituted cost's coefficients could round by more than we allow.
        substituted = min(2 * self.order, 8) if self.simplified and not tuned else 0
        phase = self.symmetry == "phase"
        recipe = Recipe(
            phase, self.max_set_size, substituted, tuned, self.grouping, revision, cutoff
        )
        return Formulation(network.simplified() if self.simplified else network, recipe).split(
            splits
        )


def _checked(derivation: Mapping[str, Any]) -> tuple[int, float, Tree]:
    if not isinstance(derivation, Mapping) or derivation.keys() - {"revision", "cutoff", "splits"}:
        raise InputError(f"the polynomials cannot be derived from {derivation!r}")
    revision, cutoff = derivation.get("revision"), derivation.get("cutoff", math.inf)
    if type(revision) is not int or not 1 <= revision <= REVISION:
        raise InputError(f"this release has no revision {revision!r} of the polynomials")
    if type(cutoff) is not float or not cutoff > -math.inf:
        raise InputError(f"the cutoff on the cost cannot be {cutoff!r}")
    return revision, cutoff, read_tree(derivation.get("splits", []))


def _require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
