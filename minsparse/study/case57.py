"""Tables I and II: cliques against minimal sets on Godard's instances."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure

from minsparse.cases.godard import godard_case
from minsparse.report.plot import BLUE, GREY, RED, styled
from minsparse.study import published
from minsparse.study.cells import Cell
from minsparse.study.jobs import Job
from minsparse.study.machines import busiest
from minsparse.study.measures import (
    SOLVED_ENDINGS,
    how_to_check,
    measures,
    result_columns,
)
from minsparse.study.plot import Plot, label_plainly
from minsparse.study.table import Column, Table

SMALLEST_SHOWN = 1e-3  # percent, the target gap

_TITLES = {
    "clique": ("table_1_case57_clique", "Table I. Clique-based sets"),
    "minimal": ("table_2_case57_minimal", "Table II. Minimal sets"),
}


def beside_paper(cells: Mapping[Job, Cell], sparsity: str, order: int) -> pd.DataFrame:
    """Our measures of each instance, with the `paper_gap` and `paper_seconds` where printed."""
    paper, ours = published.case57(sparsity, order), measures(cells, sparsity, order)
    return ours.assign(
        paper_gap=paper["gap_percent"].reindex(ours.index),
        paper_seconds=paper["seconds"].reindex(ours.index),
    )


def solved(cells: Mapping[Job, Cell], sparsity: str, order: int) -> pd.DataFrame:
    """The rows of `beside_paper` whose relaxation was solved to the end."""
    rows = beside_paper(cells, sparsity, order)
    return rows[rows["ending"].isin(SOLVED_ENDINGS.values()) & rows["gap"].notna()]


def table(cells: Mapping[Job, Cell], sparsity: str) -> Table:
    jobs = [job for job in cells if job.sparsity == sparsity]
    name, title = _TITLES.get(sparsity, (f"case57_{sparsity}", f"The method {sparsity}"))
    if not jobs:
        return Table(name, f"{title}: not asked for.", [])
    orders = sorted({job.order for job in jobs})
    rows = pd.concat({order: beside_paper(cells, sparsity, order) for order in orders})
    ours, instances = rows.loc[orders[0]].dropna(subset="sets"), rows.index.get_level_values(1)
    sizes = sorted({f"{row.sets:.0f} sets, largest {row.largest:.0f}" for row in ours.itertuples()})
    caption = f"{title} on the case57 instances. Our gaps are certified."
    if sparsity in _TITLES:
        caption += " The paper has {} sets, largest {}".format(*published.SETS["case57"][sparsity])
        caption += "".join(f"; we have {size}" for size in sizes) + "."
    if any(job.symmetry == "phase" for job in jobs):
        caption += " Past order 1 we use phase symmetry; the paper does not."
    if sparsity in _TITLES:
        caption += " " + how_to_check(rows, f"--sparsity {sparsity} --order ORDER CASE")
    costs = ["reconstructed" if godard_case(case)[1] else "published" for case in instances]
    return Table(
        name,
        caption,
        [
            Column("order", rows.index.get_level_values(0), "d"),
            Column("instance", instances),
            Column("costs", costs),
            Column("gap %", rows["paper_gap"], ".2f", published.QUOTED),
            Column("time s", rows["paper_seconds"], ",g", published.QUOTED),
            *result_columns(rows, "minsparse"),
        ],
    )


@styled
def gaps_plot(cells: Mapping[Job, Cell]) -> Plot:
    figure = Figure(figsize=(9, 3.6))
    gaps, times = figure.subplots(1, 2, sharex=True)
    colours = {"clique": BLUE, "minimal": RED, "hybrid": GREY, "auto": "black"}
    instances = list(dict.fromkeys(job.name for job in cells))
    methods = sorted({(job.sparsity, job.order) for job in cells})
    series = {method: beside_paper(cells, *method).reindex(instances) for method in methods}
    timed = busiest(pd.concat(rows["machine"] for rows in series.values()))
    for (sparsity, order), rows in series.items():
        places = pd.RangeIndex(len(instances)) + 0.12 * (list(colours).index(sparsity) - 0.5)
        look = {"color": colours[sparsity], "marker": "os^"[min(order, 3) - 1], "linestyle": ""}
        look |= {
            "fillstyle": "none" if order == 1 else "full",
            "label": f"{sparsity}, order {order}",
        }
        gaps.plot(places, rows["gap"].clip(lower=SMALLEST_SHOWN), **look)
        times.plot(places, rows["seconds"].where(rows["machine"] == timed), **look)
    labels = (f"Certified gap (%), drawn at {SMALLEST_SHOWN} if smaller", "Time on one machine (s)")
    for axes, label in zip((gaps, times), labels, strict=True):
        axes.set_xticks(range(len(instances)), [case.partition("_")[2] for case in instances])
        axes.set(yscale="log", ylabel=label, xlabel="Instance; a cell not run has no mark")
        axes.grid(axis="y")
        label_plainly(axes.yaxis)
    gaps.set_ylim(SMALLEST_SHOWN / 2, 20)
    figure.legend(*gaps.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return Plot("case57_gaps", figure)
