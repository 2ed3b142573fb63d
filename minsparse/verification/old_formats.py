"""Certificates of formats 1 and 2, which docs/old-certificates.md describes."""

from dataclasses import replace
from types import NoneType
from typing import Any

from minsparse.cases import Case
from minsparse.errors import InputError
from minsparse.legacy.bound import as_then_modelled, lower_bound
from minsparse.model.settings import Model
from minsparse.proof.certificate import Certificate
from minsparse.verification.header import (
    CHANGES,
    CLAIM_SLACK,
    NUMBER,
    NUMBER_OR_NULL,
    Proof,
    damaged,
    require_keys,
    with_changes,
)

# A sound certificate for a problem whose angle limits we have since corrected loses a little.
MENDED_SLACK = 1e-4

_AS_MATPOWER = "This certificate reads the case as MATPOWER does: ratings limit power, not current."
_NAMES = {"case": (str,), "fingerprint": (str,), "gram_sha256": (str,)}
_MODEL = {
    "order": (int,),
    "sparsity": (str,),
    "max_set_size": (int, NoneType),
    "simplified": (bool,),
    "symmetry": (str,),
}
_FORMAT_1: dict[str, Any] = {**_NAMES, "model": _MODEL, "lower_bound": NUMBER}
_FORMAT_2: dict[str, Any] = {
    **_NAMES,
    "changes": CHANGES,
    "model": {**_MODEL, "grouping": (str,)},
    "derivation": {"revision": (int,), "cutoff?": (float,), "splits?": (list,)},
    "lower_bound": NUMBER_OR_NULL,
    "upper_bound": NUMBER_OR_NULL,
}


def format_1(case: Case, certificate: Certificate, header: dict[str, Any]) -> Proof:
    require_keys(header, _FORMAT_1)
    _require_no_rules(case)
    if (then := case.as_matpower()) is not case:
        then = then.varied(**case.changes)
        reading = {"flow_limit": "power"}
        if case.as_read.as_matpower:
            reading["read_as"] = "MATPOWER"
        case = replace(then, changes=then.changes | reading, notes=(*then.notes, _AS_MATPOWER))
    return _proof(case, certificate, header, {"revision": 1})


def format_2(case: Case, certificate: Certificate, header: dict[str, Any]) -> Proof:
    require_keys(header, _FORMAT_2)
    _require_no_rules(case)
    if (revision := header["derivation"]["revision"]) != 2:
        raise damaged(f"format 2 has no revision {revision} of the polynomials")
    if header["fingerprint"] != as_then_modelled(case.network).fingerprint():
        case = with_changes(case, header["changes"])
    return _proof(case, certificate, header, header["derivation"])


def _require_no_rules(case: Case) -> None:
    if case.network.rules or case.network.objective:
        raise InputError("it is for other data: its format has no added constraints or objective")


def _proof(
    case: Case, certificate: Certificate, header: dict[str, Any], derivation: dict[str, Any]
) -> Proof:
    try:
        model = Model.checked(False, **header["model"])
    except InputError as error:
        raise damaged(error) from error
    network = as_then_modelled(case.network)
    if header["fingerprint"] != network.fingerprint():
        raise InputError(f"it is for other data: the case {header['case']!r}, or an edited copy")
    network = network.simplified() if model.simplified else network
    lower, mended = lower_bound(network, model, certificate, **derivation)
    return Proof(case, model.simplified, network, lower, MENDED_SLACK if mended else CLAIM_SLACK)
