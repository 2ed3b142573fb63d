"""What a local solve gives back."""

from dataclasses import dataclass

from minsparse.grid.network import Complexes, Floats, OperatingPoint


@dataclass(frozen=True)
class Multipliers:
    """The money saved by widening each limit, per per-unit or radian.

    Positive where the upper limit binds, negative where the lower does, and otherwise exactly 0.
    """

    voltage: Floats  # by bus
    power: Complexes  # by generator: active plus j times reactive
    rate: Floats  # [source or target, branch]
    angle: Floats  # by branch
    held: Floats  # by held angle
    rules: Floats  # by each of the network's `all_rules`, per unit of its polynomial


@dataclass(frozen=True)
class LocalSolution:
    """A feasible point. Prices and multipliers are known if a solver converged at its cost."""

    point: OperatingPoint
    cost: float
    violation: float
    prices: Complexes | None = None  # by bus, money per per-unit load: active plus j times reactive
    multipliers: Multipliers | None = None
