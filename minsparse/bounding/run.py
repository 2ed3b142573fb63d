"""How to solve, and two clocks: one of time, and one of work that no machine's speed affects."""

import gc
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from minsparse.bounding.tuning import TUNING
from minsparse.solvers.outcome import Ending

QUIET_SECONDS = 2.0


@dataclass
class Run:
    """Plans are made by work if there is a work limit, which a time limit can then only cut."""

    solver: str = "native"
    threads: int = 1
    time_limit: float | None = None
    target_gap: float = 0.0
    checkpoint: Path | None = None
    progress: bool = False
    work_limit: float | None = None
    started_from_point: bool = False
    started: float = field(default_factory=time.monotonic)
    timings: dict[str, float] = field(default_factory=dict)
    work: dict[str, float] = field(default_factory=dict)  # by stage, in the work limit's units
    inherited: float = 0.0  # seconds behind the checkpoints used; they count, but not to the limit
    _said: float = 0.0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started + self.inherited

    @property
    def remaining(self) -> float:
        limit = math.inf if self.time_limit is None else self.time_limit
        return limit + self.timings.get("compile", 0.0) + self.inherited - self.elapsed

    @property
    def by_work(self) -> bool:
        return self.work_limit is not None

    @property
    def spent(self) -> float:
        """Of the budget: units of work, or else seconds."""
        return sum(self.work.values()) if self.by_work else self.elapsed

    def spent_on(self, stage: str) -> float:
        return (self.work if self.by_work else self.timings).get(stage, 0.0)

    @property
    def left(self) -> float:
        """Of the budget."""
        return self.remaining if self.work_limit is None else self.work_limit - self.spent

    @property
    def out_of_budget(self) -> Ending:
        """The ending if the next step does not fit."""
        return Ending.WORK_LIMIT if self.by_work else Ending.TIME_LIMIT

    @property
    def limit_reached(self) -> Ending | None:
        if self.remaining <= 0:
            return Ending.TIME_LIMIT
        return self.out_of_budget if self.left <= 0 else None

    def charge(self, stage: str, work: float) -> None:
        """`work` is in the unit of `Size.work`."""
        self.work[stage] = self.work.get(stage, 0.0) + work / TUNING.work_per_unit

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        # These stages make millions of objects and no cycles; collecting would only slow them.
        before, pause = self.elapsed, gc.isenabled() and stage in ("build", "solve", "check")
        counted = sum(self.timings.values())
        if pause:
            gc.disable()
        try:
            yield
        finally:
            if pause:
                gc.enable()
            nested = sum(self.timings.values()) - counted
            self.timings[stage] = self.timings.get(stage, 0.0) + self.elapsed - before - nested

    def say(self, message: str) -> None:
        self._said = self.elapsed
        if self.progress:
            print(f"{self.elapsed:7.1f} s  {message}", file=sys.stderr, flush=True)

    def say_at_times(self, message: str) -> None:
        if self.elapsed > self._said + QUIET_SECONDS:
            self.say(message)
