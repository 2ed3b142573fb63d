"""How to solve, and the clock."""

import gc
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

QUIET_SECONDS = 2.0


@dataclass
class Run:
    solver: str = "native"
    threads: int = 1
    time_limit: float | None = None
    target_gap: float = 0.0
    checkpoint: Path | None = None
    progress: bool = False
    started_from_point: bool = False
    started: float = field(default_factory=time.monotonic)
    timings: dict[str, float] = field(default_factory=dict)
    inherited: float = 0.0  # seconds behind the checkpoints used; they count, but not to the limit
    _said: float = 0.0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started + self.inherited

    @property
    def remaining(self) -> float:
        limit = math.inf if self.time_limit is None else self.time_limit
        return limit + self.timings.get("compile", 0.0) + self.inherited - self.elapsed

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
