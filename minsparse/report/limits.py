"""Every operating limit of a grid in one list, with the user's names and units."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from minsparse.cases import Case
from minsparse.grid.network import Floats, Ints, Network, OperatingPoint
from minsparse.grid.power_flow import branch_angles, branch_loads

# Each is a block of the list: the kind, the column of the case file, and +1 for an upper limit.
_BLOCKS = (
    ("vmin", "VMIN", -1),
    ("vmax", "VMAX", 1),
    ("pmin", "PMIN", -1),
    ("pmax", "PMAX", 1),
    ("qmin", "QMIN", -1),
    ("qmax", "QMAX", 1),
    ("rate", "RATE_A", 1),
    ("angle", "ANGMIN", -1),
    ("angle", "ANGMAX", 1),
)
_UNITS = {"v": "p.u.", "p": "MW", "q": "MVAr", "r": "MVA", "a": "degrees"}


@dataclass(frozen=True)
class Limits:
    """Arrays have an entry for each limit, in per unit or radians. A missing one is infinite."""

    network: Network

    @cached_property
    def bound(self) -> Floats:
        buses, made, branches = self.network.buses, self.network.generators, self.network.branches
        ranges = [buses.vmin, buses.vmax, made.pmin, made.pmax, made.qmin, made.qmax]
        return np.concatenate([*ranges, branches.rate, *branches.arcs])

    @cached_property
    def kind(self) -> np.ndarray:
        return np.repeat([kind for kind, _, _ in _BLOCKS], self._sizes)

    @cached_property
    def sign(self) -> Ints:
        return np.repeat([sign for _, _, sign in _BLOCKS], self._sizes)

    @cached_property
    def position(self) -> Ints:
        """Of its bus, generator or branch."""
        return np.concatenate([np.arange(size) for size in self._sizes])

    def spread(
        self, voltage: Floats, active: Floats, reactive: Floats, rate: Floats, angle: Floats
    ) -> Floats:
        """From a value for each limited quantity to one for each limit."""
        sides = [voltage, voltage, active, active, reactive, reactive, rate, angle, angle]
        return np.concatenate(sides)

    def net(self, multipliers: Floats) -> Floats:
        """Less that of the range's other end, since equal limits can push against each other."""
        blocks = np.split(multipliers, np.cumsum(self._sizes)[:-1])
        vmin, vmax, pmin, pmax, qmin, qmax, rate, low, high = blocks
        upward = self.spread(vmax - vmin, pmax - pmin, qmax - qmin, rate, high - low)
        return np.asarray((self.sign * upward).clip(0))

    def values(self, point: OperatingPoint) -> Floats:
        voltage, power = point.voltage, point.power
        loads, angles = branch_loads(self.network, voltage), branch_angles(self.network, voltage)
        return self.spread(np.abs(voltage), power.real, power.imag, loads, angles)

    def excess(self, point: OperatingPoint) -> Floats:
        return self.sign * (self.values(point) - self.bound)

    def widened(self, by: Floats) -> Network:
        """The grid with each limit moved outwards, perhaps infinitely far."""
        network, moved = self.network, self.bound + self.sign * by
        vmin, vmax, pmin, pmax, qmin, qmax, rate, low, high = np.split(
            moved, np.cumsum(self._sizes)[:-1]
        )
        return replace(
            network,
            buses=replace(network.buses, vmin=vmin.clip(0), vmax=vmax),
            generators=replace(network.generators, pmin=pmin, pmax=pmax, qmin=qmin, qmax=qmax),
            branches=replace(network.branches, rate=rate, angle_min=low, angle_max=high),
        )

    def scale(self, limit: int) -> float:
        """The user's units in one of ours."""
        return {"v": 1.0, "a": 180 / math.pi}.get(self.kind[limit][0], self.network.base_mva)

    def as_written(self, limit: int, value: float) -> float:
        """A value in the user's units, with the sign that the file would give it."""
        return float(f"{-value if self._is_reversed(limit) else value:.12g}") + 0.0

    def described(self, limit: int, case: Case) -> dict[str, Any]:
        network, at = self.network, self.position[limit]
        kind, column, _ = _BLOCKS[np.searchsorted(np.cumsum(self._sizes), limit, side="right")]
        numbers = network.buses.number
        if kind in ("vmin", "vmax"):
            element = bus = numbers[at]
            name = case.label("bus", int(element))
        elif kind in ("rate", "angle"):
            element = int(network.branches.row[at])
            bus, far = numbers[network.branches.source[at]], numbers[network.branches.target[at]]
            name = f"{case.label('branch', element)} (bus {bus} to {far})"
        else:
            element, bus = int(network.generators.row[at]), numbers[network.generators.bus[at]]
            owner = case.label("gen", element) if element else self._dc_line(at, case)
            name = f"{owner} (at bus {bus})"
            if self._is_reversed(limit):
                kind = {"pmin": "pmax", "pmax": "pmin"}[kind]
                column = kind.upper()
        at_nominal = " at 1 p.u." if kind == "rate" and network.limits_current else ""
        return {
            "kind": kind,
            "element": int(element),
            "bus": int(bus),
            "name": f"{column} of {name}",
            "limit": self.as_written(limit, self.bound[limit] * self.scale(limit)),
            "unit": _UNITS[kind[0]] + at_nominal,
        }

    def _is_reversed(self, limit: int) -> bool:
        """A file limits what a DC line takes at its sending end, and we what it gives there."""
        senders = [line.source for line in self.network.dc_lines]
        return self.kind[limit] in ("pmin", "pmax") and self.position[limit] in senders

    def _dc_line(self, terminal: int, case: Case) -> str:
        lines = zip(case.dc_rows.tolist(), self.network.dc_lines, strict=True)
        row = next(row for row, line in lines if terminal in (line.source, line.target))
        return case.label("dcline", row)

    @cached_property
    def _sizes(self) -> list[int]:
        made, branches = self.network.generators, self.network.branches
        return [self.network.bus_count] * 2 + [len(made.bus)] * 4 + [len(branches.row)] * 3
