"""Check a grid's certificate against its case. No solver is imported here."""

import math
import os
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from minsparse.cases import Case, CaseSource, load_case
from minsparse.errors import InputError
from minsparse.grid.network import Network, OperatingPoint
from minsparse.grid.power_flow import FEASIBILITY_TOLERANCE, cost, gap_floor, violation
from minsparse.model.formulation import Formulation
from minsparse.model.settings import Model
from minsparse.proof.certificate import Certificate
from minsparse.proof.gap import gap_percent
from minsparse.proof.storage import read_certificate
from minsparse.verification.grid_bound import grid_bound
from minsparse.verification.writing import file_checksum, gram_checksum

# Another machine may round the model's coefficients, the check or a point's flows differently.
CLAIM_SLACK = 1e-9
POINT_SLACK = 2.0  # times the tolerance that the point met when it was written
# A sound certificate for a problem whose angle limits we have since corrected loses a little.
MENDED_SLACK = 1e-4

_AS_MATPOWER = "This certificate reads the case as MATPOWER does: ratings limit power, not current."
_UNKNOWN = dict.fromkeys(["lower_bound", "upper_bound", "gap_percent", "simplified", "changes"])


def verify(case: CaseSource, certificate: str | os.PathLike[str]) -> dict[str, Any]:
    """Rebuild the problem from the case, and prove the certificate's claims or say why not.

    The bounds returned are those proved here. A missing file raises InputError.
    """
    started, loaded, path = time.monotonic(), load_case(case), Path(certificate)
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        proved = _prove(loaded, path)
    except InputError as error:
        proved = {"status": "rejected", "reason": str(error)}
    return {
        "case": loaded.name,
        "verified": proved["status"] != "rejected",
        "status": None,
        **_UNKNOWN,
        "reason": None,
        "notes": list(loaded.notes),
        **proved,
        "case_file": loaded.path,
        "case_source": loaded.source,
        "case_sha256": loaded.sha256,
        "certificate_sha256": file_checksum(path),
        "seconds": time.monotonic() - started,
    }


def _prove(case: Case, path: Path) -> dict[str, Any]:
    certificate, header = read_certificate(path)
    try:
        model = Model.checked(False, **header["model"])
        claimed = math.inf if header["lower_bound"] is None else float(header["lower_bound"])
        upper = None if header.get("upper_bound") is None else float(header["upper_bound"])
        derivation = header.get("derivation", {"revision": 1})
        origin, fingerprint = header["case"], header["fingerprint"]
        if "derivation" not in header and (then := case.as_matpower()) is not case:
            case = replace(then, notes=(*then.notes, _AS_MATPOWER))
        if fingerprint != case.network.fingerprint():
            case = case.varied(**header.get("changes", {}))
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: its header is damaged, or for other data ({error!r})") from error
    if fingerprint != case.network.fingerprint():
        raise InputError(f"{path} is for other data: the case {origin!r}, or an edited copy")
    formulation = model.formulate(case.network, derivation or {})
    lower = _lower_bound(formulation, certificate, claimed, path)
    if header.get("gram_sha256") != gram_checksum(certificate):  # the checker mends small damage
        raise InputError(f"{path}: a Gram matrix is damaged, as its checksum has changed")
    problem = {"simplified": model.simplified, "changes": case.changes, "notes": list(case.notes)}
    if lower == math.inf:
        return problem | {"status": "infeasible"}
    proved = problem | {"status": "bound", "lower_bound": lower}
    if upper is not None:
        upper, floor = _upper_bound(formulation.network, certificate, upper, path)
        proved |= {"upper_bound": upper, "gap_percent": gap_percent(lower, upper, floor)}
    return proved


def _lower_bound(
    formulation: Formulation, certificate: Certificate, claimed: float, path: Path
) -> float:
    bound = grid_bound(formulation, certificate)
    slack = MENDED_SLACK if formulation.mended else CLAIM_SLACK
    if not (bound == claimed or bound >= claimed - slack * abs(claimed)) or claimed == -math.inf:
        claim = "that no point is feasible" if claimed == math.inf else f"{claimed:.10g}"
        raise InputError(
            f"{path} claims {claim} but proves only {bound:.10g}: "
            "the bound was raised, or a Gram matrix or multiplier is damaged"
        )
    return bound


def _upper_bound(
    network: Network, certificate: Certificate, claimed: float, path: Path
) -> tuple[float, float]:
    """The cost of the stored point, and the floor of its gap."""
    buses = network.bus_count
    if len(certificate.point) != buses + len(network.generators.bus):
        raise InputError(f"{path}: its point does not have one value for each bus and generator")
    point = OperatingPoint(certificate.point[:buses], certificate.point[buses:])
    if not (broken := violation(network, point)) <= POINT_SLACK * FEASIBILITY_TOLERANCE:
        raise InputError(f"{path}: its point breaks a constraint by {broken:.2g} per unit")
    upper, floor = cost(network, point), gap_floor(network, point)
    if not abs(upper - claimed) <= CLAIM_SLACK * max(abs(upper), floor):
        raise InputError(f"{path} claims a point of cost {claimed:.10g}, but it costs {upper:.10g}")
    return upper, floor
