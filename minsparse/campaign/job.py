"""One solve of a campaign."""

import os
import re
from dataclasses import dataclass, fields
from pathlib import PurePath
from typing import Any

from minsparse.campaign.scenarios import Scenario
from minsparse.cases import Case
from minsparse.cases.variation import FLOW_LIMITS
from minsparse.errors import InputError, require_amount, require_count
from minsparse.model.settings import TARGET_GAP, Cap, Model

MEMORY_LIMIT_MB = 16_384
SOLVE_OPTIONS = (
    *("sparsity", "order", "symmetry", "max_set_size", "grouping", "simplified"),
    *("solver", "time_limit", "work_limit", "target_gap", "threads"),
)


@dataclass(frozen=True)
class Job:
    """The arguments of `minsparse.solve`, a limit on resident memory, and other loads."""

    case: str | Case
    sparsity: str = "auto"
    order: int = 2
    symmetry: str | None = None
    time_limit: float | None = None
    memory_limit_mb: float = MEMORY_LIMIT_MB
    threads: int | None = None
    max_set_size: Cap = "default"
    grouping: str = "far"
    simplified: bool = False
    solver: str = "native"
    target_gap: float = TARGET_GAP
    flow_limit: str | None = None
    load_scale: float = 1.0
    scenario: Scenario | None = None
    label: str = ""  # in place of the case's name, where two cases have the same
    work_limit: float | None = None
    objective: str | None = None

    def __post_init__(self) -> None:
        self.model(implies_simplified=False)
        for name in ("memory_limit_mb", "target_gap", "load_scale"):
            require_amount(name, getattr(self, name))
        for name in ("time_limit", "work_limit"):
            if getattr(self, name) is not None:
                require_amount(name, getattr(self, name))
        if self.threads is not None:
            require_count("threads", self.threads, 1)
        if self.flow_limit not in (None, *FLOW_LIMITS):
            raise InputError(f"flow_limit must be 'power' or 'current', not {self.flow_limit!r}")
        if self.objective not in (None, "cost", "losses"):
            raise InputError(
                "a batch's objective must be 'cost' or 'losses'; "
                "for any other, pass load_case(case).varied(objective=...)"
            )

    @property
    def name(self) -> str:
        return self.label or case_name(self.case)

    @property
    def key(self) -> str:
        """The stem of the record's file, such as case14_ieee__api.auto.2."""
        parts = [
            self.name,
            self.scenario and self.scenario.name,
            self.load_scale != 1 and f"x{self.load_scale:.12g}",
            *(self.sparsity, str(self.order), self.symmetry),
            self.max_set_size != "default" and f"cap_{self.max_set_size}".lower(),
            self.grouping != "far" and self.grouping,
            self.simplified and "simplified",
            self.flow_limit,
            self.objective,
            self.solver != "native" and self.solver,
        ]
        # A file's name may have 255 bytes.
        words = (re.sub(r"[^\w-]", "_", part).encode()[:64] for part in parts if part)
        return ".".join(word.decode(errors="ignore") for word in words)

    def model(self, implies_simplified: bool) -> Model:
        own = (self.order, self.sparsity, self.max_set_size, self.simplified, self.symmetry)
        return Model.checked(implies_simplified, *own, grouping=self.grouping)

    def chosen(self, *names: str) -> dict[str, Any]:
        """Those of these fields that are not at their defaults, as plain Python values."""
        values = {name: getattr(self, name) for name in names}
        return {
            name: value.item() if hasattr(value, "item") else value
            for name, value in values.items()
            if value != DEFAULTS[name]
        }


DEFAULTS = {field.name: field.default for field in fields(Job)}


def case_name(case: str | Case) -> str:
    if isinstance(case, Case):
        return case.name
    is_name = re.fullmatch(r"\w+@v[\d.]+", case) and not os.path.isfile(case)
    return case if is_name else PurePath(case).stem or case
