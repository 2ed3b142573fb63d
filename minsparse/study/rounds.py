"""The rounds of `auto`: what each adds, and how the gap falls with time."""

import pandas as pd
from matplotlib.figure import Figure

from minsparse.model.settings import TARGET_GAP
from minsparse.report.plot import GREY, styled
from minsparse.report.result import Result
from minsparse.study.machines import busiest
from minsparse.study.plot import Plot, label_plainly, mark_not_run
from minsparse.study.table import Column, Table

NAMED = 7  # runs, those with the widest gaps after their first round


@styled
def progress_plot(auto: pd.DataFrame) -> Plot:
    """`auto` holds the measures of many runs."""
    curves, timed = {}, auto["machine"] == busiest(auto["machine"])
    for case, history in auto.loc[timed, "history"].items():
        steps = pd.Series({step["seconds"]: step["gap_percent"] for step in history}, dtype=float)
        if steps.count() > 1:
            curves[case] = steps.dropna().clip(lower=TARGET_GAP)
    by_grid = {}  # one variant of each, for variety
    for case in sorted(curves, key=lambda case: curves[case].iloc[0]):
        if len(curves[case]) > 2:
            by_grid[case.partition("__")[0]] = case
    named = sorted(by_grid.values(), key=lambda case: -curves[case].iloc[0])[:NAMED]
    figure = Figure(figsize=(8.4, 4.2))
    axes = figure.subplots()
    for case in curves.keys() - named:
        axes.plot(curves[case], color=GREY, alpha=0.25, linewidth=0.7)
    for case in named:
        axes.plot(curves[case], marker="o", markersize=3.5, label=case)
    axes.set_title(f"The {len(curves)} runs that took more than one round")
    axes.set(xscale="log", yscale="log", xlabel="Time at the end of a round (s)")
    axes.set_ylabel(f"Certified gap (%), drawn at {TARGET_GAP} if smaller")
    axes.grid()
    label_plainly(axes.xaxis, axes.yaxis)
    if named:
        figure.legend(loc="outside right center")
    if not curves:
        mark_not_run(axes)
    return Plot("auto_progress", figure)


def rounds_table(result: Result) -> Table:
    def column(title: str, key: str, pattern: str, group: str) -> Column:
        return Column(title, [step.get(key) for step in result.history], pattern, group)

    return Table(
        "auto_rounds",
        f"The rounds of auto on {result.case}.",
        [
            Column("round", range(1, len(result.history) + 1), "d"),
            column("buses in the largest clique", "largest_clique", "d", "relaxation"),
            column("buses with a cut", "cut_buses", "d", "relaxation"),
            column("buses at order 2", "raised_buses", "d", "relaxation"),
            column("gap %", "gap_percent", ".4f", "at its end"),
            column("time s", "seconds", ".1f", "at its end"),
        ],
    )
