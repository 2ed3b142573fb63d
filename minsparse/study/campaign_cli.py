"""The options of `python -m minsparse.study.campaign`."""

import argparse
import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

from minsparse.campaign.job import MEMORY_LIMIT_MB, Job
from minsparse.errors import InputError
from minsparse.study.campaign import run, show_progress
from minsparse.study.jobs import case57_jobs, named_buses, pglib_jobs


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        jobs = _selected(options)
        if options.list:
            print("\n".join(job.key for job in jobs))
            return 0
        show_progress()
        results = run(jobs, options.output, options.scheduler, again=options.again)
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
    jobs = case57_jobs() if options.study != "pglib" else []
    jobs += pglib_jobs() if options.study != "case57" else []
    for pattern in options.cases:
        if not any(fnmatchcase(job.case, pattern) for job in jobs):
            raise InputError(f"no case of the study matches {pattern!r}")
    limits = {name: getattr(options, name) for name in ("time_limit", "memory_limit_mb", "threads")}
    chosen = [
        replace(job, **limits)
        for job in jobs
        if any(fnmatchcase(job.case, pattern) for pattern in options.cases or ["*"])
        and options.min_buses <= named_buses(job.case) <= options.max_buses
        and options.sparsity in (None, job.sparsity)
        and options.order in (None, job.order)
    ]
    if not chosen:
        raise InputError("no job passes all these filters")
    return chosen


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m minsparse.study.campaign",
        description="Solve the study's instances, one record each. Run it again to resume.",
    )
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="names, or patterns such as '*__api'")
    add("--study", choices=("case57", "pglib"), help="(default: both)")
    add("--sparsity", choices=("auto", "minimal", "clique"))
    add("--order", type=int, choices=(1, 2))
    add("--min-buses", type=int, default=0, metavar="N")
    add("--max-buses", type=int, default=math.inf, metavar="N")
    add("--time-limit", type=float, metavar="SECONDS", help="of each solve")
    add("--memory-limit-mb", type=float, default=MEMORY_LIMIT_MB, metavar="MB")
    add("--threads", type=int, metavar="N", help="of each solve (default: all cores)")
    add("--output", type=Path, default=Path("figures/records"), metavar="DIR", help="for records")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster")
    add("--again", action="store_true", help="solve even what is already recorded")
    add("--list", action="store_true", help="print the selected jobs and solve nothing")
    return parser
