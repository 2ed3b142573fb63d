"""Check a grid's certificate against its case. No solver is imported here."""

import math
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from minsparse.cases import Case, CaseSource, load_case
from minsparse.errors import InputError
from minsparse.existence.check import Witness, check_witness
from minsparse.grid.network import OperatingPoint
from minsparse.grid.power_flow import FEASIBILITY_TOLERANCE, cost, gap_floor, violation
from minsparse.model.load_scale import LOADABILITY, scale_bounds
from minsparse.proof.gap import gap_percent
from minsparse.proof.storage import Archive
from minsparse.verification.header import CLAIM_SLACK, Proof
from minsparse.verification.old_formats import format_1, format_2
from minsparse.verification.present_format import format_3
from minsparse.verification.writing import file_checksum

# By format version: each checks its header, finds its problem and proves a lower bound on it.
_READERS = {1: format_1, 2: format_2, 3: format_3}

POINT_TOLERANCE = 2 * FEASIBILITY_TOLERANCE  # another machine may round a point's flows differently
# Where prices are extreme, that tolerance can put a point's cost below the bound by this share.
# No solve writes bounds that are further out of order.
ORDER_SLACK = 1e-3

_UNKNOWN = dict.fromkeys(
    ["lower_bound", "upper_bound", "gap_percent", "gap_floor", "simplified", "changes"]
) | {"upper_proved": False}


def verify(case: CaseSource, certificate: str | os.PathLike[str]) -> dict[str, Any]:
    """Rebuild the problem from the case, and prove the certificate's claims or say why not.

    Parameters
    ----------
    case : str, path, dict, pandapower net or Case
        The grid, as `solve` takes it.
    certificate : str or path
        From `solve` or `loadability`. A missing file raises InputError; a bad one is rejected.

    Returns
    -------
    dict
        `verified`, and a `status` of "bound", "infeasible" or "rejected", the last with a `reason`.
        `lower_bound`, `upper_bound` and `gap_percent` are those proved here. `upper_proved` says
        whether an exactly feasible point is proved to exist, or one only met the tolerance.
        `changes` names every way in which the problem differs from the case as its file has it.
        For a file from `loadability`, the cost is minus the scale of the loads. No scale is then
        feasible past `infeasible_above`, and one is that is `reached_at_least`, or higher.

    Examples
    --------
    >>> import minsparse, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = minsparse.solve("case5_pjm", load_scale=0.9, certificate=f"{folder}/proof")
    ...     found = minsparse.verify("case5_pjm", f"{folder}/proof")
    >>> found["status"], found["changes"]
    ('bound', {'load_scale': 0.9})
    """
    started, loaded, path = time.monotonic(), load_case(case, costs_needed=False), Path(certificate)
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
    archive = Archive(path)
    try:
        with np.errstate(all="ignore"):
            proof = _READERS[archive.version](case, archive)
        _require_claim(proof, archive.header["lower_bound"])
        upper, notes = _upper_bound(proof, archive.header.get("upper_bound"))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except OverflowError as error:
        raise InputError(f"{path}: its numbers are too large to check") from error
    except MemoryError as error:
        raise InputError(f"{path}: too large to check in this machine's memory") from error
    problem = {
        "simplified": proof.simplified,
        "changes": proof.case.changes | ({"simplified": True} if proof.simplified else {}),
        "notes": [*proof.case.notes, *notes],
    }
    if LOADABILITY in proof.case.changes:
        problem |= scale_bounds(proof.lower, upper.get("upper_bound"))
    if proof.lower == math.inf:
        return problem | {"status": "infeasible"}
    return problem | {"status": "bound", "lower_bound": proof.lower} | upper


def _require_claim(proof: Proof, claimed: float | None) -> None:
    needed = math.inf if claimed is None else claimed - proof.slack * abs(claimed)
    if not proof.lower >= needed or proof.lower == -math.inf:
        claim = "that no point is feasible" if claimed is None else f"{claimed:.10g}"
        raise InputError(
            f"it claims {claim} but proves only {proof.lower:.10g}: "
            "the bound was raised, or a Gram matrix or multiplier is damaged"
        )


def _upper_bound(proof: Proof, claimed: float | None) -> tuple[dict[str, Any], list[str]]:
    """What the stored point adds to the result, and notes on it."""
    network, buses, values = proof.modelled, proof.modelled.bus_count, proof.point
    if claimed is None:
        if len(values) or proof.witness:
            raise InputError("it has a point, but does not say what that costs")
        return {}, []
    if len(values) != buses + len(network.generators.bus):
        raise InputError("its point does not have one value for each bus and generator")
    point = OperatingPoint(values[:buses], values[buses:])
    if not (broken := violation(network, point)) <= POINT_TOLERANCE:
        raise InputError(f"its point breaks a constraint by {broken:.2g} per unit")
    upper, floor = cost(network, point), gap_floor(network, point)
    if proof.witness:
        upper = _proved_cost(proof, proof.witness)
    scale = max(abs(upper), floor)
    if not abs(upper - claimed) <= CLAIM_SLACK * scale < math.inf:
        raise InputError(f"it claims a point of cost {claimed:.10g}, but it costs {upper:.10g}")
    if not proof.lower <= upper + (0 if proof.witness else ORDER_SLACK * scale):
        raise InputError(
            f"its bounds are out of order: its point costs {upper:.10g}, "
            f"but it proves a lower bound of {proof.lower:.10g}"
        )
    whole = proof.case.network.simplified() if proof.simplified else proof.case.network
    if not (broken := violation(whole, point)) <= POINT_TOLERANCE:
        return {}, [
            f"The stored point gives no upper bound. It is {broken:.2g} per unit from a power "
            "factor, capability curve or reference angle, which this certificate's format lacks."
        ]
    below = "The point costs less than the bound, as it is feasible only within tolerance."
    gap = gap_percent(proof.lower, upper, floor)
    found = {"upper_bound": upper, "gap_percent": gap, "gap_floor": floor}
    return found | {"upper_proved": bool(proof.witness)}, [below] if upper < proof.lower else []


def _proved_cost(proof: Proof, witness: Witness) -> float:
    bound, reason = check_witness(proof.modelled, witness)
    if bound is None:
        raise InputError(f"it does not prove that an exactly feasible point exists: {reason}")
    return bound
