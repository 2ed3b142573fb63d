"""A case with an operating point, its flows and its prices in MATPOWER's result columns."""

import os
from typing import Protocol

import numpy as np

from minsparse.cases.columns import Branch, Bus, Dc, Gen
from minsparse.cases.conversion import has_angle_limits
from minsparse.cases.curves import power_factors
from minsparse.cases.fields import BRANCH_SHUNTS, Field, Fields
from minsparse.cases.islands import islands
from minsparse.cases.loading import Case
from minsparse.cases.saving import check_solution_path, save_case
from minsparse.grid.network import Complexes, Floats, Network, OperatingPoint
from minsparse.grid.power_flow import branch_angles, branch_flows, cost

# What MATPOWER and PYPOWER add to their results, and would be stale beside ours.
_EARLIER_RESULTS = set("f x et success iterations om mu var lin nle nli nln qdc nlc".split())
_EARLIER_RESULTS |= {"cost", "raw", "order", "g", "dg", "df", "d2f", "task"}


class Multipliers(Protocol):
    """Money per per-unit or radian: positive at an upper limit, and negative at a lower one."""

    @property
    def voltage(self) -> Floats: ...
    @property
    def power(self) -> Complexes: ...
    @property
    def rate(self) -> Floats: ...
    @property
    def angle(self) -> Floats: ...


def write_solution(
    path: str | os.PathLike[str],
    case: Case,
    point: OperatingPoint,
    prices: Complexes | None = None,
    multipliers: Multipliers | None = None,
) -> list[str]:
    """Write a .m or .mat file, and return remarks. Prices are per per-unit load, if known."""
    target = check_solution_path(path)
    fields, network = case.fields, case.network
    matrices = _Results(case, fields, point, prices, multipliers).matrices()
    solved = fields.with_matrices(**matrices).by_name
    kept = {"version": Field("2")} | {
        name: field
        for name, field in solved.items()
        if name.partition(".")[0]
        not in {*_EARLIER_RESULTS, *BRANCH_SHUNTS, "flow_limit", "version"}
    }
    kept["f"] = Field(np.array([[cost(network, point)]]))
    comments = [f"{case.name}, solved by minsparse. The field f is the cost.", *case.notes]
    if network.limits_current:
        kept["flow_limit"] = Field("current")
        comments.append("RATE_A limits the current: in MATPOWER, set opf.flow_lim to 'I'.")
    rows = network.generators.row
    gen = fields.table("gen", Gen.PMIN + 1).select(rows[rows > 0] - 1)
    if not fields.dispatchable_loads and power_factors(gen, network.base_mva, True)[0]:
        kept["dispatchable_loads"] = Field(np.zeros((1, 1)))
        comments.append("No row of gen keeps a power factor, though MATPOWER would impose one.")
    if network.branches.extra_shunts is not None:
        comments.append("The branches' conductances to ground are included in GS and BS.")
    if prices is None:
        comments.append("No prices are known for this point, so their columns hold 0.")
    if 0 in matrices["bus"][:, Bus.BUS_I]:
        comments.append("Every bus number is raised by 1, since MATPOWER has no bus 0.")
        for name, ends in (("bus", 1), ("gen", 1), ("branch", 2), ("dcline", 2)):
            if name in matrices:
                matrices[name][:, :ends] += 1
    return save_case(target, kept, comments)


class _Results:
    def __init__(
        self,
        case: Case,
        fields: Fields,
        point: OperatingPoint,
        prices: Complexes | None,
        multipliers: Multipliers | None,
    ) -> None:
        self.case, self.fields, self.network = case, fields, case.network
        self.point, self.prices, self.multipliers = point, prices, multipliers
        self.base = case.network.base_mva

    def matrices(self) -> dict[str, Floats]:
        found = {"bus": self._bus(), "gen": self._gen(), "branch": self._branch()}
        return found | ({"dcline": self._dcline()} if self.fields.has("dcline") else {})

    def _widened(self, name: str, inputs: int, width: int) -> Floats:
        given = self.fields.table(name, 1, optional=True).values[:, :inputs]
        return np.pad(given, ((0, 0), (0, width - given.shape[1])))

    def _bus(self) -> Floats:
        network, buses, voltage = self.network, self.network.buses, self.point.voltage
        whole = self._widened("bus", Bus.LAM_P, len(Bus))
        live = np.isin(whole[:, Bus.BUS_I], buses.number)
        bus = whole[live]
        held = np.zeros(len(bus))  # like runopf, keep each reference at the case's angle
        island = islands(len(bus), network.branches)
        held[island[buses.references]] = np.nan_to_num(bus[buses.references, Bus.VA], posinf=0)
        bus[:, Bus.VM] = np.abs(voltage)
        bus[:, Bus.VA] = np.degrees(_unwrapped_angles(network, voltage)) + held[island]
        if (extra := network.branches.extra_shunts) is not None:  # MATPOWER has no column for these
            shunt = np.zeros(len(bus), dtype=complex)
            np.add.at(shunt, network.branches.source, extra[0] / network.branches.ratio**2)
            np.add.at(shunt, network.branches.target, extra[1])
            bus[:, [Bus.GS, Bus.BS]] += _parts(shunt) * self.base
        if self.prices is not None:
            bus[:, [Bus.LAM_P, Bus.LAM_Q]] = _parts(self.prices) / self.base
        if self.multipliers:
            bus[:, [Bus.MU_VMAX, Bus.MU_VMIN]] = _sides(self.multipliers.voltage)
        whole[live] = bus
        return whole

    def _gen(self) -> Floats:
        generators = self.network.generators
        inputs = Gen.PC1 if self.fields.stated_version == "1" else Gen.MU_PMAX
        gen = self._widened("gen", inputs, len(Gen))
        own = generators.row > 0
        rows = generators.row[own, None] - 1
        gen[:, [Gen.PG, Gen.QG]] = 0
        gen[rows, [Gen.PG, Gen.QG]] = _parts(self.point.power[own]) * self.base
        gen[rows, Gen.VG] = np.abs(self.point.voltage[generators.bus[own], None])
        if self.multipliers:
            money = self.multipliers.power[own] / self.base
            gen[rows, [Gen.MU_PMAX, Gen.MU_PMIN]] = _sides(money.real)
            gen[rows, [Gen.MU_QMAX, Gen.MU_QMIN]] = _sides(money.imag)
        return gen

    def _branch(self) -> Floats:
        branch = self._widened("branch", Branch.PF, len(Branch))
        if not has_angle_limits(self.fields):
            branch[:, [Branch.ANGMIN, Branch.ANGMAX]] = -360, 360
        rows = self.network.branches.row[:, None] - 1
        at_source, at_target = branch_flows(self.network, self.point.voltage)
        branch[rows, [Branch.PF, Branch.QF]] = _parts(at_source) * self.base
        branch[rows, [Branch.PT, Branch.QT]] = _parts(at_target) * self.base
        if self.multipliers:
            branch[rows, [Branch.MU_SF, Branch.MU_ST]] = self.multipliers.rate.T / self.base
            per_degree = np.radians(self.multipliers.angle)
            branch[rows, [Branch.MU_ANGMAX, Branch.MU_ANGMIN]] = _sides(per_degree)
        return branch

    def _dcline(self) -> Floats:
        dc = self._widened("dcline", len(Dc), len(Dc) + 6)
        dc[:, Dc.PF : Dc.VF] = 0
        for row, line in zip(self.case.dc_rows - 1, self.network.dc_lines, strict=True):
            ends = [line.source, line.target]
            power = self.point.power[ends] * self.base
            dc[row, [Dc.PF, Dc.PT]] = power.real * [-1, 1]
            dc[row, [Dc.QF, Dc.QT]] = power.imag
            dc[row, [Dc.VF, Dc.VT]] = np.abs(self.point.voltage[self.network.generators.bus[ends]])
            if self.multipliers:  # MU_PMIN, MU_PMAX, MU_QMINF, MU_QMAXF, MU_QMINT, MU_QMAXT
                sent, received = self.multipliers.power[ends] / self.base
                money = np.array([received.real - sent.real, sent.imag, received.imag])
                dc[row, len(Dc) :] = _sides(-money).ravel()
        return dc


def _parts(values: Complexes) -> Floats:
    return np.column_stack([values.real, values.imag])


def _sides(signed: Floats) -> Floats:
    """The multipliers of the upper limits, and of the lower."""
    return np.column_stack([signed, -signed]).clip(0) + 0.0


def _unwrapped_angles(network: Network, voltage: Complexes) -> Floats:
    """With the whole turns that put each difference on its arc, which MATPOWER takes literally."""
    branches, across = network.branches, branch_angles(network, voltage)
    angle = np.angle(voltage)
    neighbours: list[list[tuple[int, float]]] = [[] for _ in angle]
    for source, target, drop in zip(branches.source, branches.target, across, strict=True):
        neighbours[source].append((target, -drop))
        neighbours[target].append((source, drop))
    reached = network.buses.references.tolist()
    seen = set(reached)
    for bus in reached:
        for other, rise in neighbours[bus]:
            if other not in seen:
                angle[other] += 2 * np.pi * round((angle[bus] + rise - angle[other]) / (2 * np.pi))
                seen.add(other)
                reached.append(other)
    return np.asarray(angle)
