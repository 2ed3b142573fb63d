"""MATPOWER's meaning of a case's matrices, as a network in per unit."""

from dataclasses import fields as dataclass_fields
from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np

from minsparse.cases.columns import Branch, Bus, BusType, Dc, Gen, GenCost
from minsparse.cases.costs import read_costs
from minsparse.cases.curves import capabilities, power_factors
from minsparse.cases.fields import BRANCH_SHUNTS, LARGEST_NUMBER, Fields, Mask, Table
from minsparse.cases.islands import choose_references
from minsparse.cases.notes import listed, listed_rows
from minsparse.cases.support import check_fields
from minsparse.grid.network import (
    Branches,
    Buses,
    Complexes,
    Cost,
    DcLine,
    Floats,
    Generators,
    HeldAngle,
    Ints,
    Network,
)

UNLIMITED_RATE = 1e10
FULL_TURN = 360.0
SMALLEST_DIVISOR = 1e-30


def to_network(fields: Fields, name: str) -> tuple[Network, tuple[str, ...]]:
    """The network, and notes on what was left out or chosen."""
    with np.errstate(all="ignore"):
        conversion = _Conversion(fields)
        return conversion.network(name), tuple(conversion.notes)


def with_loads(fields: Fields, network: Network) -> tuple[Network, tuple[str, ...]]:
    """The same, if `fields` differ only in their loads from those that `network` came from."""
    with np.errstate(all="ignore"):
        conversion = _Conversion(fields)
        buses, _ = conversion.buses(network.branches, network.generators)
        return replace(network, buses=buses), tuple(conversion.notes)


def has_angle_limits(fields: Fields) -> bool:
    """Version 1 has results in the columns where version 2 has angle limits."""
    return _version(fields) == "2" and _width(fields, "branch") > Branch.ANGMAX


def _version(fields: Fields) -> str:
    # MATPOWER goes by gen alone, and so drops the limits of a 13-column branch matrix.
    short = _width(fields, "gen") <= Gen.APF and _width(fields, "branch") != Branch.ANGMAX + 1
    return fields.stated_version or ("1" if short else "2")


def _width(fields: Fields, name: str) -> int:
    return fields.table(name, 1, optional=True).width


class _Conversion:
    def __init__(self, fields: Fields) -> None:
        self.fields = fields
        self.notes = check_fields(fields)
        self.base = _base_mva(fields)
        every_bus = fields.table("bus", Bus.VMIN + 1)
        self.numbers = _bus_numbers(every_bus)
        kind = every_bus.finite(Bus.BUS_TYPE)
        every_bus.refuse(~np.isin(kind, list(BusType)), "BUS_TYPE is {}, not 1, 2, 3 or 4", kind)
        live = kind != BusType.NONE
        if not live.any():
            raise fields.refusal("bus", "every bus is of type 4 (isolated)")
        reason = "out of service or unsupplied" if fields.elements else "isolated (type 4)"
        self.notes += listed(f"Left out as {reason}", "bus", self.numbers[~live])
        self.positions = np.where(live, np.cumsum(live) - 1, -1)
        self.bus = every_bus.select(live)

    def network(self, name: str) -> Network:
        branches = self._branches()
        generators = self._generators()
        gen = self.fields.table("gen", Gen.PMIN + 1).select(generators.row - 1)
        loads, notes = power_factors(gen, self.base, self.fields.dispatchable_loads)
        self.notes += notes
        dc = self.fields.table("dcline", Dc.LOSS1 + 1, optional=True)
        live = self._in_service(dc, dc.finite(Dc.BR_STATUS) > 0, Dc.F_BUS, Dc.T_BUS)
        dc_lines = _dc_lines(dc.select(live), len(generators.row), self.base)
        if dc_lines:
            generators = _joined(generators, *self._terminals(dc, live))
            self.notes += listed_rows("Modelled with losses", dc, live)
        buses, held = self.buses(branches, generators)
        return Network(
            *(name, self.base, buses, branches, generators, dc_lines),
            limits_current=self.fields.flow_limit == "current",
            power_factors=loads,
            capabilities=capabilities(gen, self.base),
            held_angles=held,
        )

    def _bus_positions(self, table: Table, column: IntEnum) -> Ints:
        """Positions among the buses in service; -1 for an isolated bus."""
        wanted = table.finite(column)
        order = np.argsort(self.numbers)
        found = order[np.searchsorted(self.numbers, wanted, sorter=order) % len(order)]
        table.refuse(self.numbers[found] != wanted, f"unknown bus {{}} in {column.name}", wanted)
        return self.positions[found]

    def _in_service(self, table: Table, switched_on: Mask, *ends: IntEnum) -> Mask:
        attached = np.all([self._bus_positions(table, end) >= 0 for end in ends], axis=0)
        self.notes += listed_rows("Left out as out of service", table, ~switched_on)
        self.notes += listed_rows("Left out with its bus", table, switched_on & ~attached)
        return switched_on & attached

    def buses(
        self, branches: Branches, generators: Generators
    ) -> tuple[Buses, tuple[HeldAngle, ...]]:
        bus = self.bus
        number = self.numbers[self.positions >= 0]
        vmin, _ = bus.interval(Bus.VMIN, Bus.VMAX)
        vmax = bus.finite(Bus.VMAX)
        bus.refuse(vmin < 0, "VMIN is {}, but a magnitude cannot be negative", vmin)
        bus.refuse(vmax < SMALLEST_DIVISOR, "VMAX is {}, but must be positive", vmax)
        load = bus.finite(Bus.PD) / self.base + 1j * (bus.finite(Bus.QD) / self.base)
        shunt = bus.finite(Bus.GS) / self.base + 1j * (bus.finite(Bus.BS) / self.base)
        marked = bus.finite(Bus.BUS_TYPE) == BusType.REF
        leading, notes = choose_references(number, marked, load != 0, branches, generators)
        references = np.flatnonzero(leading == np.arange(len(leading)))
        self.notes += notes
        written = bus.values[:, Bus.VM] * np.exp(1j * np.radians(bus.values[:, Bus.VA]))
        start = np.where(np.isfinite(written), written, 1.0)
        held = self._held(marked, leading)
        return Buses(number, load, shunt, vmin, vmax, references, start), held

    def _held(self, marked: Mask, leading: Ints) -> tuple[HeldAngle, ...]:
        further = np.flatnonzero(marked & (leading != np.arange(len(leading))))
        if not len(further):
            return ()
        angle, first = (self.bus.select(own).finite(Bus.VA) for own in (further, leading[further]))
        columns = further, leading[further], np.radians(angle - first)
        return tuple(map(HeldAngle, *(own.tolist() for own in columns)))

    def _branches(self) -> Branches:
        if "branch" not in self.fields.by_name:
            raise self.fields.refusal("branch", "branch is missing")
        branch = self.fields.table("branch", Branch.BR_STATUS + 1, optional=True)
        status = branch.finite(Branch.BR_STATUS)
        branch.refuse(~np.isin(status, (0, 1)), "BR_STATUS is {}, not 0 or 1", status)
        branch = branch.select(self._in_service(branch, status == 1, Branch.F_BUS, Branch.T_BUS))
        source = self._bus_positions(branch, Branch.F_BUS)
        target = self._bus_positions(branch, Branch.T_BUS)
        branch.refuse(source == target, "it joins bus {} to itself", branch.finite(Branch.F_BUS))
        impedance = branch.finite(Branch.BR_R) + 1j * branch.finite(Branch.BR_X)
        branch.refuse(abs(impedance) < SMALLEST_DIVISOR, "zero impedance; merge its two buses")
        tap = branch.finite(Branch.TAP)
        ratio = np.where(tap == 0, 1.0, tap)
        branch.refuse(ratio < SMALLEST_DIVISOR, "TAP is {}, not a positive ratio or 0", tap)
        rate = branch.limit(Branch.RATE_A)
        branch.refuse(rate < 0, "RATE_A is {}; write 0 for no limit", rate)
        angle_min, angle_max = self._angle_limits(branch)
        return Branches(
            row=branch.rows,
            source=source,
            target=target,
            impedance=impedance,
            charging=branch.finite(Branch.BR_B),
            ratio=ratio,
            shift=np.radians(branch.finite(Branch.SHIFT)),
            rate=np.where((rate == 0) | (rate >= UNLIMITED_RATE), np.inf, rate / self.base),
            angle_min=angle_min,
            angle_max=angle_max,
            extra_shunts=self._extra_shunts(branch),
        )

    def _extra_shunts(self, branch: Table) -> Complexes | None:
        columns = np.zeros((len(BRANCH_SHUNTS), len(branch)))
        for column, name in zip(columns, BRANCH_SHUNTS, strict=True):
            if self.fields.has(name):
                values = self.fields.matrix(name).ravel()
                if len(values) != len(self.fields.table("branch", 1, optional=True)):
                    raise self.fields.refusal(name, f"{name} must have one number for each branch")
                column[:] = values[branch.rows - 1]
                branch.refuse(~(abs(column) <= LARGEST_NUMBER), f"{name} is {{}}", column)
        g, g_asym, b_asym = columns
        return np.array([g / 2, (g + g_asym + 1j * b_asym) / 2]) if columns.any() else None

    def _angle_limits(self, branch: Table) -> tuple[Floats, Floats]:
        if branch.width == Branch.ANGMAX:
            raise self.fields.refusal("branch", "branch has a column ANGMIN but no ANGMAX")
        if self.fields.stated_version is None:
            version = _version(self.fields)
            self.notes.append(
                f"The case states no version; by its columns it is version {version}."
            )
        if not has_angle_limits(self.fields):
            return np.full(len(branch), -np.inf), np.full(len(branch), np.inf)
        low, high = branch.interval(Branch.ANGMIN, Branch.ANGMAX)
        unset = (low == 0) & (high == 0)
        # A full turn stands for no limit, unless it ends an arc such as 300 to 360.
        no_low = unset | (low < -FULL_TURN) | ((low == -FULL_TURN) & (high > -FULL_TURN / 2))
        no_high = unset | (high > FULL_TURN) | ((high == FULL_TURN) & (low < FULL_TURN / 2))
        for rows, message in (
            ((low == 0) != (high == 0), "An angle limit of 0 is enforced"),
            (no_low != no_high, "A one-sided angle limit reaches to 180° from the phase shift"),
        ):
            self.notes += listed_rows(message, branch, rows)
        return np.where(no_low, -np.inf, np.radians(low)), np.where(
            no_high, np.inf, np.radians(high)
        )

    def _generators(self) -> Generators:
        gen = self.fields.table("gen", Gen.PMIN + 1)
        cost = self.fields.table("gencost", GenCost.COST)
        count = len(gen)
        if len(cost) not in (count, 2 * count):
            cause = f"gencost has {len(cost)} rows, but gen calls for {count} or {2 * count}"
            raise self.fields.refusal("gencost", cause)
        live = np.flatnonzero(self._in_service(gen, gen.finite(Gen.GEN_STATUS) > 0, Gen.GEN_BUS))
        if not len(live):
            raise self.fields.refusal("gen", "no generator is in service")
        gen = gen.select(live)
        pmin, pmax = gen.interval(Gen.PMIN, Gen.PMAX)
        qmin, qmax = gen.interval(Gen.QMIN, Gen.QMAX)
        reactive_cost = (Cost(),) * len(live)
        if len(cost) > count:
            reactive_cost = read_costs(cost.select(live + count), self.base, qmin == qmax)
        return Generators(
            gen.rows,
            self._bus_positions(gen, Gen.GEN_BUS),
            pmin / self.base,
            pmax / self.base,
            qmin / self.base,
            qmax / self.base,
            read_costs(cost.select(live), self.base, pmin == pmax),
            reactive_cost,
        )

    def _terminals(self, dc: Table, live: Mask) -> tuple[Generators, Generators]:
        """As in toggle_dcline, a limit applies at the end where its flow enters the line."""
        free = (Cost(),) * int(live.sum())
        cost = free
        low, high = dc.select(live).interval(Dc.PMIN, Dc.PMAX)
        if self.fields.has("dclinecost"):
            table = self.fields.table("dclinecost", GenCost.COST)
            if len(table) != len(dc):
                cause = f"dclinecost has {len(table)} rows, but dcline has {len(dc)}"
                raise self.fields.refusal("dclinecost", cause)
            cost = read_costs(table.select(live), -self.base, low == high)
        dc = dc.select(live)

        def terminal(end: Dc, limits: tuple[Floats, ...], cost: tuple[Cost, ...]) -> Generators:
            pmin, pmax, qmin, qmax = (limit / self.base for limit in limits)
            bus = self._bus_positions(dc, end)
            return Generators(np.zeros_like(bus), bus, pmin, pmax, qmin, qmax, cost, free)

        sent = np.where(high >= 0, -high, -np.inf), np.where(low >= 0, -low, np.inf)
        received = np.where(low < 0, low, -np.inf), np.where(high < 0, high, np.inf)
        return (
            terminal(Dc.F_BUS, sent + dc.interval(Dc.QMINF, Dc.QMAXF), cost),
            terminal(Dc.T_BUS, received + dc.interval(Dc.QMINT, Dc.QMAXT), free),
        )


def _base_mva(fields: Fields) -> float:
    base = fields.matrix("baseMVA")
    if base.size != 1 or not 1e-12 <= base.item() <= 1e12:
        raise fields.refusal("baseMVA", "baseMVA must be one positive number, from 1e-12 to 1e12")
    return float(base.item())


def _bus_numbers(bus: Table) -> Ints:
    number = bus.finite(Bus.BUS_I)
    whole = (number >= 0) & (number < 2**53) & (number == np.floor(number))
    bus.refuse(~whole, "BUS_I is {}, not a bus number", number)
    repeated = np.ones(len(bus), dtype=bool)
    repeated[np.unique(number, return_index=True)[1]] = False
    bus.refuse(repeated, "duplicate bus {}", number)
    return number.astype(np.int64)


def _dc_lines(dc: Table, first: int, base: float) -> tuple[DcLine, ...]:
    fixed, rate = dc.finite(Dc.LOSS0) / base, dc.finite(Dc.LOSS1)
    dc.refuse(rate >= 1, "LOSS1 is {}, but must be a fraction below 1", rate)
    return tuple(
        DcLine(first + k, first + len(dc) + k, float(fixed[k]), float(rate[k]))
        for k in range(len(dc))
    )


def _joined(*groups: Generators) -> Generators:
    def join(name: str) -> Any:
        parts = [getattr(group, name) for group in groups]
        return sum(parts, ()) if isinstance(parts[0], tuple) else np.concatenate(parts)

    return Generators(*(join(field.name) for field in dataclass_fields(Generators)))
