"""A user's own operating point, from a solved case or a solved pandapower net."""

from collections import Counter
from typing import Any

import numpy as np

from minsparse.cases.columns import Bus, Dc, Gen
from minsparse.cases.elements import Element
from minsparse.cases.fields import Fields, refusal
from minsparse.cases.islands import islands
from minsparse.cases.loading import Case, CaseSource, read_fields
from minsparse.cases.pandapower_net import ORIGIN, is_net
from minsparse.errors import InputError
from minsparse.grid.network import Complexes, Floats, Ints, OperatingPoint
from minsparse.grid.power_flow import mismatch

_CONSUMERS = ("load", "storage")


def read_point(source: CaseSource, case: Case) -> OperatingPoint:
    """The voltages and outputs in `source`, each island turned to put its reference at angle 0.

    Whether the point is feasible is for the caller to find out.
    """
    fields = read_fields(source)
    if is_net(source):
        fields = _with_results(fields, source)
    elif fields.has("success") and not fields.matrix("success").all():
        raise fields.refusal("success", "the solver that wrote this point did not converge")
    network = case.network
    shift = _bus_shift(fields, case)
    voltage = _voltages(fields, case, shift)
    power = np.concatenate([_outputs(fields, case, shift), _dc_outputs(fields, case, shift)])
    island = islands(network.bus_count, network.branches)
    turn = np.zeros(network.bus_count)
    turn[island[network.buses.references]] = np.angle(voltage[network.buses.references])
    voltage = voltage * np.exp(-1j * turn[island])
    voltage[network.buses.references] = np.abs(voltage[network.buses.references])
    point = OperatingPoint(voltage, np.asarray(power / network.base_mva, dtype=complex))
    if is_net(source) and fields.elements:  # pandapower does not report an xward's inner source
        inner = [k + shift for k, end in fields.elements.inner.items() if end.table == "xward"]
        sources = np.isin(network.buses.number[network.generators.bus], inner)
        point.power[sources] -= 1j * mismatch(network, point).imag[network.generators.bus[sources]]
    return point


def _another_grid(fields: Fields, case: Case, cause: str) -> InputError:
    return refusal(fields.origin, None, f"the point is for another grid than {case.name}: {cause}")


def _bus_shift(fields: Fields, case: Case) -> int:
    """What to add to the point's bus numbers: MATPOWER counts from 1 where others count from 0."""
    theirs = fields.table("bus", Bus.VA + 1).finite(Bus.BUS_I)
    ours, needed = case.as_read.matrix("bus")[:, Bus.BUS_I], case.network.buses.number
    for shift in (0, *([1] if 0 in theirs else []), *([-1] if 0 in ours else [])):
        if np.isin(needed, theirs + shift).all() and np.isin(theirs + shift, ours).all():
            return shift
    if len(missing := np.setdiff1d(needed, theirs)):
        raise _another_grid(fields, case, f"it lacks bus {missing[0]:.15g}")
    raise _another_grid(fields, case, f"the case has no bus {np.setdiff1d(theirs, ours)[0]:.15g}")


def _voltages(fields: Fields, case: Case, shift: int) -> Complexes:
    bus = fields.table("bus", Bus.VA + 1)
    row_of = {number + shift: row for row, number in enumerate(bus.finite(Bus.BUS_I).tolist())}
    if len(row_of) < len(bus):
        raise fields.refusal("bus", "the point lists a bus twice")
    bus = bus.select(np.array([row_of[number] for number in case.network.buses.number.tolist()]))
    magnitude, angle = bus.values[:, Bus.VM], bus.values[:, Bus.VA]
    unsolved = ~(np.isfinite(magnitude) & np.isfinite(angle) & magnitude.any())
    bus.refuse(unsolved, "VM is {} and VA is {}, so this is not a solved case", magnitude, angle)
    return np.asarray(bus.finite(Bus.VM) * np.exp(1j * np.radians(bus.finite(Bus.VA))))


def _outputs(fields: Fields, case: Case, shift: int) -> Complexes:
    gen = fields.table("gen", Gen.GEN_STATUS + 1)
    theirs, ours = gen.finite(Gen.GEN_BUS) + shift, case.as_read.matrix("gen")[:, Gen.GEN_BUS]
    running = gen.finite(Gen.GEN_STATUS) > 0
    rows = case.network.generators.row
    rows = rows[rows > 0] - 1
    if not np.array_equal(theirs, ours):
        rows = _matched_by_bus(fields, case, theirs, np.flatnonzero(running), ours[rows])
    on = gen.select(rows[running[rows]])
    power = np.zeros(len(rows), dtype=complex)
    power[running[rows]] = on.finite(Gen.PG) + 1j * on.finite(Gen.QG)
    return power


def _matched_by_bus(fields: Fields, case: Case, buses: Floats, rows: Ints, wanted: Floats) -> Ints:
    """Converters reorder generators and drop idle ones, but keep the order at each bus."""
    rows = rows[np.isin(buses[rows], case.network.buses.number)]
    theirs, ours = Counter(buses[rows].tolist()), Counter(wanted.tolist())
    for bus in (theirs - ours) + (ours - theirs):
        cause = f"it has {theirs[bus]} generators in service at bus {bus:.15g}, not {ours[bus]}"
        raise _another_grid(fields, case, cause)
    matched = np.empty_like(rows)
    matched[np.argsort(wanted, kind="stable")] = rows[np.argsort(buses[rows], kind="stable")]
    return matched


def _dc_outputs(fields: Fields, case: Case, shift: int) -> Complexes:
    rows = case.dc_rows
    if not len(rows):
        return np.zeros(0, dtype=complex)
    dc = fields.table("dcline", Dc.QT + 1, optional=True)
    if not np.array_equal(dc.values[:, :2] + shift, case.as_read.matrix("dcline")[:, :2]):
        raise _another_grid(fields, case, "it does not have the same DC lines")
    dc = dc.select(rows - 1)
    sent = -dc.finite(Dc.PF) + 1j * dc.finite(Dc.QF)
    received = dc.finite(Dc.PT) + 1j * dc.finite(Dc.QT)
    return np.asarray((np.array([sent, received]) * (dc.finite(Dc.BR_STATUS) > 0)).ravel())


def _with_results(fields: Fields, net: Any) -> Fields:
    elements = fields.elements
    assert elements
    if not (net.get("OPF_converged") or net.get("converged")) or net.res_bus.empty:
        raise refusal(ORIGIN, None, "it holds no solution. Run pandapower.runopp or runpp first")

    def result(element: Element, *columns: str) -> list[float]:
        try:
            return [float(net[f"res_{element.table}"].at[element.key, name]) for name in columns]
        except KeyError:
            cause = f"it has no result for {element}. Solve it again after changing it"
            raise refusal(ORIGIN, None, cause) from None

    bus, gen = fields.matrix("bus").copy(), fields.matrix("gen").copy()
    for row in bus:
        element = elements.inner.get(int(row[Bus.BUS_I]), Element("bus", int(row[Bus.BUS_I])))
        side = f"_{element.part}" if element.part else ""
        row[[Bus.VM, Bus.VA]] = result(element, f"vm{side}_pu", f"va{side}_degree")
    for row, element in zip(gen, elements.gen, strict=True):
        sign = 0 if element.table == "xward" else -1 if element.table in _CONSUMERS else 1
        row[[Gen.PG, Gen.QG]] = sign * np.array(result(element, "p_mw", "q_mvar"))
    dc = fields.table("dcline", len(Dc), optional=True).values.copy()
    for row, element in zip(dc, elements.dcline, strict=True):
        drawn = result(element, "p_from_mw", "p_to_mw", "q_from_mvar", "q_to_mvar")
        row[[Dc.PF, Dc.PT, Dc.QF, Dc.QT]] = np.array(drawn) * [1, -1, -1, -1]
    return fields.with_matrices(bus=bus, gen=gen, dcline=dc)
