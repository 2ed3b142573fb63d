"""The results on the paper's instances, in a few figures."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from minsparse.study.comparison import GAP_MARGIN, seconds_to_paper_gap
from minsparse.study.measures import EARLIER
from minsparse.study.pglib import MB_PER_GB, Study
from minsparse.study.table import Table, figures_table

Row = tuple[str, float, int, int]  # a quantity, its value, and the instances run and meant


def scoreboard_table(study: Study) -> Table:
    study = study.on_one_machine
    rows = [
        (f"{method}, {scope}", *row)
        for scope, part in (("up to 1,000 buses", study.small), ("RTE", study.rte))
        for method, ours in part.methods.items()
        for row in _results(part, method, ours)
        if len(ours)
    ]
    caption = (
        "Our results on the paper's instances, from the records. Reaching the paper's gap allows "
        f"{GAP_MARGIN} points. Our times and memory are those of one machine. "
        "The paper's times are from another."
    )
    return figures_table("scoreboard", caption, rows)


def _results(study: Study, method: str, ours: pd.DataFrame) -> Iterator[Row]:
    paper, gap = study.paper, ours["gap"]
    for what, value in {
        "with a certified gap": gap.count(),
        "gap under 1%": (gap < 1).sum(),
        "gap under 0.01%": (gap < 0.01).sum(),
        "largest gap, %": gap.max(),
        "records from earlier code": (ours["source"] == EARLIER).sum(),
    }.items():
        yield what, value, ours["run"].sum(), len(ours)
    yield "longest run, s", ours["seconds"].max(), ours["seconds"].count(), len(ours)
    yield (
        "most memory, GB",
        ours["memory_mb"].max() / MB_PER_GB,
        ours["memory_mb"].count(),
        len(ours),
    )
    valid, reached = paper["gap"].notna(), gap <= paper["gap"] + GAP_MARGIN
    yield "reaching the paper's gap", reached.sum(), (ours["run"] & valid).sum(), valid.sum()
    if method == "auto":
        what, seconds = "time to reach it", seconds_to_paper_gap(study)
    else:
        what, seconds, valid = "time", ours["seconds"].where(ours["finished"]), paper["seconds"] > 0
    ratios = (seconds / paper["seconds"]).dropna()
    mean = np.exp(np.log(ratios).mean())
    yield f"{what} over the paper's time, geometric mean", mean, len(ratios), valid.sum()
