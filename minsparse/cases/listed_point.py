"""A list of voltages and outputs, matched to the buses and generators of a case."""

from collections import defaultdict

import numpy as np

from minsparse.cases.columns import Bus, Gen
from minsparse.cases.fields import Mask, refusal
from minsparse.cases.loading import Case
from minsparse.cases.point_tables import EXPECTED, Entry
from minsparse.grid.network import Complexes, Floats, OperatingPoint
from minsparse.grid.power_flow import mismatch


def listed_point(
    entries: list[Entry], case: Case, origin: str
) -> tuple[OperatingPoint, Mask, list[str]]:
    """The point, the generators that it has off or leaves out, and notes."""
    at_buses = [entry for entry in entries if "vm" in entry.values]
    outputs = [entry for entry in entries if "pg" in entry.values]
    if not (at_buses and outputs):
        lacking = "outputs" if at_buses else "voltages"
        raise refusal(origin, None, f"it has no {lacking}. A point needs {EXPECTED}")
    network, rows = case.network, case.network.generators.row
    by_bus, shift = _by_bus(at_buses, case, origin)
    magnitude, angle = np.array([[e.values["vm"], e.values["va"]] for e in by_bus]).T
    terminals = [entry for entry in outputs if entry.values.get("gen") == 0]
    if len(terminals) != (rows == 0).sum():  # Result.dispatch gives DC terminals the row 0
        terminals = []
    by_row = _by_row(
        [e for e in outputs if not (terminals and e.values.get("gen") == 0)], case, shift
    )
    chosen = [by_row.get(row) for row in rows[rows > 0].tolist()]
    chosen += terminals or [None] * int((rows == 0).sum())
    given = [
        entry.values if entry and entry.values.get("status", 1) > 0 else {} for entry in chosen
    ]
    power = np.array([complex(own.get("pg", 0), own.get("qg", 0)) for own in given])
    power /= network.base_mva
    point = OperatingPoint(magnitude * np.exp(1j * np.radians(angle)), power)
    notes = []
    if network.dc_lines and not terminals:
        ends = network.generators.bus[rows == 0]
        if len(set(ends)) < len(ends):
            cause = (
                "several DC lines end at one bus, so list their terminals as Result.dispatch does"
            )
            raise refusal(origin, None, cause)
        point.power[rows == 0] = -mismatch(network, point)[ends]
        notes.append("The point's DC lines carry what balances their buses.")
    off = np.array([not own for own in given]) & (rows > 0)
    return point, off, notes + _doubts_on_units(case, magnitude, angle, point.power)


def _by_bus(entries: list[Entry], case: Case, origin: str) -> tuple[list[Entry], int]:
    """An entry for each bus in service, and what to add to the point's bus numbers."""
    needed = case.network.buses.number.tolist()
    every = case.as_read.matrix("bus")[:, Bus.BUS_I].tolist()
    if any("bus" in entry.values for entry in entries):
        numbers = _labels(entries, "bus")
    elif len(entries) in (len(every), len(needed)):
        numbers = every if len(entries) == len(every) else needed
    else:
        cause = f"it has {len(entries)} voltages and no bus numbers, for {len(every)} buses"
        raise refusal(origin, None, cause)
    known = {*every, *case.bus_numbers}
    shift = int(0 in numbers and 0 not in known)  # as a script counts
    found: dict[float, Entry] = {}
    for entry, number in zip(entries, numbers, strict=True):
        if number + shift not in known:
            raise entry.refusal(f"{case.name} has no bus {number:.15g}")
        first = found.setdefault(number + shift, entry).values
        if (first["vm"], first["va"]) != (entry.values["vm"], entry.values["va"]):
            raise entry.refusal(f"bus {number:.15g} is listed twice, with different voltages")
    if missing := [number for number in needed if number not in found]:
        raise refusal(origin, None, f"it has no voltage for {case.label('bus', missing[0])}")
    return [found[number] for number in needed], shift


def _by_row(entries: list[Entry], case: Case, shift: int) -> dict[int, Entry]:
    """By the generator's row if the point gives it, or else by the order at each bus."""
    buses = dict(enumerate(case.as_read.matrix("gen")[:, Gen.GEN_BUS].tolist(), 1))
    live, merged = set(case.network.generators.row.tolist()), case.bus_numbers

    def bus_of(entry: Entry) -> float:
        number = entry.values["bus"] + shift
        return merged.get(int(number), number) if number.is_integer() else number

    def in_order(own: list[Entry], rows: list[int], where: str) -> dict[int, Entry]:
        rows = rows if len(own) == len(rows) else [row for row in rows if row in live]
        if len(own) != len(rows):
            cause = f"the point has {len(own)} outputs{where}, and {case.name} has {len(rows)}"
            raise own[0].refusal(f"{cause} generators in service. List each one, with pg and qg")
        return dict(zip(rows, own, strict=True))

    if not any("gen" in entry.values for entry in entries):
        if not any("bus" in entry.values for entry in entries):
            return in_order(entries, list(buses), "") if entries else {}
        _labels(entries, "bus")
        listed_at, rows_at = defaultdict(list), defaultdict(list)
        for row, bus in buses.items():
            rows_at[bus].append(row)
        for entry in entries:  # a table of buses has zeros where there is no generator
            if bus_of(entry) in rows_at or entry.values["pg"] or entry.values["qg"]:
                listed_at[bus_of(entry)].append(entry)
        parts = [in_order(own, rows_at[k], f" at bus {k:.15g}") for k, own in listed_at.items()]
        return {row: entry for part in parts for row, entry in part.items()}
    entries = [e for e in entries if "gen" in e.values or e.values["pg"] or e.values["qg"]]
    numbers = _labels(entries, "gen")
    found: dict[int, Entry] = {}
    start = int(0 in numbers)
    for entry, number in zip(entries, numbers, strict=True):
        if (row := int(number) + start) not in buses or not number.is_integer():
            raise entry.refusal(f"{case.name} has no gen row {number + start:.15g}")
        if "bus" in entry.values and bus_of(entry) != buses[row]:
            raise entry.refusal(f"{case.label('gen', row)} is at bus {buses[row]:.15g}")
        if found.setdefault(row, entry) is not entry:
            raise entry.refusal(f"{case.label('gen', row)} is listed twice")
    return found


def _labels(entries: list[Entry], name: str) -> list[float]:
    for entry in entries:
        if name not in entry.values:
            raise entry.refusal(f"{name} is missing")
    return [entry.values[name] for entry in entries]


def _doubts_on_units(case: Case, magnitude: Floats, angle: Floats, power: Complexes) -> list[str]:
    """Data sets often hold radians or per unit under a bare name. We say so, and do not guess."""

    def imbalance(angle: Floats, power: Complexes) -> float:
        point = OperatingPoint(magnitude * np.exp(1j * angle), power)
        return float(abs(mismatch(case.network, point)).sum())

    scaled = power * case.network.base_mva
    others = {
        "its angles were radians. If so, name them va_rad": imbalance(angle, power),
        "its outputs were per unit. If so, name them pg_pu and qg_pu": imbalance(
            np.radians(angle), scaled
        ),
        "it were in radians and per unit. If so, use the names va_rad, pg_pu and qg_pu": imbalance(
            angle, scaled
        ),
    }
    best = min(others, key=others.__getitem__)
    fits = 10 * others[best] < imbalance(np.radians(angle), power)
    return [f"The point would balance far better if {best}."] if fits else []
