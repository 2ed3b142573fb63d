"""What ties a generator's reactive power to its active power, as MATPOWER's runopf reads it."""

import numpy as np

from minsparse.cases.columns import Gen
from minsparse.cases.fields import LARGEST_NUMBER, Table
from minsparse.cases.notes import listed_rows
from minsparse.grid.network import Capability, PowerFactor


def power_factors(
    gen: Table, base: float, meant: bool
) -> tuple[tuple[PowerFactor, ...], list[str]]:
    """A load, with PMIN < 0 = PMAX, stays on the line from 0 to PMIN and its reactive limit.

    Unless such loads are `meant`, the rows are generators like any other.
    """
    (pmin, pmax), (qmin, qmax) = gen.interval(Gen.PMIN, Gen.PMAX), gen.interval(Gen.QMIN, Gen.QMAX)
    loads = (pmin < 0) & (pmax == 0) & ((qmin != 0) | (qmax != 0))
    if not meant:
        message = "Plain bounds, without the fixed power factor of MATPOWER's dispatchable loads"
        return (), [] if gen.elements else listed_rows(message, gen, loads)
    reactive = np.where(qmin == 0, qmax, qmin)
    sloped = np.isfinite(pmin) & (abs(reactive) <= LARGEST_NUMBER * abs(pmin))
    tied = loads & ((qmin == 0) | (qmax == 0)) & sloped
    notes = listed_rows("A dispatchable load keeps its power factor", gen, tied)
    message = "Plain bounds, as this dispatchable load's limits do not tell its power factor"
    notes += listed_rows(message, gen, loads & ~tied)
    columns = np.flatnonzero(tied), pmin[tied] / base, reactive[tied] / base
    return tuple(map(PowerFactor, *(own.tolist() for own in columns))), notes


def capabilities(gen: Table, base: float) -> tuple[Capability, ...]:
    """The lines through the reactive limits at PC1 and PC2, where they cut into the box."""
    if gen.width <= Gen.QC2MAX:
        return ()
    positions = np.flatnonzero(np.abs(gen.values[:, Gen.PC1] - gen.values[:, Gen.PC2]) > 0)
    if not len(positions):
        return ()
    gen = gen.select(positions)
    first, second = gen.finite(Gen.PC1), gen.finite(Gen.PC2)
    gen.refuse(first > second, "PC1 {} is above PC2 {}", first, second)
    found: list[Capability] = []
    for sign, box, at_first, at_second in (
        (1.0, Gen.QMAX, Gen.QC1MAX, Gen.QC2MAX),
        (-1.0, Gen.QMIN, Gen.QC1MIN, Gen.QC2MIN),
    ):
        start = gen.finite(at_first)
        slope = (gen.finite(at_second) - start) / (second - first)
        gen.refuse(abs(slope) > LARGEST_NUMBER, "PC1 {} is too near PC2 {}", first, second)
        ends = np.array([gen.limit(Gen.PMIN), gen.limit(Gen.PMAX)])
        curve = start + np.nan_to_num(slope * (ends - first))
        cuts = (sign * curve < sign * gen.limit(box)).any(axis=0)
        limit = sign * (start - slope * first) / base
        rows = zip(
            positions[cuts].tolist(), slope[cuts].tolist(), limit[cuts].tolist(), strict=True
        )
        found += [Capability(k, -sign * rise, sign, most) for k, rise, most in rows]
    return tuple(sorted(found))
