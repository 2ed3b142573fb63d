"""`auto` on every typical grid of PGLib v23.07, beside the published gaps."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from minsparse.campaign import records
from minsparse.campaign.job import Job
from minsparse.campaign.runner import record_path
from minsparse.errors import InputError
from minsparse.report.plot import GREY, styled
from minsparse.report.result import Status
from minsparse.resources import resource_path
from minsparse.study import published
from minsparse.study.cells import Cell
from minsparse.study.measures import SOLVED_ENDINGS, measures, result_columns
from minsparse.study.plot import METHOD_LOOKS, SMALLEST_SHOWN, Plot, label_plainly
from minsparse.study.published import ROUNDING
from minsparse.study.table import Column, Table, figures_table

FOLDER = "pglib_v23.07"


def keys() -> dict[str, str]:
    """The name of each grid's record."""
    return {case: Job(f"{case}@v23.07").key for case in published.typical_grids().index}


def gather(folder: str = "") -> pd.DataFrame:
    """By grid: the published figures, and the measures of a batch's records or the stored ones."""
    if folder and not Path(folder).is_dir():
        raise InputError(f"{folder}: no such folder")
    cells = {}
    for case, key in keys().items():
        path = record_path(Path(folder or resource_path("data") / FOLDER), key)
        result = records.read(path) if path.exists() else None
        cells[Job(case)] = Cell(
            result, "not run" if not result else "recomputed" if folder else "stored"
        )
    return published.typical_grids().join(measures(cells, "auto"))


@styled
def gaps_plot(grids: pd.DataFrame) -> Plot:
    figure, hollow = Figure(figsize=(10, 4.8)), {"fillstyle": "none", "markersize": 7}
    axes, places = figure.subplots(), range(len(grids))
    for column, label, look in (
        ("qc_gap", "PGLib's QC relaxation (quoted)", {"marker": "o", "color": GREY} | hollow),
        ("peer_gap", "best other published (quoted)", {"marker": "_", "color": "black"} | hollow),
        ("gap", f"auto, certified: {grids['run'].sum()} run", METHOD_LOOKS["auto"]),
    ):
        gaps = grids[column].clip(lower=SMALLEST_SHOWN)
        axes.plot(places, gaps, **{"linestyle": "", "markersize": 4, "label": label} | look)
    axes.set_xticks(places, grids.index.str.removeprefix("case"), rotation=90, fontsize=7)
    axes.set(yscale="log", xlim=(-1, len(grids)))
    axes.set_ylabel(f"Gap (%), drawn at {SMALLEST_SHOWN} if smaller")
    axes.grid()
    label_plainly(axes.yaxis)
    figure.legend(loc="outside upper center", ncols=3)
    return Plot("pglib_all_gaps", figure)


def gap_table(grids: pd.DataFrame) -> Table:
    return Table(
        "pglib_all",
        "The typical grids of PGLib-OPF v23.07. The QC gaps are from PGLib's own baseline. The "
        "others are the smallest in the sources named, on older releases; none was certified.",
        [
            Column("case", grids.index),
            Column("buses", grids["buses"], ",d"),
            Column("QC gap %", grids["qc_gap"], ".2f", "quoted"),
            Column("other gap %", grids["peer_gap"], ".2f", "quoted"),
            Column("by", grids["peer"], group="quoted"),
            Column("target %", grids["target_gap"], "g", "auto"),
            Column("limit s", grids["time_limit"], ",.0f", "auto"),
            *result_columns(grids, "auto"),
        ],
    )


def summary_table(grids: pd.DataFrame) -> Table:
    run, count = grids[grids["run"]], len(grids)
    rows = [
        ("auto", "with a certified gap", run["gap"].count(), len(run), count),
        ("auto", "gap under 1%", (run["gap"] < 1).sum(), len(run), count),
        ("auto", "gap under 0.1%", (run["gap"] < 0.1).sum(), len(run), count),
        ("auto", "largest gap, %", run["gap"].max(), len(run), count),
        ("auto", "most buses with a gap", run["buses"][run["gap"].notna()].max(), len(run), count),
    ]
    for column, scope in (("qc_gap", "against QC"), ("peer_gap", "against the best other")):
        excess, of = (run["gap"] - run[column])[run[column].notna()], grids[column].count()
        rows.append((scope, "ahead", (excess < -ROUNDING).sum(), len(excess), of))
        behind = run.loc[excess.index[~(excess <= ROUNDING)], "ending"]
        content = (behind == SOLVED_ENDINGS[Status.GAP_CLOSED]).sum()
        rows.append((scope, "behind, having stopped at the target gap", content, len(excess), of))
        rows.append((scope, "behind otherwise, or no gap", len(behind) - content, len(excess), of))
    caption = "The typical grids of PGLib-OPF v23.07. A run stops at its target gap."
    return figures_table("pglib_all_summary", caption, rows)
