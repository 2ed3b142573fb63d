"""The study's solves without its notebooks: python -m minsparse.study.campaign."""

import argparse
import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

from minsparse.campaign.job import MEMORY_LIMIT_MB, Job
from minsparse.campaign.runner import show_progress
from minsparse.errors import InputError, require_count
from minsparse.study.cells import Cell, collect, run, stored
from minsparse.study.jobs import (
    cap_jobs,
    case57_jobs,
    godard_jobs,
    named_buses,
    pglib_jobs,
    regrouped_jobs,
    sweep_jobs,
)

__all__ = ["Cell", "collect", "main", "run", "show_progress"]

STUDIES = {
    "case57": case57_jobs,
    "pglib": pglib_jobs,
    "caps": cap_jobs,
    "regrouped": regrouped_jobs,
    "godard": godard_jobs,
    "sweep": sweep_jobs,
}


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        require_count("jobs", options.jobs, 1)
        jobs = _selected(options)
        if options.list:
            print("".join(f"{job.key}\n" for job in jobs), end="")
            return 0
        show_progress()
        folder, scheduler = options.output, options.scheduler
        results = run(jobs, folder, scheduler, again=options.again, at_once=options.jobs)
    except (InputError, OSError) as error:
        print(f"campaign: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("campaign: interrupted; the same command resumes it", file=sys.stderr)
        return 1
    certified = sum(result.certified for result in results.values())
    print(f"{certified} of {len(results)} certified; the records are in {options.output}")
    return 0 if certified == len(results) else 1


def _selected(options: argparse.Namespace) -> list[Job]:
    jobs = STUDIES[options.study]() if options.study else case57_jobs() + pglib_jobs()
    for pattern in options.cases:
        if not any(fnmatchcase(job.name, pattern) for job in jobs):
            raise InputError(f"no case of the study matches {pattern!r}")
    limits = {name: getattr(options, name) for name in ("time_limit", "memory_limit_mb", "threads")}
    chosen = [
        replace(job, **{name: value for name, value in limits.items() if value is not None})
        for job in jobs
        if any(fnmatchcase(job.name, pattern) for pattern in options.cases or ["*"])
        and options.min_buses <= named_buses(job.name) <= options.max_buses
        and options.sparsity in (None, job.sparsity)
        and options.order in (None, job.order)
    ]
    if not chosen:
        raise InputError("no job passes all these filters")
    return [job for job in chosen if not (options.missing and stored(job).result)]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m minsparse.study.campaign",
        description="Solve the study's instances, each with a record and a certificate. "
        "Run it again to resume.",
    )
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="names, or patterns such as '*__api'")
    add("--study", choices=STUDIES, help="(default: case57 and pglib)")
    add("--sparsity", choices=("auto", "minimal", "clique"))
    add("--order", type=int, choices=(1, 2))
    add("--min-buses", type=int, default=0, metavar="N")
    add("--max-buses", type=int, default=math.inf, metavar="N")
    add("--missing", action="store_true", help="only what the package has no record of")
    add("--time-limit", type=float, metavar="SECONDS", help="of each solve")
    add("--memory-limit-mb", type=float, default=MEMORY_LIMIT_MB, metavar="MB")
    add("--jobs", type=int, default=1, metavar="N", help="solves at a time (default 1)")
    add("--threads", type=int, metavar="N", help="of each solve (default: its share of the cores)")
    add("--output", type=Path, default=Path("figures/records"), metavar="DIR", help="for records")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster")
    add("--again", action="store_true", help="solve even what is already recorded")
    add("--list", action="store_true", help="print the selected jobs and solve nothing")
    return parser


if __name__ == "__main__":
    sys.exit(main())
