"""The solves that the study is made of."""

import csv

from minsparse.campaign.job import Job
from minsparse.resources import resource_path


def case57_jobs() -> list[Job]:
    """Tables I and II. The order-2 cliques fit in memory only with phase symmetry."""
    return [
        Job(f"case57_{row['instance']}", sparsity, order, symmetry)
        for sparsity, order, symmetry in (
            ("minimal", 1, None),
            ("clique", 1, None),
            ("minimal", 2, None),
            ("clique", 2, "phase"),
        )
        for row in _reference("case57_costs.csv")
    ]


def pglib_jobs() -> list[Job]:
    """Table III, by our best method and by the paper's, smallest grid first."""
    cases = sorted(pglib_checksums(), key=named_buses)
    return [Job(case, sparsity) for case in cases for sparsity in ("auto", "minimal")]


def pglib_checksums() -> dict[str, str]:
    """The SHA-256 of each v21.07 file, by case name."""
    return {
        row["file"].removeprefix("pglib_opf_").removesuffix(".m"): row["sha256"]
        for row in _reference("pglib_v21.07.csv")
    }


def named_buses(case: str) -> int:
    """The number in a name such as case118_ieee__api."""
    return int(case.removeprefix("case").partition("_")[0])


def _reference(name: str) -> list[dict[str, str]]:
    with (resource_path("data") / "reference" / name).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))
