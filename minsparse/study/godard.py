"""All 1,000 of Godard's instances. One file holds their bounds, in place of 2,000 records."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from minsparse.campaign.job import Job
from minsparse.cases.godard import NAMES
from minsparse.model.settings import TARGET_GAP
from minsparse.report.plot import BLUE, GREY, RED, styled
from minsparse.report.result import Result
from minsparse.resources import resource_path
from minsparse.study.cells import collect
from minsparse.study.jobs import godard_jobs, paper_instances
from minsparse.study.plot import Plot, label_plainly, mark_not_run
from minsparse.study.table import Table, figures_table

SMALLEST_SHOWN = 1e-4  # percent

_COLUMNS = ["instance", "sparsity", "status", "lower_bound", "upper_bound", "seconds", "source"]


def gaps(profile: str = "stored", output: str = "", scheduler: str = "") -> pd.DataFrame:
    """By instance: the gaps `first_order` and `auto`, both to the best point, and auto's time."""
    if profile == "full":
        cells = collect(godard_jobs(), godard_jobs(), output, scheduler or None)
        rows = _rows({job: cell.result for job, cell in cells.items() if cell.result})
    else:
        rows = _stored()
    instances = pd.RangeIndex(1, len(NAMES) + 1, name="instance")
    first, auto = (
        rows[rows["sparsity"] == name].set_index("instance").reindex(instances)
        for name in ("clique", "auto")
    )
    upper = np.fmin(first["upper_bound"], auto["upper_bound"])
    return pd.DataFrame(
        {
            "first_order": 100 * (1 - first["lower_bound"] / upper),
            "auto": 100 * (1 - auto["lower_bound"] / upper),
            "seconds": auto["seconds"],
        }
    )


def worst(found: pd.DataFrame) -> list[int]:
    """As many instances as the paper has, by their first-order gaps."""
    return sorted(found["first_order"].dropna().nlargest(len(paper_instances())).index.tolist())


def verdict(found: pd.DataFrame) -> str:
    run = found["first_order"].count()
    if run < len(found):
        return f"Not known yet: {len(found) - run:,} of the first-order gaps were not run."
    if worst(found) == paper_instances():
        return "The paper's ten instances have the ten largest first-order gaps."
    return f"The ten largest first-order gaps are not the paper's, but those of {worst(found)}."


def update(results: Mapping[Job, Result]) -> int:
    """Put the results in the stored file, and return its number of rows."""
    parts = [rows for rows in (_stored(), _rows(results)) if len(rows)]
    if not parts:
        return 0
    rows = pd.concat(parts).drop_duplicates(["instance", "sparsity"], keep="last")
    rows.sort_values(["instance", "sparsity"]).to_csv(_path(), index=False, lineterminator="\n")
    return len(rows)


@styled
def histogram(found: pd.DataFrame) -> Plot:
    figure = Figure(figsize=(7, 3.4))
    axes, shown = figure.subplots(), found.clip(lower=SMALLEST_SHOWN)
    edges = list(SMALLEST_SHOWN * 10 ** (np.arange(-1, 34) / 6))
    paper = shown.loc[paper_instances(), "first_order"]
    for values, label, look in (
        (shown["first_order"], "order 1", {"color": GREY}),
        (paper, "of those, the paper's", {"color": RED}),
        (shown["auto"], "auto", {"color": BLUE, "histtype": "step", "linewidth": 1.5}),
    ):
        if values.count():
            axes.hist(values.dropna(), edges, label=f"{label}: {values.count():,} run", **look)
    axes.set(xscale="log", xlim=(edges[0], edges[-1]), ylabel="Instances")
    axes.set(yscale="log", ylim=(0.6, 1500), title=f"Godard's {len(found):,} instances")
    axes.set_xlabel(f"Certified gap (%), drawn at {SMALLEST_SHOWN:g} if smaller")
    label_plainly(axes.xaxis, axes.yaxis)
    axes.legend(loc="upper right") if axes.patches else mark_not_run(axes)
    return Plot("godard_histogram", figure)


def summary_table(found: pd.DataFrame) -> Table:
    first, auto, paper = found["first_order"].dropna(), found["auto"].dropna(), paper_instances()
    closed = 1.001 * TARGET_GAP
    rows = [
        ("order 1", "gap under 0.01%", (first < 0.01).sum(), len(first)),
        ("order 1", "gap over 1%", (first > 1).sum(), len(first)),
        ("order 1", "largest gap, %", first.max(), len(first)),
        ("order 1", "the paper's among the ten worst", len({*paper} & {*worst(found)}), len(first)),
        ("auto", f"closed to {TARGET_GAP}%", (auto <= closed).sum(), len(auto)),
        ("auto", "largest gap, %", auto.max(), len(auto)),
        ("auto", "median time, s", found["seconds"].quantile(0.5), len(auto)),
    ]
    caption = "Godard's instances. The costs of all but nine are reconstructed."
    return figures_table("godard_summary", caption, [(*row, len(found)) for row in rows])


def _path() -> Path:
    return resource_path("data") / "godard.csv"


def _stored() -> pd.DataFrame:
    if not _path().exists():
        return _rows({})
    return pd.read_csv(_path(), float_precision="round_trip", dtype={"source": str})


def _rows(results: Mapping[Job, Result]) -> pd.DataFrame:
    rows = [
        (
            *(NAMES.index(job.name) + 1, job.sparsity, str(result.status)),
            *(result.lower_bound, result.upper_bound, round(result.seconds or 0.0, 2)),
            result.provenance.get("source_sha256", "")[:12],
        )
        for job, result in results.items()
    ]
    return pd.DataFrame(rows, columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS[3:6], float))
