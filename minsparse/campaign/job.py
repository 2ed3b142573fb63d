"""One solve of a campaign."""

import re
from dataclasses import dataclass
from pathlib import PurePath

from minsparse.errors import require_amount, require_count
from minsparse.model.settings import Model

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
