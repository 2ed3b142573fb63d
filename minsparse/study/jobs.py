"""The solves that the study is made of."""

import csv
import re
from dataclasses import dataclass
from pathlib import PurePath

from minsparse.errors import require_amount, require_count
from minsparse.resources import resource_path
from minsparse.settings import Model

MEMORY_LIMIT_MB = 16_384


@dataclass(frozen=True)
class Job:
    """One solve. The fields are those of `minsparse.solve`, and a limit on resident memory."""

    case: str
    sparsity: str
    order: int = 2
    symmetry: str | None = None
    time_limit: float | None = None
    memory_limit_mb: float = MEMORY_LIMIT_MB
    threads: int | None = None

    def __post_init__(self) -> None:
        self.model(implies_simplified=False)
        require_amount("memory_limit_mb", self.memory_limit_mb)
        if self.time_limit is not None:
            require_amount("time_limit", self.time_limit)
        if self.threads is not None:
            require_count("threads", self.threads, 1)

    @property
    def key(self) -> str:
        """The stem of the record's file, such as case14_ieee__api.auto.2."""
        name = re.sub(r"[^\w-]", "_", PurePath(self.case).stem)
        return ".".join(filter(None, (name, self.sparsity, str(self.order), self.symmetry)))

    def model(self, implies_simplified: bool) -> Model:
        return Model.checked(implies_simplified, self.order, self.sparsity, symmetry=self.symmetry)


def case57_jobs() -> list[Job]:
    """Tables I and II. The order-2 cliques fit in memory only with phase symmetry."""
    return [
        Job(f"case57_{row['instance']}", sparsity, order, symmetry)
        for sparsity, order, symmetry in (
            ("minimal", 1, None),
            ("clique", 1, None),
            ("minimal", 2, None),
            ("clique", 2, "phase"),
        )
        for row in _reference("case57_costs.csv")
    ]


def pglib_jobs() -> list[Job]:
    """Table III, by our best method and by the paper's, smallest grid first."""
    cases = sorted(pglib_checksums(), key=named_buses)
    return [Job(case, sparsity) for case in cases for sparsity in ("auto", "minimal")]


def pglib_checksums() -> dict[str, str]:
    """The SHA-256 of each v21.07 file, by case name."""
    return {
        row["file"].removeprefix("pglib_opf_").removesuffix(".m"): row["sha256"]
        for row in _reference("pglib_v21.07.csv")
    }


def named_buses(case: str) -> int:
    """The number in a name such as case118_ieee__api."""
    return int(case.removeprefix("case").partition("_")[0])


def _reference(name: str) -> list[dict[str, str]]:
    with (resource_path("data") / "reference" / name).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))
