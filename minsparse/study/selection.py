"""From a notebook's parameters to its solves."""

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import TypeVar

from minsparse.campaign.job import Job
from minsparse.cases.godard import NAMES
from minsparse.errors import InputError
from minsparse.study import published
from minsparse.study.jobs import case57_job, paper_instances, pglib_job

Item = TypeVar("Item", int, str)


def case57_selection(
    instances: int | list[int] | None,
    methods: str | list[str],
    order: int | None,
    cap: int | None,
    time_limit: float | None,
) -> list[Job]:
    numbers = paper_instances() if instances is None else _listed("instances", instances)
    if unknown := [number for number in numbers if not 1 <= number <= len(NAMES)]:
        raise InputError(f"instances run from 1 to {len(NAMES)}, so there is no {unknown[0]}")
    jobs = [
        case57_job(number, method, own, cap)
        for own in ((1, 2) if order is None else [order])
        for method in _listed("methods", methods, ("clique", "minimal", "hybrid", "auto"))
        for number in numbers
    ]
    return _limited(jobs, time_limit)


def pglib_selection(
    cases: str | list[str],
    variants: str | list[str],
    max_buses: int | None,
    methods: str | list[str],
    order: int,
    cap: int | None,
    time_limit: float | None,
) -> list[Job]:
    """A pattern may match a grid's name, or an instance's with its variant."""
    paper = published.pglib()
    paper = paper[paper["variant"].isin(_listed("variants", variants, ("typ", "api", "sad")))]
    paper = paper if max_buses is None else paper[paper["buses"] <= max_buses]
    chosen: dict[str, None] = {}
    for pattern in _listed("cases", cases):
        found = [
            i for i, grid in paper["case"].items() if fnmatchcase(i, pattern) or grid == pattern
        ]
        if not found:
            raise InputError(
                f"none of the paper's cases of these variants and sizes is {pattern!r}"
            )
        chosen |= dict.fromkeys(found)
    jobs = [
        pglib_job(case, method, order, cap)
        for case in paper.index.intersection(list(chosen), sort=False)
        for method in _listed("methods", methods, ("minimal", "auto"))
    ]
    return _limited(jobs, time_limit)


def _limited(jobs: list[Job], time_limit: float | None) -> list[Job]:
    return jobs if time_limit is None else [replace(job, time_limit=time_limit) for job in jobs]


def _listed(name: str, given: Item | list[Item], choices: Sequence[Item] = ()) -> list[Item]:
    items = list(dict.fromkeys(given)) if isinstance(given, list) else [given]
    if not items or (choices and not set(items) <= set(choices)):
        among = f" of {', '.join(map(str, choices))}" if choices else ""
        raise InputError(f"{name} must be one or more{among}, not {given!r}")
    return items
