"""Certificates of formats 1 and 2, which docs/old-certificates.md describes."""

from dataclasses import replace
from typing import Any

import numpy as np

from minsparse.cases import Case
from minsparse.errors import InputError
from minsparse.legacy.arrays import Stored
from minsparse.legacy.bound import as_then_modelled, lower_bound
from minsparse.proof.storage import Archive
from minsparse.verification.header import (
    CHANGES,
    CLAIM_SLACK,
    MODEL,
    NUMBER,
    NUMBER_OR_NULL,
    Proof,
    damaged,
    model_of,
    require_keys,
    with_changes,
)

# A sound certificate for a problem whose angle limits we have since corrected loses a little.
MENDED_SLACK = 1e-4

_AS_MATPOWER = "This certificate reads the case as MATPOWER does: ratings limit power, not current."
_NAMES = {"case": (str,), "fingerprint": (str,), "gram_sha256": (str,)}
_UNGROUPED = {key: types for key, types in MODEL.items() if key != "grouping"}
_FORMAT_1: dict[str, Any] = {**_NAMES, "model": _UNGROUPED, "lower_bound": NUMBER}
_FORMAT_2: dict[str, Any] = {
    **_NAMES,
    "changes": CHANGES,
    "model": MODEL,
    "derivation": {"revision": (int,), "cutoff?": (float,), "splits?": (list,)},
    "lower_bound": NUMBER_OR_NULL,
    "upper_bound": NUMBER_OR_NULL,
}


def format_1(case: Case, archive: Archive) -> Proof:
    require_keys(archive.header, _FORMAT_1)
    _require_no_rules(case)
    if (then := case.as_matpower()) is not case:
        then = then.varied(**case.changes)
        reading = {"flow_limit": "power"}
        if case.as_read.as_matpower:
            reading["read_as"] = "MATPOWER"
        case = replace(then, changes=then.changes | reading, notes=(*then.notes, _AS_MATPOWER))
    return _proof(case, archive, {"revision": 1})


def format_2(case: Case, archive: Archive) -> Proof:
    require_keys(header := archive.header, _FORMAT_2)
    _require_no_rules(case)
    if (revision := header["derivation"]["revision"]) != 2:
        raise damaged(f"format 2 has no revision {revision} of the polynomials")
    if header["fingerprint"] != as_then_modelled(case.network).fingerprint():
        case = with_changes(case, header["changes"])
    return _proof(case, archive, header["derivation"])


def _require_no_rules(case: Case) -> None:
    if case.network.rules or case.network.objective:
        raise InputError("it is for other data: its format has no added constraints or objective")


def _proof(case: Case, archive: Archive, derivation: dict[str, Any]) -> Proof:
    header, stored = archive.header, Stored(archive)
    model = model_of(header)
    network = as_then_modelled(case.network)
    if header["fingerprint"] != network.fingerprint():
        raise InputError(f"it is for other data: the case {header['case']!r}, or an edited copy")
    network = network.simplified() if model.simplified else network
    lower, mended = lower_bound(network, model, stored, **derivation)
    if header["gram_sha256"] != stored.gram_checksum():  # the checker mends small damage
        raise InputError("a Gram matrix is damaged, as its checksum has changed")
    point = archive.take("point", complex) if archive.version > 1 else np.zeros(0, complex)
    slack = MENDED_SLACK if mended else CLAIM_SLACK
    return Proof(case, model.simplified, network, lower, point, slack=slack)
