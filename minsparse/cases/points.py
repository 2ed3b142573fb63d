"""A user's own operating point: a solved case or pandapower net, or a list in CSV or JSON."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from minsparse.cases.columns import Bus, Dc, Gen
from minsparse.cases.elements import Element
from minsparse.cases.fields import Fields, Mask, refusal
from minsparse.cases.files import decode, read_bytes
from minsparse.cases.formats import is_matrix_document, parse_json, read_content, read_document
from minsparse.cases.interchange import document_format
from minsparse.cases.islands import islands
from minsparse.cases.listed_point import listed_point
from minsparse.cases.loading import Case, CaseSource, read_fields
from minsparse.cases.matfile import is_matfile
from minsparse.cases.notes import listed
from minsparse.cases.octave import is_octave_text
from minsparse.cases.other_formats import JSON, MATLAB, PSSE_RAW, binary_format, text_format
from minsparse.cases.pandapower_json import is_net_document, read_net_document
from minsparse.cases.pandapower_net import ORIGIN, is_net
from minsparse.cases.point_tables import EXPECTED, Entry, csv_entries, document_entries
from minsparse.errors import InputError
from minsparse.grid.network import Complexes, Floats, Ints, OperatingPoint
from minsparse.grid.power_flow import mismatch

_CONSUMERS = ("load", "storage")
_SWITCHED_OFF = (
    "The point switches off or leaves out a unit that the case has on. It counts as running at "
    "zero output, with its limits and its constant cost"
)


@dataclass(frozen=True)
class OwnPoint(OperatingPoint):
    notes: tuple[str, ...]


def read_point(source: CaseSource, case: Case) -> OwnPoint:
    """The voltages and outputs in `source`, each island turned to put its reference at angle 0.

    Whether the point is feasible is for the caller to find out.
    """
    network, notes = case.network, list[str]()
    found, origin = _opened(source, network.base_mva)
    if isinstance(found, list):
        point, off, notes = listed_point(found, case, origin)
    else:
        point, off = _solved_point(found, case)
    units = [case.label("gen", row) for row in network.generators.row[off].tolist()]
    island = islands(network.bus_count, network.branches)
    references, turn = network.buses.references, np.zeros(network.bus_count)
    turn[island[references]] = np.angle(point.voltage[references])
    voltage = point.voltage * np.exp(-1j * turn[island])
    voltage[references] = np.abs(voltage[references])
    return OwnPoint(voltage, point.power, (*listed(_SWITCHED_OFF, "", units), *notes))


def _opened(source: Any, base: float) -> tuple[Fields | list[Entry], str]:
    """A case with results in it, or else a list of voltages and outputs; and its name."""
    if is_net(source):
        return _with_results(read_fields(source), source), ORIGIN
    if isinstance(source, str | os.PathLike):
        path, origin = Path(os.path.expanduser(source)), os.fsdecode(source)
        if os.path.exists(path) and not os.path.isdir(path):
            return _from_file(read_bytes(path), origin, base), origin
    elif isinstance(source, Mapping | list) or hasattr(source, "reset_index"):
        if not _is_case(source) and (entries := document_entries(source, "point", base)):
            return entries, "point"
    fields = read_fields(source)
    return fields, fields.origin


def _from_file(content: bytes, origin: str, base: float) -> Fields | list[Entry]:
    if is_matfile(content):
        return read_content(content, origin)
    if not (name := binary_format(content, origin)):
        text = decode(content, origin)
        if (name := text_format(text)) == JSON:
            document = parse_json(text, origin)
            if is_net_document(document):
                return _opened(read_net_document(document, origin), base)[0]
            if _is_case(document):
                return read_document(document, origin)
            return document_entries(document, origin, base)
        is_script = origin.lower().endswith(".m") or is_octave_text(text)
        if is_script or name in (MATLAB, PSSE_RAW):
            return read_content(content, origin)
        if (entries := csv_entries(text, origin, base)) is not None:
            return entries
    found = f"this is {name}" if name else "no header names the columns vm and va"
    raise refusal(origin, None, f"{found}. Give a solved case, or a CSV or JSON with {EXPECTED}")


def _is_case(document: Any) -> bool:
    if not isinstance(document, Mapping):
        return False
    if (form := document_format(document)) == "powermodels-json":  # or only its solution
        return "load" in document
    bus = document.get("bus")
    is_matrix = isinstance(bus, np.ndarray) and bus.ndim == 2
    return bool(form) or is_matrix or is_matrix_document(document.get("mpc", document))


def _solved_point(fields: Fields, case: Case) -> tuple[OperatingPoint, Mask]:
    """With the generators that it has off."""
    if fields.has("success") and not fields.matrix("success").all():
        raise fields.refusal("success", "the solver that wrote this point did not converge")
    network, shift = case.network, _bus_shift(fields, case)
    voltage = _voltages(fields, case, shift)
    (outputs, running), dc = _outputs(fields, case, shift), _dc_outputs(fields, case, shift)
    power = np.concatenate([outputs, dc])
    point = OperatingPoint(voltage, np.asarray(power / network.base_mva, dtype=complex))
    if fields.elements:  # pandapower does not report an xward's inner source
        inner = [k + shift for k, end in fields.elements.inner.items() if end.table == "xward"]
        sources = np.isin(network.buses.number[network.generators.bus], inner)
        point.power[sources] -= 1j * mismatch(network, point).imag[network.generators.bus[sources]]
    return point, np.pad(~running, (0, len(dc)))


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


def _outputs(fields: Fields, case: Case, shift: int) -> tuple[Complexes, Mask]:
    gen = fields.table("gen", Gen.GEN_STATUS + 1)
    theirs, ours = gen.finite(Gen.GEN_BUS) + shift, case.as_read.matrix("gen")[:, Gen.GEN_BUS]
    running = np.append(gen.finite(Gen.GEN_STATUS) > 0, False)  # the last for a missing row
    rows = case.network.generators.row
    rows = rows[rows > 0] - 1
    if not np.array_equal(theirs, ours):
        if fields.elements and case.as_read.elements:  # a net has no rows for its idle units
            rows = _matched_by_name(fields, case, [case.as_read.elements.gen[k] for k in rows])
        else:
            rows = _matched_by_bus(fields, case, theirs, running[:-1], ours[rows])
    on = gen.select(rows[running[rows]])
    power = np.zeros(len(rows), dtype=complex)
    power[running[rows]] = on.finite(Gen.PG) + 1j * on.finite(Gen.QG)
    return power, running[rows]


def _matched_by_name(fields: Fields, case: Case, wanted: list[Element]) -> Ints:
    assert fields.elements
    row_of = {element: row for row, element in enumerate(fields.elements.gen)}
    for element in sorted(row_of.keys() - set(wanted)):
        raise _another_grid(fields, case, f"the case does not dispatch {element}")
    return np.array([row_of.get(element, -1) for element in wanted])


def _matched_by_bus(fields: Fields, case: Case, buses: Floats, on: Mask, wanted: Floats) -> Ints:
    """Converters reorder generators and drop idle ones, but keep the order at each bus."""
    ours, listed_at = Counter(wanted.tolist()), Counter(buses.tolist())
    complete = np.isin(buses, [bus for bus, count in ours.items() if listed_at[bus] == count])
    rows = np.flatnonzero((on | complete) & np.isin(buses, case.network.buses.number))
    theirs = Counter(buses[rows].tolist())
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
