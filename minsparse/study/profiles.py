"""Which solves each profile recomputes. The others are read from the stored records."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean

from minsparse.campaign.job import Job
from minsparse.campaign.runner import log, show_progress
from minsparse.report.result import Result, Status
from minsparse.study.cells import Cell, collect, stored
from minsparse.study.jobs import named_buses, table_jobs

# Each takes seconds, and needs no download.
QUICK = frozenset(
    {
        "case57_84.minimal.1",
        "case57_84.clique.1",
        "case57_84.minimal.2",
        "case57_628.minimal.1",
        "case57_628.clique.1",
        "case3_lmbd.auto.2",
        "case3_lmbd.minimal.2",
        "case5_pjm.auto.2",
        "case5_pjm.minimal.2",
        "case14_ieee.auto.2",
        "case14_ieee.minimal.2",
        "case57_ieee.auto.2",
        "case118_ieee.auto.2",
    }
)


def gather(
    jobs: Sequence[Job], profile: str, output: str, scheduler: str, solve_missing: bool = False
) -> dict[Job, Cell]:
    """With `solve_missing`, whatever no stored record answers is solved under any profile."""
    recompute = {"stored": [], "quick": [job for job in jobs if job.key in QUICK], "full": jobs}
    chosen = list(recompute[profile])
    if solve_missing:
        chosen += [
            job for job in jobs if job not in chosen and not _answers(stored(job).result, job)
        ]
    if chosen:
        show_progress()
        log.info("%s, if nothing is recorded yet", expected_time(chosen))
    return collect(jobs, chosen, output, scheduler or None)


def expected_time(jobs: Sequence[Job]) -> str:
    """Each job is taken to last as long per bus as the nearest stored runs of its kind."""
    timed: dict[tuple[int, str, int], list[float]] = defaultdict(list)
    for job in table_jobs():
        if (result := stored(job).result) and result.seconds:
            timed[job.order, job.sparsity, named_buses(job.name)].append(result.seconds)
    total = 0.0
    for job in jobs if timed else ():
        buses = named_buses(job.name)
        like = min(
            timed, key=lambda k: (k[0] != job.order, k[1] != job.sparsity, abs(k[2] - buses))
        )
        seconds = fmean(timed[like]) * buses / like[2]
        total += min(seconds, job.time_limit or seconds, job.work_limit or seconds)
    amount = f"{total / 3600:.1f} hours" if total > 5400 else f"{max(total / 60, 1):.0f} min"
    return f"expected time: about {amount} on one core for {len(jobs):,} solves"


def _answers(result: Result | None, job: Job) -> bool:
    """Under another time limit, only a run that finished within the one asked for does."""
    if result is None or job.time_limit in (None, result.settings.get("time_limit")):
        return result is not None
    finished = result.status in (Status.GAP_CLOSED, Status.GAP_LEFT)
    return finished and (result.seconds or 0.0) <= (job.time_limit or 0.0)
