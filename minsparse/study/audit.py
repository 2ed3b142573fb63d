"""Check the stored records against their certificates: python -m minsparse.study.audit."""

import argparse
import json
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from minsparse.campaign import records
from minsparse.campaign.job import Job
from minsparse.campaign.runner import record_path
from minsparse.errors import InputError
from minsparse.proof.storage import Archive
from minsparse.report.result import Result, Status
from minsparse.resources import resource_path
from minsparse.study import published
from minsparse.verification.verify import verify

TOLERANCE = 1e-8  # relative; another machine may round the check differently


def certificates_folder() -> Path:
    """Beside data/ in a checkout. A wheel has none."""
    return resource_path("data").parent / "certificates"


def shipped_certificate(job: Job) -> Path:
    """Where it is, if there is one."""
    return records.certificate_of(record_path(certificates_folder(), job.key))


def faults(record: Path, certificate: Path | None) -> list[str]:
    """What is wrong with a record. Without a certificate it can only contradict itself."""
    try:
        result = records.read(record)
        found = list(_contradictions(result, json.loads(record.read_bytes())))
        if certificate:
            found += _unproved(result, record.stem, certificate)
    except (InputError, OSError) as error:
        found = [str(error)]
    return [f"{record.name}: {fault}" for fault in found]


def audit(
    paths: Iterable[Path], certificates: Path, download: bool = True
) -> tuple[str, list[str]]:
    """A sentence on what was checked, and every fault."""
    skipped = set() if download else published.needing_download()
    proofs = {path: certificates / records.certificate_of(path).name for path in paths}
    kept = {
        path: proof
        for path, proof in proofs.items()
        if proof.exists() and path.name.partition(".")[0] not in skipped
    }
    found = [fault for path in proofs for fault in faults(path, kept.get(path))]
    return (
        f"{len(kept)} of {len(proofs)} records were checked against their certificates, "
        "and the others for consistency only."
    ), found


def require_sound(jobs: Iterable[Job]) -> str:
    """Audit the stored records of these jobs, with no download. Raises InputError at a fault."""
    paths = (record_path(resource_path("data") / "records", job.key) for job in jobs)
    checked, found = audit(filter(Path.exists, paths), certificates_folder(), download=False)
    if found:
        raise InputError("\n".join(found))
    return checked


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m minsparse.study.audit", description=__doc__)
    parser.add_argument(
        "folder",
        nargs="?",
        type=Path,
        help="of a campaign, with records and certificates side by side (default: the stored ones)",
    )
    parser.add_argument(
        "--no-download",
        action="store_true",
        help="skip the certificates of cases that are not installed",
    )
    options = parser.parse_args(arguments)
    folder = options.folder
    certificates, home = (
        folder or certificates_folder(),
        folder or resource_path("data") / "records",
    )
    named = {home / f"{path.stem}.json" for path in certificates.glob("*.certificate")}
    others = home.glob("*.json") if folder else home.parent.glob("*/*.*.*.json")
    checked, found = audit(sorted(named | set(others)), certificates, not options.no_download)
    if not named:
        found.append(f"{certificates} holds no certificate")
    print(*found, checked, f"Faults: {len(found)}.", sep="\n")
    return 1 if found else 0


def _contradictions(result: Result, raw: dict[str, object]) -> Iterator[str]:
    gap, stated = result.gap_percent, raw.get("gap_percent")
    if not _same(gap, stated, 1e-9):
        yield f"it states a gap of {stated}%, but its bounds give {gap}%"
    target = result.settings.get("target_gap", 0.0)
    if result.status == Status.GAP_CLOSED and not (
        gap is not None and gap <= 1.001 * target + 1e-9
    ):
        yield f"it is marked as closed, with a gap of {gap}%"
    last = result.history[-1].get("lower_bound") if result.history else None
    if last is not None and result.lower_bound is not None and not _same(result.lower_bound, last):
        yield f"its lower bound {result.lower_bound} is not that of its last round, {last}"


def _unproved(result: Result, key: str, certificate: Path) -> Iterator[str]:
    if Job(result.case).key.split(".")[0] != key.split(".")[0]:
        yield f"it is about another case, {result.case}"
        return
    proved = verify(result.case, certificate)
    if proved["certificate_sha256"] != result.provenance.get("certificate_sha256"):
        yield "it names another certificate, by its checksum"
    if not proved["verified"]:
        yield f"its certificate is rejected: {proved['reason']}"
        return
    if (proved["status"] == "infeasible") != (result.status == Status.INFEASIBLE):
        yield f"its status {result.status} is not what its certificate proves"
    for name, slack in (("lower_bound", 0), ("upper_bound", 0), ("gap_percent", 100 * TOLERANCE)):
        if not _same(getattr(result, name), proved[name], slack):
            yield f"its {name} is {getattr(result, name)}, but the proof gives {proved[name]}"
    for name, value in Archive(certificate).header["model"].items():
        if result.settings.get(name) != value:
            yield f"its {name} is {result.settings.get(name)}, but its certificate's is {value}"


def _same(one: object, other: object, slack: float = 0.0) -> bool:
    if isinstance(one, int | float) and isinstance(other, int | float):
        return math.isclose(one, other, rel_tol=TOLERANCE, abs_tol=slack)
    return one == other


if __name__ == "__main__":
    sys.exit(main())
