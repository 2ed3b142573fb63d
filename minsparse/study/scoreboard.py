"""The project's numeric targets, each met or missed according to the records.

A worst case or a mean over some instances is met only if every one of them was measured.
"""

import operator
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from minsparse.study.comparison import GAP_MARGIN, seconds_to_paper_gap
from minsparse.study.pglib import MB_PER_GB, Study
from minsparse.study.scaling import FIT_FROM, fit, usable
from minsparse.study.table import Column, Table

ABOUT_LINEAR = 1.2  # the largest exponent that we call so

_RELATIONS = {"≥": operator.ge, "≤": operator.le, "<": operator.lt}


@dataclass(frozen=True)
class Target:
    what: str
    relation: str
    goal: float
    value: float
    measured: int  # instances behind the value
    wanted: int  # instances that the target is about
    complete: bool = True  # whether those measured are enough to decide

    @property
    def met(self) -> bool:
        return self.complete and bool(_RELATIONS[self.relation](self.value, self.goal))


def scoreboard(study: Study) -> dict[str, list[Target]]:
    """The targets, by the group of instances that they are about."""
    return {
        "Up to 793 buses": list(_small_targets(study.small)),
        "RTE": list(_rte_targets(study.rte)),
        f"From {FIT_FROM} buses": list(_growth_targets(study)),
    }


def scoreboard_table(study: Study) -> Table:
    rows = [(scope, target) for scope, group in scoreboard(study).items() for target in group]
    scopes, targets = zip(*rows, strict=True)
    return Table(
        "scoreboard",
        f"Targets met: {sum(target.met for target in targets)} of {len(targets)}. "
        "Every value is computed from our records. Times are set against the paper's as printed.",
        [
            Column("scope", scopes),
            Column("quantity", [target.what for target in targets]),
            Column("target", [f"{target.relation} {target.goal:g}" for target in targets]),
            Column("value", [target.value for target in targets], ".4g"),
            Column("measured", [f"{target.measured} of {target.wanted}" for target in targets]),
            Column("verdict", ["met" if target.met else "missed" for target in targets]),
        ],
    )


def _small_targets(study: Study) -> Iterator[Target]:
    paper, minimal = study.paper, study.minimal
    yield from _quality_targets(study, under={1: 57, 0.01: 48}, gigabytes=2)
    seconds = seconds_to_paper_gap(study)
    ratios = (seconds / paper["seconds"])[paper["gap"].notna()]
    yield _mean("auto: time to the paper's gap over the paper's time", ratios, 0.1)
    for case, goal in {"case118_ieee": 25, "case300_ieee": 60}.items():
        yield _largest(f"auto: time to the paper's gap on {case}, s", seconds[[case]], goal)
    yield _count("minimal: certified", minimal, minimal["gap"].notna())
    ratios = minimal["seconds"].where(minimal["finished"]) / paper["seconds"]
    yield _mean("minimal: time of a finished run over the paper's", ratios, 1)


def _rte_targets(study: Study) -> Iterator[Target]:
    paper, minimal, auto = study.paper, study.minimal, study.auto
    yield from _quality_targets(study, under={1: 18}, gigabytes=12)
    yield _largest("auto: longest run, minutes", auto["seconds"] / 60, 30)
    for case in ("case1951_rte", "case6468_rte"):
        run = minimal.loc[[case], ["seconds", "memory_mb"]].where(minimal["finished"], axis=0)
        ratio = run["seconds"] / paper.at[case, "seconds"]
        yield _largest(f"minimal: time to finish {case} over the paper's", ratio, 1)
        yield _largest(f"minimal: memory to finish {case}, GB", run["memory_mb"] / MB_PER_GB, 16)
    reported = minimal[paper["printed_gap"].notna()]
    yield _count("minimal: certified where the paper prints a gap", reported, reported["gap"] >= 0)
    for method, ours in (("auto", auto), ("minimal", minimal[minimal["run"]])):
        what = f"{method}: largest share of a run spent building and checking"
        yield _largest(what, ours["overhead"], 0.2, "<")


def _quality_targets(study: Study, under: dict[float, int], gigabytes: int) -> Iterator[Target]:
    paper, auto = study.paper, study.auto
    yield _count("auto: certified", auto, auto["gap"].notna())
    for gap, goal in under.items():
        yield _count(f"auto: gap under {gap:g}%", auto, auto["gap"] < gap, goal)
    excess = (auto["gap"] - paper["gap"])[paper["gap"].notna()]
    yield _largest("auto: largest excess over a valid gap of the paper's", excess, GAP_MARGIN)
    baseline = paper["baseline_cost"].dropna()  # we have none for case60_c
    above = 100 * (auto.loc[baseline.index, "upper_bound"] / baseline - 1)
    yield _largest("auto: largest excess of the upper bound over PGLib's, %", above, 0.01)
    yield _largest("auto: most memory, GB", auto["memory_mb"] / MB_PER_GB, gigabytes)


def _growth_targets(study: Study) -> Iterator[Target]:
    large = study.where(study.paper["buses"] >= FIT_FROM)
    buses = large.paper["buses"]
    # The memory of `auto` follows its time limit, and so is no evidence.
    for method, quantity, name in (
        ("minimal", "iteration_seconds", "time per iteration"),
        ("minimal", "memory_mb", "memory"),
        ("auto", "iteration_seconds", "time per iteration, first round"),
    ):
        values = usable(large.methods[method], quantity)
        law = fit(buses, values)
        # Not every instance is needed for a fit, but both ends of the range are.
        spans = bool(law and law.smallest == buses.min() and law.largest > 0.99 * buses.max())
        what, value = f"{method}: exponent of {name}", law.exponent if law else np.nan
        yield Target(what, "≤", ABOUT_LINEAR, value, values.count(), len(values), spans)


def _count(what: str, ours: pd.DataFrame, holds: pd.Series, goal: int | None = None) -> Target:
    """More runs can only raise a count, so it may be met before all are in."""
    return Target(what, "≥", goal or len(ours), holds.sum(), ours["run"].sum(), len(ours))


def _largest(what: str, values: pd.Series, goal: float, relation: str = "≤") -> Target:
    known = values.count()
    return Target(what, relation, goal, values.max(), known, len(values), known == len(values))


def _mean(what: str, ratios: pd.Series, goal: float) -> Target:
    known, mean = ratios.count(), np.exp(np.log(ratios).mean())
    return Target(
        f"{what}, geometric mean", "≤", goal, mean, known, len(ratios), known == len(ratios)
    )
