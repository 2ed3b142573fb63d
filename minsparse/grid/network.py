"""A power grid in per unit, holding only what is in service."""

import hashlib
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from minsparse.grid.arrays import Costs, Polynomials
from minsparse.grid.rules import Measure, Rule, Term

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]


@dataclass(frozen=True)
class Buses:
    number: Ints  # as in the file; everything else refers to a bus by its position here
    load: Complexes
    shunt: Complexes  # admittance to ground
    vmin: Floats
    vmax: Floats
    references: Ints  # one bus per island
    start: Complexes  # the file's voltages, a hint for the local solver


@dataclass(frozen=True)
class Branches:
    row: Ints  # 1-based row of the file's branch matrix
    source: Ints
    target: Ints
    impedance: Complexes
    charging: Floats  # total susceptance, half at each end
    ratio: Floats
    shift: Floats  # radians
    rate: Floats  # inf without a limit
    angle_min: Floats  # radians, on the angle of v_source * conj(v_target); -inf without a limit
    angle_max: Floats
    extra_shunts: Complexes | None = None  # [source or target, branch], beside the charging

    @property
    def end_buses(self) -> Ints:
        """Each branch's source and then its target."""
        return np.column_stack([self.source, self.target]).ravel()

    @property
    def shunts(self) -> Complexes:
        """The admittance to ground at [source or target, branch], on the series side of the tap."""
        charging = np.tile(0.5j * self.charging, (2, 1))
        return charging if self.extra_shunts is None else charging + self.extra_shunts

    @property
    def arcs(self) -> tuple[Floats, Floats]:
        """The ends of the arc that each angle must lie on, up to whole turns; infinite if free.

        A missing limit lies opposite the phase shift, as many turns on as leaves an arc at all.
        """
        low, high, turn = self.angle_min, self.angle_max, 2 * np.pi
        above, below = self.shift + np.pi, self.shift - np.pi
        with np.errstate(invalid="ignore"):
            above = above + turn * np.ceil((low - above) / turn).clip(0)
            below = below - turn * np.ceil((below - high) / turn).clip(0)
        low, high = np.where(np.isinf(low), below, low), np.where(np.isinf(high), above, high)
        free = high - low >= turn - 1e-9
        return np.where(free, -np.inf, low), np.where(free, np.inf, high)


@dataclass(frozen=True)
class Cost:
    """A polynomial plus the maximum of some lines, in the file's money, of per-unit power."""

    coefficients: tuple[float, ...] = ()  # constant first, no trailing zero
    lines: tuple[tuple[float, float], ...] = ()  # (slope, intercept)

    def __call__(self, power: float) -> float:
        polynomial = sum(c * power**degree for degree, c in enumerate(self.coefficients))
        return polynomial + max((a * power + b for a, b in self.lines), default=0.0)


@dataclass(frozen=True)
class Generators:
    """The file's generators, then the two terminals of each DC line. Limits may be infinite."""

    row: Ints  # 1-based row of the file's gen matrix; 0 for a DC terminal
    bus: Ints
    pmin: Floats
    pmax: Floats
    qmin: Floats
    qmax: Floats
    active_cost: tuple[Cost, ...]
    reactive_cost: tuple[Cost, ...]


@dataclass(frozen=True)
class DcLine:
    """Ties two generators: (1 - loss_rate) * p[source] + p[target] + fixed_loss = 0."""

    source: int
    target: int
    fixed_loss: float
    loss_rate: float


class PowerFactor(NamedTuple):
    """A dispatchable load keeps its power on a line: active * q = reactive * p."""

    generator: int
    active: float
    reactive: float


class Capability(NamedTuple):
    """A sloped side of a generator's capability curve: active * p + reactive * q <= limit."""

    generator: int
    active: float
    reactive: float
    limit: float


class HeldAngle(NamedTuple):
    """A further reference bus, `angle` radians ahead of the `reference` of its island."""

    bus: int
    reference: int
    angle: float


@dataclass(frozen=True)
class Network:
    name: str
    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators
    dc_lines: tuple[DcLine, ...] = ()
    limits_current: bool = False  # a branch's rate limits the current at its ends, not the power
    power_factors: tuple[PowerFactor, ...] = ()
    capabilities: tuple[Capability, ...] = ()
    held_angles: tuple[HeldAngle, ...] = ()
    rules: tuple[Rule, ...] = ()  # a user's constraints
    objective: tuple[Term, ...] = ()  # is added to the generators' costs
    scale_rates: Floats | None = None  # if `rules` tie loads to one scale, each output at scale 1

    @property
    def bus_count(self) -> int:
        return len(self.buses.number)

    @cached_property
    def costs(self) -> Costs:
        """Of the generators' active powers, and then of their reactive powers."""
        costs = self.generators.active_cost + self.generators.reactive_cost
        return Costs.of([cost.coefficients for cost in costs], [cost.lines for cost in costs])

    @cached_property
    def all_rules(self) -> tuple[Rule, ...]:
        """The power factors and the capabilities, written as rules, and then the user's rules."""

        def line(k: int, active: float, reactive: float) -> tuple[Term, ...]:
            return Term(active, ((Measure.PG, k),)), Term(reactive, ((Measure.QG, k),))

        return (
            *(Rule("", line(k, -q / p, 1.0), True) for k, p, q in self.power_factors),
            *(Rule("", (*line(k, p, q), Term(-limit))) for k, p, q, limit in self.capabilities),
            *self.rules,
        )

    @cached_property
    def polynomials(self) -> Polynomials:
        """That of each of `all_rules`, and last that of the objective."""
        counts = self.bus_count, len(self.generators.bus), len(self.branches.source)
        return Polynomials.of([*(rule.terms for rule in self.all_rules), self.objective], *counts)

    def simplified(self) -> "Network":
        """Without thermal or angle limits."""
        free = np.full(len(self.branches.rate), np.inf)
        branches = replace(self.branches, rate=free, angle_min=-free, angle_max=free)
        return replace(self, branches=branches)

    def fingerprint(self) -> str:
        """A checksum of the numbers of the grid, however its file was saved.

        It leaves out `rules` and `objective`, which a certificate states in full.
        """
        buses, branches, made = self.buses, self.branches, self.generators
        arrays = [buses.load, buses.shunt, buses.vmin, buses.vmax, buses.references]
        arrays += [*astuple(branches)[1:-1], made.bus, made.pmin, made.pmax, made.qmin, made.qmax]
        for cost in made.active_cost + made.reactive_cost:
            arrays += [np.array(cost.coefficients), np.ravel(cost.lines)]
        arrays += [np.array(astuple(line)) for line in self.dc_lines]
        if branches.extra_shunts is not None:
            arrays.append(branches.extra_shunts.ravel())
        if self.limits_current:
            arrays.append(np.ones(1))
        if any(further := (self.power_factors, self.capabilities, self.held_angles)):
            arrays += [np.ravel(rows) for rows in further]
        digest = hashlib.sha256()
        for array in arrays:
            digest.update((np.append(array, len(array)) + 0j).astype("<c16").tobytes())
        return digest.hexdigest()


@dataclass(frozen=True)
class OperatingPoint:
    voltage: Complexes
    power: Complexes  # per generator
