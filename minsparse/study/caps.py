"""How the cap on a set's size, and the grouping of lines under it, move the gap and the time."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from minsparse.campaign.job import Job
from minsparse.report.plot import BLUE, RED, styled
from minsparse.study.cells import Cell
from minsparse.study.machines import busiest
from minsparse.study.measures import how_to_check, measures, result_columns
from minsparse.study.plot import Plot, label_plainly, mark_not_run
from minsparse.study.table import Column, Table

SMALLEST_SHOWN = 1e-3  # percent, the target gap
FEW_DECADES = 100  # an axis that spans less needs ticks between the powers of ten

_LOOKS = {
    "far": {"color": RED, "marker": "s", "label": "far: lines sorted by their far bus"},
    "file": {"color": BLUE, "marker": "o", "label": "file: leaving, then entering lines"},
}


def by_cap(cells: Mapping[Job, Cell]) -> pd.DataFrame:
    rows = [
        measures({job: cell}, "minimal").assign(
            case=job.name, cap=job.model(False).max_set_size, grouping=job.grouping
        )
        for job, cell in cells.items()
    ]
    return pd.concat([row.drop(columns="history") for row in rows], ignore_index=True)


@styled
def caps_plot(rows: pd.DataFrame) -> Plot:
    cases = rows["case"].unique()
    figure = Figure(figsize=(4 * len(cases), 4.8))
    panels = figure.subplots(2, len(cases), sharex=True, squeeze=False)
    seconds = rows["seconds"].where(rows["machine"] == busiest(rows["machine"]))
    shown = rows.assign(gap=rows["gap"].clip(lower=SMALLEST_SHOWN), seconds=seconds)
    labels = {"gap": f"Gap (%), at least {SMALLEST_SHOWN}", "seconds": "Time (s)"}
    for case, column in zip(cases, panels.T, strict=True):
        for axes, (quantity, label) in zip(column, labels.items(), strict=True):
            own = shown[shown["case"] == case]
            for grouping, line in own.groupby("grouping"):
                axes.plot(line["cap"], line[quantity], fillstyle="none", **_LOOKS[grouping])
            known = own[quantity].dropna()
            low, high = (known.min(), known.max()) if len(known) else (1, 1)
            axes.set(yscale="log", ylim=(low / 2, high * 2), ylabel=label)
            axes.set(xticks=own["cap"].unique(), xlim=(own["cap"].min() - 1, own["cap"].max() + 1))
            axes.grid()
            if high < FEW_DECADES * low:
                axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            label_plainly(axes.yaxis)
            if known.empty:
                mark_not_run(axes)
        column[0].set_title(f"{case}: {own['run'].sum()} of {len(own)} run")
        column[1].set_xlabel("Cap on a set's real variables")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return Plot("caps", figure)


def caps_table(rows: pd.DataFrame) -> Table:
    return Table(
        "caps",
        "The paper's relaxation under each cap and grouping. The paper's own cap is 12. "
        + how_to_check(rows, "--study caps CASE"),
        [
            Column("case", rows["case"]),
            Column("cap", rows["cap"], "d"),
            Column("grouping", rows["grouping"]),
            Column("added variables", rows["added"], ",.0f", "minimal"),
            *result_columns(rows, "minimal"),
        ],
    )
