"""A job tied to its input: what its record must say, and how much memory it may need."""

import hashlib
import json
import os
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from minsparse.campaign.job import DEFAULTS, SOLVE_OPTIONS, Job
from minsparse.campaign.records import checksum_if_readable
from minsparse.cases import Case, load_case
from minsparse.cases.own_problem import OWN_KEYS
from minsparse.errors import InputError
from minsparse.report import provenance
from minsparse.report.result import Result, Status

BYTES_PER_BUS = 250  # of a case file; PGLib's have 200 to 900
BASE_MB = 350
MB_PER_BUS = {"adaptive": 0.25, "full": 1.5}  # the latter for order 2 at every bus
# How the messages of accidents start, in records that do not have the mark.
UNMARKED_ACCIDENTS = ("the process ", "MemoryError", "OSError", "FileNotFoundError")


@dataclass(frozen=True)
class Outcome:
    result: Result
    certificate: bytes | None = None
    point: bytes | None = None
    killed: bool = False  # from outside, as the system does when memory runs out


@dataclass(frozen=True)
class Task:
    job: Job
    key: str
    request: dict[str, Any]  # the input and options, which a record must match to be reused
    buses: int  # a guess, since the case has not been parsed

    @property
    def expected_mb(self) -> float:
        job = self.job
        kind = "adaptive" if job.sparsity == "auto" or job.order == 1 else "full"
        return min(BASE_MB + MB_PER_BUS[kind] * self.buses, job.memory_limit_mb)

    def differences(self, result: Result) -> list[str]:
        """Why this record does not answer the task."""
        job, asked = self.job, result.provenance.get("request")
        if result.status == Status.FAILED and not result.provenance.get("case_sha256"):
            return ["case"]  # it could not be read then, and may be now
        if _was_accident(result):
            return ["ending"]
        if isinstance(asked, dict):
            asked = asked | self._input_read(result)
            names = [n for n in self.request | asked if asked.get(n) != self.request.get(n)]
        else:
            names = self._differences_from_settings(result)
        # A limit that was not reached has not shaped the result.
        held_back = not result.certified or (result.peak_memory_mb or 0) > job.memory_limit_mb
        other_limit = result.settings.get("memory_limit_mb") != job.memory_limit_mb
        return names + ["memory_limit_mb"] * (held_back and other_limit)

    def blank(self, case: Case | None = None) -> Result:
        """What is known before the solve."""
        job, origin = self.job, {}
        settings = method(job, bool(case and case.implies_simplified))
        settings |= {
            "time_limit": job.time_limit,
            "work_limit": job.work_limit,
            "threads": job.threads,
        }
        if case:
            settings["time_limit"] = self._time_limit(case)
            origin = {
                "case_sha256": case.sha256,
                "case_source": case.source,
                "pglib_version": case.pglib_version,
            }
        return Result(
            case=case.name if case else job.name,
            status=Status.FAILED,
            buses=case.network.bus_count if case else None,
            settings=settings,
            provenance=origin,
        )

    def stamped(self, result: Result) -> Result:
        """With what `differences` will look for."""
        scenario = {"scenario": self.job.scenario.name} if self.job.scenario else {}
        request = self.request | self._input_read(result)
        return replace(
            result,
            settings=result.settings | {"memory_limit_mb": float(self.job.memory_limit_mb)},
            provenance=result.provenance | scenario | {"request": request},
        )

    def was_edited(self, result: Result) -> bool:
        """Whether the worker found other contents in the case's file than the batch did."""
        return self.request | self._input_read(result) != self.request

    def _input_read(self, result: Result) -> dict[str, Any]:
        """The request's entry for the very bytes that the worker read, if it read a file."""
        origin = result.provenance
        from_file = isinstance(self.job.case, str) and origin.get("case_source") == "file"
        return {"case": origin.get("case_sha256")} if from_file else {}

    def _differences_from_settings(self, result: Result) -> list[str]:
        """For a record of release 0.1, which states no request."""
        job = self.job
        try:
            case = load_case(job.case)
        except InputError:
            return ["case"]
        settings = method(job, case.implies_simplified) | {"time_limit": self._time_limit(case)}
        changes = [name for name in ("flow_limit", "loads", "work_limit") if name in self.request]
        return differences(result, settings | job.chosen("threads"), {case.sha256}) + changes

    def _time_limit(self, case: Case) -> float | None:
        if self.job.work_limit is not None:
            return self.job.time_limit
        model = self.job.model(case.implies_simplified)
        return model.time_limit(self.job.time_limit, case.network.bus_count)


def failed(blank: Result, message: str) -> Result:
    known = blank.provenance | provenance.machine()
    return replace(blank, message=" ".join(message.split()), provenance=known)


def accidental(result: Result) -> Result:
    """Marked as ended by something that may not happen again, so that a resume solves it again."""
    return replace(result, provenance=result.provenance | {"accident": True})


def _was_accident(result: Result) -> bool:
    unmarked = result.status == Status.FAILED and result.message.startswith(UNMARKED_ACCIDENTS)
    return unmarked or bool(result.provenance.get("accident"))


def tasks_of(jobs: Iterable[Job]) -> list[Task]:
    """Each with a key of its own, even where the file system ignores capitals."""
    jobs, survey = list(jobs), cache(_survey)
    sharing = Counter(job.key.casefold() for job in jobs)
    tasks = []
    for job in jobs:
        if isinstance(job.case, Case):
            identity, buses = job.case.network.fingerprint(), job.case.network.bus_count
            if own := [job.case.changes[key] for key in OWN_KEYS if key in job.case.changes]:
                identity = _digest([identity, own])  # a fingerprint leaves them out
        else:
            path, identity, buses = survey(job.case)
            job = replace(job, case=path)
        tasks.append(_task(job, identity, buses, sharing))
    return tasks


def method(job: Job, implies_simplified: bool) -> dict[str, Any]:
    """The settings that say what is solved, as opposed to with how much time and memory."""
    numbers = {name: float(getattr(job, name)) for name in ("target_gap", "load_scale")}
    return asdict(job.model(implies_simplified)) | {"solver": job.solver} | numbers


def differences(result: Result, settings: dict[str, Any], checksums: set[str]) -> list[str]:
    """The names of what a record has other than wanted. A setting that it lacks is the default."""
    found = DEFAULTS | result.settings
    names = [name for name, value in settings.items() if found.get(name, value) != value]
    same_input = any(result.provenance.get("case_sha256") == own for own in checksums)
    return names if same_input else [*names, "case_sha256"]


def _task(job: Job, identity: str, buses: int, sharing: Counter[str]) -> Task:
    request = {"case": identity} | job.chosen(
        *SOLVE_OPTIONS, "flow_limit", "objective", "load_scale"
    )
    if job.scenario:
        request["loads"] = _digest(job.scenario.loads)
    key = job.key
    if sharing[key.casefold()] > 1:
        key += "." + _digest([job.name, job.scenario and job.scenario.name, job.load_scale])[:8]
    return Task(job, key, request, buses)


def _survey(case: str) -> tuple[str, str, int]:
    """Where a worker finds the case, what tells it from others, and its size. Nothing is parsed."""
    path = Path(os.path.expanduser(case))
    with suppress(OSError, ValueError):
        if path.is_file() and (digest := checksum_if_readable(path)):
            return str(path.absolute()), digest, path.stat().st_size // BYTES_PER_BUS
    number = re.match(r"(?:pglib_opf_)?case(\d{1,6})", case)
    return case, path.name, int(number[1]) if number else 0


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
