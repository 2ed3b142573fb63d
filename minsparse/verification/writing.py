"""A grid's certificate file: what its header says, and how its point is laid out."""

import hashlib
import math
import os
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from minsparse.cases import Case
from minsparse.errors import InputError
from minsparse.grid.network import OperatingPoint
from minsparse.grid.power_flow import cost
from minsparse.legacy.bound import as_then_modelled
from minsparse.model.formulation import Formulation
from minsparse.model.settings import Model
from minsparse.proof.certificate import Certificate
from minsparse.proof.storage import write_certificate


def require_writable(path: Path) -> None:
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: cannot write a file there")


def save_certificate(
    path: Path,
    case: Case,
    model: Model,
    formulation: Formulation,
    certificate: Certificate,
    bound: float,
    point: OperatingPoint | None,
) -> str:
    """Write the proofs of both bounds, and return the file's checksum."""
    header = {
        "case": case.name,
        "changes": case.changes,
        "fingerprint": as_then_modelled(case.network).fingerprint(),
        "model": asdict(model),
        "derivation": formulation.derivation,
        "gram_sha256": gram_checksum(certificate),
        "lower_bound": None if bound == math.inf else bound,  # None claims infeasibility
        "upper_bound": None if point is None else cost(case.network, point),
    }
    if point is not None:
        certificate = replace(certificate, point=np.concatenate([point.voltage, point.power]))
    write_certificate(path, certificate, header)
    return file_checksum(path)


def file_checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def gram_checksum(certificate: Certificate) -> str:
    digest = hashlib.sha256()
    for proof in certificate.sets:
        for gram in proof.grams:
            digest.update((np.tril(gram) + 0j).astype("<c16").tobytes())  # + 0j drops signs of 0
    return digest.hexdigest()
