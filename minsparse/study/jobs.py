"""The solves that the study is made of."""

import csv
import re
from dataclasses import replace

from minsparse.campaign.job import Job
from minsparse.cases import godard
from minsparse.model.settings import DEFAULT_CAP
from minsparse.resources import resource_path

LONGEST_AUTO = 600.0  # units of work; below this, `auto` has as many as its default has seconds
SWEEP_TARGET = 0.01  # percent
SWEEP_WORK, SWEEP_BUSES_PER_UNIT = 60, 50
CAPS, GROUPINGS = (6, 8, 10, 12), ("far", "file")
CAP_CASES = ("case73_ieee_rts__api", "case89_pegase")
REGROUPED_CASES = ("case89_pegase", "case6468_rte", "case6470_rte")


def case57_jobs() -> list[Job]:
    """Tables I and II."""
    return [
        case57_job(instance, sparsity, order)
        for order in (1, 2)
        for sparsity in ("minimal", "clique")
        for instance in paper_instances()
    ]


def case57_job(instance: int, sparsity: str, order: int, cap: int | None = None) -> Job:
    """Past order 1, the cliques fit in memory only with phase symmetry."""
    job = Job(f"case57_{instance}", sparsity, order)
    if sparsity == "clique":
        return replace(job, symmetry="phase" if order > 1 else None)
    return job if cap is None else replace(job, max_set_size=cap)


def pglib_jobs() -> list[Job]:
    """Table III, by our best method and by the paper's, smallest grid first."""
    cases = sorted(pglib_checksums(), key=named_buses)
    return [pglib_job(case, sparsity) for case in cases for sparsity in ("auto", "minimal")]


def pglib_job(case: str, sparsity: str, order: int = 2, cap: int | None = DEFAULT_CAP) -> Job:
    job = Job(case, sparsity, order, max_set_size="default" if cap == DEFAULT_CAP else cap)
    default = job.model(False).time_limit(None, named_buses(case))
    return replace(job, work_limit=min(default, LONGEST_AUTO)) if default else job


def cap_jobs() -> list[Job]:
    """The paper's relaxation under each cap and each way of grouping lines."""
    return [
        replace(pglib_job(case, "minimal", cap=cap), grouping=grouping)
        for case in CAP_CASES
        for cap in CAPS
        for grouping in GROUPINGS
    ]


def regrouped_jobs() -> list[Job]:
    """The other grouping, on the instances where the paper prints a smaller gap than `minimal`."""
    return [replace(pglib_job(case, "minimal"), grouping="file") for case in REGROUPED_CASES]


def godard_jobs() -> list[Job]:
    """All of Godard's instances: their first-order gaps, and then `auto` to close them.

    At order 1, phase symmetry gives Table I's bound from smaller matrices.
    """
    first = [Job(case, "clique", 1, "phase") for case in godard.NAMES]
    return first + [Job(case) for case in godard.NAMES]


def sweep_jobs() -> list[Job]:
    """Every instance of PGLib v23.07 under one rule, smallest first."""
    rows = sorted(_reference("pglib_v23.07_baseline.csv"), key=lambda row: int(row["buses"]))
    return [
        Job(
            f"{row['case']}__{row['variant']}".removesuffix("__typ") + "@v23.07",
            target_gap=SWEEP_TARGET,
            work_limit=SWEEP_WORK + int(row["buses"]) / SWEEP_BUSES_PER_UNIT,
        )
        for row in rows
    ]


def table_jobs() -> list[Job]:
    """Those whose records are stored one to a file."""
    return list(dict.fromkeys([*case57_jobs(), *pglib_jobs(), *cap_jobs(), *regrouped_jobs()]))


def paper_instances() -> list[int]:
    return sorted({int(row["instance"]) for row in _reference("paper_case57.csv")})


def pglib_checksums() -> dict[str, str]:
    """The SHA-256 of each v21.07 file, by case name."""
    return {
        row["file"].removeprefix("pglib_opf_").removesuffix(".m"): row["sha256"]
        for row in _reference("pglib_v21.07.csv")
    }


def named_buses(case: str) -> int:
    """The number in a name such as case118_ieee__api."""
    return int(re.findall("[0-9]+", case)[0])


def _reference(name: str) -> list[dict[str, str]]:
    with (resource_path("data") / "reference" / name).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))
