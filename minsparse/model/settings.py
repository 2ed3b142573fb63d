"""The options of a solve, checked and with their defaults filled in."""

from dataclasses import dataclass
from typing import Literal

from minsparse.errors import InputError, require_count

SPARSITIES = ("auto", "hybrid", "minimal", "clique", "dense")
SYMMETRIES = ("sign", "phase")
GROUPINGS = ("far", "file")
DEFAULT_CAP, SMALLEST_CAP = 12, 6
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


def _require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
