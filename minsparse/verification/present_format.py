"""A grid's certificate file in format 3, written and read. docs/certificate.md describes it."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from types import NoneType
from typing import Any

import numpy as np

from minsparse.algebra.balls import Array
from minsparse.algebra.lists import Lists, starts_of
from minsparse.cases import Case
from minsparse.cases.own_problem import OWN_KEYS
from minsparse.errors import InputError
from minsparse.existence.check import ARRAYS as WITNESS_ARRAYS
from minsparse.existence.check import Witness
from minsparse.grid.network import OperatingPoint
from minsparse.model.catalogue import Block, Catalogue
from minsparse.model.load_scale import LOADABILITY, with_free_scale
from minsparse.model.outputs import Outputs, Stage
from minsparse.model.region import Region
from minsparse.model.settings import Model
from minsparse.model.windows import MOST_SPLITS, SPLIT_KINDS, Split
from minsparse.proof.storage import Archive, arrays_of, write_archive
from minsparse.verification.grid_bound import GridProof, PartProof, grid_bound
from minsparse.verification.header import (
    CHANGES,
    MODEL,
    NUMBER,
    NUMBER_OR_NULL,
    Proof,
    damaged,
    model_of,
    require_keys,
    with_changes,
)

MOST_STAGES = 100
_HEADER: dict[str, Any] = {
    "case": (str,),
    "changes": {**CHANGES, "constraints?": (list,), "objective?": (list, str)}
    | {f"{LOADABILITY}?": (bool,)},
    "fingerprint": (str,),
    "model": MODEL,
    "cutoff": (float, NoneType),
    "splits": (list,),
    "parts": (list,),
    "lower_bound": NUMBER_OR_NULL,
    "upper_bound": NUMBER_OR_NULL,
    "upper_proved": (bool,),
}
_PART = {"variables": (list,), "constraints": (list,), "price": NUMBER}
_TABLES = {"variables": "variable", "constraints": "constraint"}


def write_proof(
    path: Path,
    case: Case,
    model: Model,
    proof: GridProof,
    bounds: tuple[float, float | None],
    point: OperatingPoint | None,
    witness: Witness | None,
) -> None:
    (lower, upper), stages = bounds, proof.region.stages
    arrays = {
        "stage_lengths": np.array([len(own.limits) for own in stages], np.int64),
        "stage_limits": np.concatenate([np.zeros(0, np.int64), *(own.limits for own in stages)]),
        "stage_values": np.concatenate([np.zeros(0), *(own.values for own in stages)]),
        "point": np.concatenate([point.voltage, point.power]) if point else np.zeros(0, complex),
    }
    arrays |= {f"witness/{name}": array for name, array in (witness or {}).items()}
    parts: list[dict[str, Any]] = []
    for k, part in enumerate(proof.parts):
        parts.append({"price": part.price})
        for key, name in _TABLES.items():
            blocks: list[Block] = getattr(part.catalogue, key)
            parts[-1][key] = [[own.kind, *own.parameters.shape] for own in blocks]
            arrays |= _block_arrays(blocks, f"{k}/{name}_")
        arrays |= arrays_of(part.certificate, f"{k}/")
    header = {
        "case": case.name,
        "changes": case.changes,
        "fingerprint": case.network.fingerprint(),
        "model": asdict(model),
        "cutoff": None if proof.region.cutoff == math.inf else proof.region.cutoff,
        "splits": proof.splits,
        "parts": parts,
        "lower_bound": None if lower == math.inf else lower,  # None claims infeasibility
        "upper_bound": upper,
        "upper_proved": witness is not None,
    }
    write_archive(path, header, arrays)


def format_3(case: Case, archive: Archive) -> Proof:
    header = archive.header
    require_keys(header, _HEADER)
    model, changes = model_of(header), dict(header["changes"])
    is_scaled = changes.pop(LOADABILITY, False)
    # No fingerprint shows a user's own problem. Loads that the case has are not scaled twice.
    own = {key: changes[key] for key in OWN_KEYS if key in changes}
    case = with_changes(case, own) if own else case
    if header["fingerprint"] != case.network.fingerprint():
        case = with_changes(case, {key: changes[key] for key in changes if key not in own})
    if header["fingerprint"] != case.network.fingerprint():
        raise InputError(f"it is for other data: the case {header['case']!r}, or an edited copy")
    if len(header["splits"]) > 2 * MOST_SPLITS + 1 or len(header["parts"]) > MOST_SPLITS + 1:
        raise damaged("the splits are too many")
    splits = tuple(map(_split, header["splits"]))
    parts = tuple(_part(archive, f"{k}/", own) for k, own in enumerate(header["parts"]))
    stages, point = _stages(archive), archive.take("point", complex)
    witness = _witness(archive) if header["upper_proved"] else None
    archive.require_all_taken()

    if is_scaled:
        named = case.changes | {LOADABILITY: True}
        case = replace(case, network=with_free_scale(case), changes=named)
    network = case.network.simplified() if model.simplified else case.network
    cutoff = math.inf if header["cutoff"] is None else header["cutoff"]
    lower = grid_bound(GridProof(Region.of(Outputs(network), cutoff, stages), parts, splits))
    return Proof(case, model.simplified, network, lower, point, witness)


def _block_arrays(blocks: list[Block], prefix: str) -> dict[str, Array]:
    members = Lists.joined([Lists.of([]), *(own.members for own in blocks)])
    return {
        f"{prefix}elements": np.concatenate([members.items[:0], *(own.elements for own in blocks)]),
        f"{prefix}parameters": np.concatenate([[], *(own.parameters for own in blocks)], axis=None),
        f"{prefix}member_counts": members.lengths,
        f"{prefix}members": members.items,
    }


def _blocks(archive: Archive, prefix: str, listed: list[Any]) -> list[Block]:
    for own in listed:
        if _types(own) != [str, int, int] or not (0 < own[1] < 2**31 and 0 <= own[2] < 2**8):
            raise damaged(f"{own!r:.60} is not a kind, a count and a number of parameters")
    elements, counts, items = (
        archive.take(prefix + name, int) for name in ("elements", "member_counts", "members")
    )
    parameters, members = (
        archive.take(f"{prefix}parameters", float),
        Lists(starts_of(counts), items),
    )
    rows, numbers = sum(own[1] for own in listed), sum(own[1] * own[2] for own in listed)
    if (len(elements), len(counts), len(parameters), len(items)) != (
        rows,
        rows,
        numbers,
        counts.sum(),
    ):
        raise InputError(f"malformed: the arrays {prefix}* do not have the lengths that it states")
    blocks, row, number = [], 0, 0
    for kind, count, width in listed:
        own = np.arange(row, row := row + count)
        values = parameters[number : (number := number + count * width)].reshape(count, width)
        blocks.append(Block(kind, elements[own], values, members.select(own)))
    return blocks


def _part(archive: Archive, folder: str, listed: Mapping[str, Any]) -> PartProof:
    require_keys(listed, _PART, "a part")
    tables = (_blocks(archive, f"{folder}{name}_", listed[key]) for key, name in _TABLES.items())
    return PartProof(Catalogue(*tables), archive.take_certificate(folder), float(listed["price"]))


def _split(item: Any) -> Split | None:
    if item is None:
        return None
    if _types(item) != [str, int, float] or item[0] not in SPLIT_KINDS or item[1] < 0:
        raise damaged(f"{item!r:.60} is neither a split nor a part")
    if not math.isfinite(item[2]):
        raise damaged(f"a range cannot be split at {item[2]}")
    return Split(*item)


def _stages(archive: Archive) -> tuple[Stage, ...]:
    lengths, limits = (archive.take(f"stage_{name}", int) for name in ("lengths", "limits"))
    values, ends = archive.take("stage_values", float), starts_of(lengths).tolist()
    if not (ends[-1] == len(limits) == len(values) and len(lengths) <= MOST_STAGES):
        raise InputError("malformed: its stages are too many, or of the wrong length")
    return tuple(Stage(limits[a:b], values[a:b]) for a, b in zip(ends, ends[1:], strict=False))


def _witness(archive: Archive) -> Witness:
    return {
        name: archive.take(f"witness/{name}", int if kind is np.int32 else float, True).astype(kind)
        for name, kind in WITNESS_ARRAYS.items()
    }


def _types(item: Any) -> list[type]:
    return [type(own) for own in item] if isinstance(item, list) else []
