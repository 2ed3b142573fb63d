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
from minsparse.report.result import Result
from minsparse.resources import resource_path
from minsparse.study import godard, sweep
from minsparse.study.audit import certificates_folder, faults, shipped_certificate
from minsparse.study.cells import mismatch, study_source
from minsparse.study.jobs import case57_jobs, godard_jobs, pglib_jobs, sweep_jobs, table_jobs
from minsparse.verification.writing import file_checksum

CERTIFICATE_BYTES = 40_000_000  # in all


def store(folders: Sequence[Path]) -> list[str]:
    """Where several folders answer one job, the last counts. Returns a report."""
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder}: no such folder")
    found = {path.stem: path for folder in folders for path in sorted(folder.glob("*.json"))}
    tables, refused = _sound(table_jobs(), found)
    instances, more = _sound(godard_jobs(), found)
    grids, others = _sound(sweep_jobs(), found)
    for paths, home in ((tables, "records"), (grids, sweep.FOLDER)):
        for path in paths.values():
            records.write_whole(resource_path("data") / home / path.name, path.read_bytes())
    study_source.cache_clear()
    rows = godard.update({job: records.read(path) for job, path in instances.items()})
    kept = _choose_certificates(tables)
    megabytes = sum(path.stat().st_size for path in kept) / 1e6
    return [
        *dict.fromkeys(refused + more + others),
        f"stored {len(tables)} records of the tables, {len(grids)} of PGLib v23.07, "
        f"and {len(instances)} of Godard's instances, whose file now has {rows} rows",
        f"certificates/ holds {len(kept)}, of {megabytes:.1f} MB",
    ]


def _sound(jobs: Iterable[Job], found: dict[str, Path]) -> tuple[dict[Job, Path], list[str]]:
    sound, refused = {}, []
    for job in jobs:
        if path := found.get(job.key):
            wrong = faults(path, None) or _off_the_rule(job, records.read(path))
            if wrong:
                refused.append(f"not stored: {path} differs from the study: {', '.join(wrong)}")
            else:
                sound[job] = path
    return sound, refused


def _off_the_rule(job: Job, result: Result) -> list[str]:
    limits = [
        name
        for name in ("time_limit", "work_limit")
        if result.settings.get(name) != getattr(job, name)
    ]
    # Godard's instances have the default time limit, and close long before it.
    return mismatch(job, result) + (limits if job.work_limit else [])


def _choose_certificates(fresh: dict[Job, Path]) -> list[Path]:
    """The smallest of `minimal` in Tables II and III that match a stored record."""
    home, matching = certificates_folder(), []
    for job in case57_jobs() + pglib_jobs():
        record = record_path(resource_path("data") / "records", job.key)
        proof = records.certificate_of(fresh[job]) if job in fresh else shipped_certificate(job)
        if job.sparsity == "minimal" and record.exists() and proof.exists():
            if records.read(record).provenance.get("certificate_sha256") == file_checksum(proof):
                matching.append(proof)
    chosen, room = {}, CERTIFICATE_BYTES
    for proof in sorted(matching, key=lambda path: path.stat().st_size):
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
