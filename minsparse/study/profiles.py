"""Which solves each profile recomputes. The others are read from the stored records."""

from collections.abc import Sequence

from minsparse.study.cells import Cell, collect
from minsparse.study.jobs import Job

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


def gather(jobs: Sequence[Job], profile: str, output: str, scheduler: str) -> dict[Job, Cell]:
    recompute = {"stored": [], "quick": [job for job in jobs if job.key in QUICK], "full": jobs}
    return collect(jobs, recompute[profile], output, scheduler or None)
