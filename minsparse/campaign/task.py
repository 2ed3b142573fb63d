"""A job tied to its input: what its record must say, and how to get one."""

import json
import shutil
import sys
import tempfile
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from minsparse.campaign import records
from minsparse.campaign.isolation import run_limited
from minsparse.campaign.job import Job
from minsparse.cases import Case
from minsparse.model.settings import TARGET_GAP
from minsparse.report import provenance
from minsparse.report.result import Result, Status

WORKER = (sys.executable, "-P", "-m", "minsparse.campaign.worker")
LONGEST_SECONDS = 86_400.0  # for a job without a time limit
START_SECONDS = 120.0  # imports and compilation, which the solver's own clock may not see


@dataclass(frozen=True)
class Task:
    job: Job
    name: str
    settings: dict[str, Any]
    origin: dict[str, Any]  # the part of the provenance that describes the case

    @staticmethod
    def of(job: Job, case: Case) -> "Task":
        settings = method(job, case.implies_simplified)
        limit = job.model(case.implies_simplified).time_limit(
            job.time_limit, case.network.bus_count
        )
        settings |= {"time_limit": limit, "memory_limit_mb": job.memory_limit_mb}
        if job.threads is not None:
            settings["threads"] = job.threads
        origin = {
            "case_sha256": case.sha256,
            "case_source": case.source,
            "pglib_version": case.pglib_version,
        }
        return Task(job, case.name, settings, origin)

    def differences(self, result: Result) -> list[str]:
        return differences(result, self.settings, {self.origin["case_sha256"]})

    def solve(self, folder: Path) -> Result:
        """Solve in a new process, with checkpoints in `folder`. Any failure is a result."""
        job = self.job
        checkpoint = folder / "checkpoints" / job.key
        resumed = any(checkpoint.glob("*"))
        options = asdict(job)
        del options["memory_limit_mb"]
        if folder.is_dir():  # a Dask worker may not see it
            options["checkpoint"] = str(checkpoint)
        limit = self.settings["time_limit"]
        seconds = LONGEST_SECONDS if limit is None else limit + START_SECONDS
        with tempfile.TemporaryDirectory() as scratch:
            record = Path(scratch) / "record.json"
            command = [*WORKER, json.dumps(options), str(record)]
            ended = run_limited(command, seconds, job.memory_limit_mb)
            if not record.exists():
                failed = self.failure(ended.failure or "the process left no record")
                return replace(failed, seconds=ended.seconds, peak_memory_mb=ended.peak_memory_mb)
            result = records.read(record)
        # Left in place, it would give a later solve a head start that its time does not show.
        shutil.rmtree(checkpoint, ignore_errors=True)
        return replace(
            result,
            settings=result.settings | {"memory_limit_mb": job.memory_limit_mb},
            provenance=result.provenance | ({"resumed": True} if resumed else {}),
        )

    def failure(self, message: str) -> Result:
        return Result(
            case=self.name,
            status=Status.FAILED,
            message=message,
            settings={"threads": None} | self.settings,
            provenance=self.origin | provenance.machine(),
        )


def method(job: Job, implies_simplified: bool) -> dict[str, Any]:
    """The settings that say what is solved, as opposed to with how much time and memory."""
    return asdict(job.model(implies_simplified)) | {"solver": "native", "target_gap": TARGET_GAP}


def differences(result: Result, settings: dict[str, Any], checksums: set[str]) -> list[str]:
    """The names of what a record has other than wanted."""
    names = [name for name, value in settings.items() if result.settings.get(name) != value]
    same_input = any(result.provenance.get("case_sha256") == own for own in checksums)
    return names if same_input else [*names, "case_sha256"]
