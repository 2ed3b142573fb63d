"""What every solver is given, and what it gives back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from minsparse.relaxation.sdp import Solution

# Blocks need only be semidefinite after adding this times the identity. The moment side often
# has no interior otherwise. To the SOS side it is a penalty on traces, which costs no validity.
SHIFT = 1e-8


class Ending(StrEnum):
    SOLVED = "solved"
    ENOUGH = "reached the target"
    TIME_LIMIT = "time limit"
    WORK_LIMIT = "work limit"
    INTERRUPTED = "interrupted"
    OUT_OF_MEMORY = "out of memory"
    MISJUDGED = "given up for a relaxation of another size"
    BREAKDOWN = "numerical breakdown"


@dataclass(frozen=True)
class Controls:
    """Values are in the SDP's unit of cost."""

    shift: float = SHIFT
    threads: int = 1
    deadline: float = math.inf  # on time.monotonic()
    most_iterations: float = math.inf  # that a work limit allows the native solver
    enough: float = math.inf  # stop once the SOS value reaches this,
    proves_enough: Callable[[Solution], bool] = lambda solution: True  # and this agrees
    loss: Callable[[Solution], float] | None = None  # what the check takes off a value, if cheap
    pace: Callable[[float], bool] | None = None  # whether to go on, at these seconds an iteration
    depth: float | None = None  # if known, how far below that of the parts' start the value may be
    cautious: bool = False  # start far inside the cone, not at the parts' own start
    tolerance: Callable[[float], float] = lambda value: 1e-7 * (1 + abs(value))  # on the gap
    report: Callable[[int, float], None] = lambda iteration, value: None
    checkpoint: Path | None = None


@dataclass(frozen=True)
class Outcome:
    candidates: list[Solution]  # by falling value; none is a bound before it is checked
    ending: Ending
    iterations: int
    inherited_seconds: float = 0.0  # of those among them that a checkpoint held
