"""`auto` on every instance of PGLib v23.07, beside the published gaps."""

from collections.abc import Iterator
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
from minsparse.study.jobs import sweep_jobs
from minsparse.study.measures import (
    EARLIER,
    SOLVED_ENDINGS,
    how_to_check,
    measures,
    result_columns,
)
from minsparse.study.plot import METHOD_LOOKS, SMALLEST_SHOWN, Plot, label_plainly
from minsparse.study.published import ROUNDING
from minsparse.study.table import Column, Table, figures_table

FOLDER = "pglib_v23.07"
VARIANTS = {"typ": "typical", "api": "api", "sad": "sad"}


def gather(folder: str = "") -> pd.DataFrame:
    """By instance: the published figures, and the measures of a folder's or the stored records."""
    if folder and not Path(folder).is_dir():
        raise InputError(f"{folder}: no such folder")
    cells = {}
    for job in sweep_jobs():
        path = record_path(Path(folder or resource_path("data") / FOLDER), job.key)
        result = records.read(path) if path.exists() else None
        cells[Job(job.name.partition("@")[0])] = Cell(
            result, "not run" if not result else "recomputed" if folder else "stored"
        )
    return published.whole_library().join(measures(cells, "auto"))


@styled
def gaps_plot(grids: pd.DataFrame) -> Plot:
    figure, hollow = Figure(figsize=(10, 7.5)), {"fillstyle": "none", "markersize": 7}
    panels = figure.subplots(len(VARIANTS), sharex=True, sharey=True)
    names = pd.Index(grids["case"].unique())
    series = {
        "PGLib's QC relaxation (quoted)": (
            grids["qc_gap"],
            {"marker": "o", "color": GREY} | hollow,
        ),
        "best other (quoted)": (grids["peer_gap"], {"marker": "_", "color": "black"} | hollow),
        "auto (certified)": (grids["gap"], METHOD_LOOKS["auto"] | {"markersize": 4}),
    }
    for axes, (variant, title) in zip(panels, VARIANTS.items(), strict=True):
        own = grids[grids["variant"] == variant]
        for label, (gaps, look) in series.items():
            shown = gaps[own.index].clip(lower=SMALLEST_SHOWN)
            axes.plot(names.get_indexer(own["case"]), shown, linestyle="", label=label, **look)
        axes.set(yscale="log", xlim=(-1, len(names)))
        axes.set_title(f"{title}: {own['run'].sum()} of {len(own)} run")
        axes.grid()
        label_plainly(axes.yaxis)
    panels[-1].set_xticks(
        range(len(names)), names.str.removeprefix("case"), rotation=90, fontsize=7
    )
    figure.supylabel(f"Gap (%), drawn at {SMALLEST_SHOWN} if smaller")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return Plot("pglib_all_gaps", figure)


def gap_table(grids: pd.DataFrame) -> Table:
    return Table(
        "pglib_all",
        "PGLib-OPF v23.07. The QC gaps are from PGLib's own baseline. The others are the smallest "
        "in the sources named, on older releases; none was certified. "
        + how_to_check(grids, "--study sweep CASE@v23.07"),
        [
            Column("case", grids.index),
            Column("buses", grids["buses"], ",d"),
            Column("QC gap %", grids["qc_gap"], ".2f", "quoted"),
            Column("other gap %", grids["peer_gap"], ".2f", "quoted"),
            Column("by", grids["peer"], group="quoted"),
            Column("target %", grids["target_gap"], "g", "auto"),
            Column("work limit", grids["work_limit"], ",.0f", "auto"),
            Column("buses at order 2", grids["raised"], ",.0f", "auto"),
            *result_columns(grids, "auto"),
        ],
    )


def summary_table(grids: pd.DataFrame) -> Table:
    run, count = grids[grids["run"]], len(grids)
    rows = [("auto", *row, len(run), count) for row in _results(run)]
    for variant, title in VARIANTS.items():
        own, of = run[run["variant"] == variant], (grids["variant"] == variant).sum()
        rows += [(f"auto, {title}", *row, len(own), of) for row in _gaps(own)]
    for column, scope in (("qc_gap", "against QC"), ("peer_gap", "against the best other")):
        excess, of = (run["gap"] - run[column])[run[column].notna()], grids[column].count()
        rows.append((scope, "ahead", (excess < -ROUNDING).sum(), len(excess), of))
        content = _closed(run)[excess.index[~(excess <= ROUNDING)]]
        rows.append((scope, "behind, having stopped at the target", content.sum(), len(excess), of))
        rows.append((scope, "behind otherwise, or no gap", (~content).sum(), len(excess), of))
    caption = "All of PGLib-OPF v23.07. A run is closed, and stops, once it reaches its target gap."
    return figures_table("pglib_all_summary", caption, rows)


def _results(run: pd.DataFrame) -> Iterator[tuple[str, float]]:
    has_gap = run["gap"].notna()
    yield "with a certified gap", has_gap.sum()
    yield "with both bounds proved", (has_gap & run["upper_proved"]).sum()
    yield from _gaps(run)
    yield "largest gap, %", run["gap"].max()
    yield "most buses with a gap", run["buses"][has_gap].max()
    yield "records from earlier code", (run["source"] == EARLIER).sum()


def _gaps(run: pd.DataFrame) -> Iterator[tuple[str, float]]:
    yield "gap under 1%", (run["gap"] < 1).sum()
    yield "gap under 0.1%", (run["gap"] < 0.1).sum()
    yield "closed", _closed(run).sum()
    yield "closed without order 2", (_closed(run) & (run["raised"] == 0)).sum()


def _closed(run: pd.DataFrame) -> pd.Series:
    return run["ending"] == SOLVED_ENDINGS[Status.GAP_CLOSED]
