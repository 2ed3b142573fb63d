"""Write a grid's certificate, and check one against its case. No solver is imported here."""

import hashlib
import os
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from minsparse.cases import Case, CaseSource, load_case
from minsparse.errors import InputError
from minsparse.model.formulation import REVISION
from minsparse.model.settings import Model
from minsparse.proof.certificate import Certificate
from minsparse.proof.check import cost_ceiling, proven_bound
from minsparse.proof.storage import read_certificate, write_certificate

# Another machine may round the model's coefficients, or the check, a little differently.
CLAIM_SLACK = 1e-9


def require_writable(path: Path) -> None:
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: cannot write a file there")


def save_certificate(
    path: Path, case: Case, model: Model, certificate: Certificate, bound: float
) -> None:
    header = {
        "case": case.name,
        "fingerprint": case.network.fingerprint(),
        "model": asdict(model),
        "revision": REVISION,
        "gram_sha256": _gram_checksum(certificate),
        "lower_bound": bound,
    }
    write_certificate(path, certificate, header)


def verify(case: CaseSource, certificate: str | os.PathLike[str]) -> dict[str, Any]:
    """Rebuild the polynomials from the case, and prove the certificate's claim or say why not.

    The `lower_bound` returned is the one proved here. A missing file raises InputError.
    """
    started, loaded, path = time.monotonic(), load_case(case), Path(certificate)
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        (bound, simplified), reason = _prove(loaded, path), None
        status = "infeasible" if bound is None else "bound"
    except InputError as error:
        bound, simplified, reason, status = None, None, str(error), "rejected"
    return {
        "case": loaded.name,
        "verified": reason is None,
        "status": status,
        "lower_bound": bound,
        "simplified": simplified,
        "reason": reason,
        "seconds": time.monotonic() - started,
    }


def _prove(case: Case, path: Path) -> tuple[float | None, bool]:
    """The bound, or None if the grid is proved infeasible; and whether limits were left out."""
    certificate, header = read_certificate(path)
    try:
        model, claimed = Model.checked(False, **header["model"]), float(header["lower_bound"])
        origin, fingerprint = header["case"], header["fingerprint"]
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: its header is damaged ({error!r})") from error
    if fingerprint != case.network.fingerprint():
        raise InputError(f"{path} is for other data: the case {origin!r}, or an edited copy")
    problem = model.formulate(case.network, header.get("revision", 1)).problem
    bound, ceiling = proven_bound(problem, certificate), cost_ceiling(problem)
    if not bound >= claimed - CLAIM_SLACK * abs(claimed) > -float("inf"):
        raise InputError(
            f"{path} claims {claimed:.10g} but proves only {bound:.10g}: "
            "the bound was raised, or a Gram matrix or multiplier is damaged"
        )
    if header.get("gram_sha256") != _gram_checksum(certificate):  # the checker mends small damage
        raise InputError(f"{path}: a Gram matrix is damaged, as its checksum has changed")
    return None if bound > ceiling else bound, model.simplified


def _gram_checksum(certificate: Certificate) -> str:
    digest = hashlib.sha256()
    for proof in certificate.sets:
        for gram in proof.grams:
            digest.update((np.tril(gram) + 0j).astype("<c16").tobytes())  # + 0j drops signs of 0
    return digest.hexdigest()
