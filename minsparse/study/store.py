"""Make the records of campaigns the stored ones: python -m minsparse.study.store FOLDER..."""

import argparse
import shutil
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from minsparse.campaign import records
from minsparse.campaign.job import Job
from minsparse.campaign.runner import record_path
from minsparse.errors import InputError
from minsparse.resources import resource_path
from minsparse.study import godard, published, sweep
from minsparse.study.audit import certificates_folder, faults
from minsparse.study.cells import mismatch
from minsparse.study.jobs import godard_jobs, table_jobs
from minsparse.verification.writing import file_checksum

CERTIFICATE_BYTES = 19_000_000  # in all
MOST_CERTIFICATES = 64  # the tests and the notebooks verify each


def store(folders: Sequence[Path]) -> list[str]:
    """Where several folders answer one job, the last counts. Returns a report."""
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder}: no such folder")
    found = {path.stem: path for folder in folders for path in sorted(folder.glob("*.json"))}
    tables, refused = _sound(table_jobs(), found)
    instances, more = _sound(godard_jobs(), found)
    grids = [found[key] for key in sweep.keys().values() if key in found]
    for paths, home in ((tables.values(), "records"), (grids, sweep.FOLDER)):
        for path in paths:
            records.write_whole(resource_path("data") / home / path.name, path.read_bytes())
    rows = godard.update({job: records.read(path) for job, path in instances.items()})
    kept = _choose_certificates(tables)
    megabytes = sum(path.stat().st_size for path in kept) / 1e6
    return [
        *dict.fromkeys(refused + more),
        f"stored {len(tables)} records of the tables, {len(grids)} of PGLib v23.07, "
        f"and {len(instances)} of Godard's instances, whose file now has {rows} rows",
        f"certificates/ holds {len(kept)}, of {megabytes:.1f} MB",
    ]


def _sound(jobs: Iterable[Job], found: dict[str, Path]) -> tuple[dict[Job, Path], list[str]]:
    sound, refused = {}, []
    for job in jobs:
        if path := found.get(job.key):
            wrong = faults(path, None) or mismatch(job, records.read(path))
            if wrong:
                refused.append(f"not stored: {path} differs from the study: {', '.join(wrong)}")
            else:
                sound[job] = path
    return sound, refused


def _choose_certificates(fresh: dict[Job, Path]) -> list[Path]:
    """The smallest that match a stored record, of cases that need no download."""
    home, downloaded, matching = certificates_folder(), published.needing_download(), []
    for job in table_jobs():
        record = record_path(resource_path("data") / "records", job.key)
        proof = records.certificate_of(fresh.get(job, home / record.name))
        if record.exists() and proof.exists() and job.name not in downloaded:
            if records.read(record).provenance.get("certificate_sha256") == file_checksum(proof):
                matching.append(proof)
    chosen, room = {}, CERTIFICATE_BYTES
    for proof in sorted(matching, key=lambda path: path.stat().st_size)[:MOST_CERTIFICATES]:
        if (room := room - proof.stat().st_size) >= 0:
            chosen[home / proof.name] = proof
    home.mkdir(exist_ok=True)
    for outdated in set(home.glob("*.certificate")) - chosen.keys():
        outdated.unlink()
    for target, proof in chosen.items():
        if target != proof:
            shutil.copyfile(proof, target)
    return list(chosen)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m minsparse.study.store", description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
    try:
        print(*store(parser.parse_args(arguments).folders), sep="\n")
    except (InputError, OSError) as error:
        print(f"store: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
