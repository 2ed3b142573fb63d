"""Table III and the paper's summary claims, from the PGLib records."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from minsparse.campaign.summary import NOT_RUN
from minsparse.study import published
from minsparse.study.cells import Cell
from minsparse.study.jobs import Job
from minsparse.study.machines import busiest
from minsparse.study.measures import EARLIER, how_to_check, measures, result_columns
from minsparse.study.published import QUOTED
from minsparse.study.table import Column, Table

MB_PER_GB = 1024
LARGEST_SMALL = 1000  # buses; every larger case is one of RTE's

_PAPER_ENDINGS = {"slow_progress": "slow progress", "unknown_result": "no result"}


@dataclass(frozen=True)
class Study:
    """Three tables with the same rows, one per instance."""

    paper: pd.DataFrame
    minimal: pd.DataFrame
    auto: pd.DataFrame
    asked: tuple[str, ...] = ("minimal", "auto")  # the table of any other says "not run"

    @staticmethod
    def of(cells: Mapping[Job, Cell]) -> "Study":
        paper = published.pglib()
        paper = paper[paper.index.isin([job.name for job in cells])]
        asked = tuple(m for m in ("minimal", "auto") if any(job.sparsity == m for job in cells))
        minimal, auto = (
            measures(
                cells
                if name in asked
                else {Job(i, name): Cell(None, "not run") for i in paper.index},
                name,
            ).loc[paper.index]
            for name in ("minimal", "auto")
        )
        return Study(paper, minimal, auto, asked)

    @property
    def methods(self) -> dict[str, pd.DataFrame]:
        return {name: getattr(self, name) for name in self.asked}

    @property
    def small(self) -> "Study":
        return self.where(self.paper["buses"] <= LARGEST_SMALL)

    @property
    def rte(self) -> "Study":
        return self.where(self.paper["buses"] > LARGEST_SMALL)

    @property
    def on_one_machine(self) -> "Study":
        """Without the times and memory of the runs that were made elsewhere."""
        machine = busiest(pd.concat([self.minimal["machine"], self.auto["machine"]]))
        timed = ["seconds", "iteration_seconds", "memory_mb"]
        minimal, auto = (
            ours.assign(**ours[timed].where(ours["machine"] == machine, axis=0))
            for ours in (self.minimal, self.auto)
        )
        return Study(self.paper, minimal, auto, self.asked)

    def where(self, chosen: pd.Series) -> "Study":
        return Study(self.paper[chosen], self.minimal[chosen], self.auto[chosen], self.asked)


def gap_table(study: Study) -> Table:
    paper = study.paper
    endings = paper["status"].replace(_PAPER_ENDINGS).mask(paper["printed_gap"] < 0, "invalid")
    return Table(
        "table_3_pglib",
        "Table III, in full. Gaps on PGLib-OPF v21.07. minimal is the paper's relaxation, "
        "and auto is ours. Our gaps are certified, and our times "
        "cover the whole run, from reading the file to checking the certificate. "
        + how_to_check(study.minimal, "--study pglib --sparsity METHOD CASE"),
        [
            Column("case", paper["case"]),
            Column("variant", paper["variant"]),
            Column("gap %", paper["printed_gap"], ".2f", QUOTED),
            Column("time s", paper["seconds"], ",g", QUOTED),
            Column("ending", endings, group=QUOTED),
            *(own for name, ours in study.methods.items() for own in result_columns(ours, name)),
        ],
    )


def grid_table(study: Study, method: str) -> Table:
    """In the paper's layout: a row for each grid, and columns for each variant."""
    paper, ours = study.paper, study.methods[method]
    grids, marks = paper["case"].unique(), {EARLIER: "†", "recomputed": "r", NOT_RUN: NOT_RUN}
    notes = ours["source"].map(marks).fillna("").astype(str)
    notes = notes.mask(ours["shipped"], notes + "c")
    notes = notes.mask(ours["run"] & ~ours["finished"], notes + "s")
    notes = notes.mask(ours["run"] & ours["gap"].isna(), "no gap")
    columns = [Column("case", grids)]
    for variant in paper["variant"].unique():
        chosen = paper.loc[paper["variant"] == variant, "case"]
        columns += [
            Column(
                title, values[chosen.index].set_axis(chosen).reindex(grids), own, variant.upper()
            )
            for title, values, own in (
                ("paper's gap %", paper["printed_gap"], ".2f"),
                ("gap %", ours["gap"], ".2f"),
                ("time s", ours["seconds"], ",.1f"),
                ("note", notes, ""),
            )
        ]
    if method == "minimal":
        counts = variable_counts(study).reindex(grids)
        columns += [Column(name, counts[name], ",.0f", "variables") for name in ("added", "total")]
    return Table(
        f"table_3_{method}",
        f"Table III. Certified gaps of {method} on PGLib-OPF v21.07, beside the paper's (quoted). "
        "Ours are stored unless marked r, recomputed. † is from earlier code, s was stopped by a "
        "limit, and c has its certificate in the repository. "
        + how_to_check(ours, f"--study pglib --sparsity {method} CASE"),
        columns,
    )


def variable_counts(study: Study) -> pd.DataFrame:
    """By case, from its first variant that was built: the variants share their wiring."""
    cases = study.paper["case"]
    built = study.minimal.loc[study.minimal["total"].notna(), ["added", "total", "source"]]
    paper = study.paper.groupby(cases, sort=False)[["added_variables", "total_variables"]].first()
    counts = paper.join(built.groupby(cases[built.index]).first())
    return counts.assign(
        source=counts["source"].astype(object).where(counts["total"].notna(), NOT_RUN)
    )


def variables_table(study: Study) -> Table:
    counts = variable_counts(study)
    return Table(
        "table_3_variables",
        "Table III, continued. Real variables: those added by the cap, and the total.",
        [
            Column("case", counts.index),
            Column("added", counts["added_variables"], ",d", QUOTED),
            Column("total", counts["total_variables"], ",d", QUOTED),
            Column("added", counts["added"], ",.0f", "minimal"),
            Column("total", counts["total"], ",.0f", "minimal"),
            Column("source", counts["source"], group="minimal"),
        ],
    )


def claims(study: Study) -> pd.DataFrame:
    """Each summary figure as the paper states it, as its table gives it, and from our records."""
    printed = study.paper.assign(gap=study.paper["printed_gap"], run=True, memory_mb=float("nan"))
    small = study.paper["buses"] <= LARGEST_SMALL
    counted = {
        name: _tally("Up to 1,000 buses", table[small])
        | _tally("RTE", table[~small])
        | _against_cs_tssos(table)
        for name, table in ({"printed": printed} | study.methods).items()
    }
    recounted = pd.DataFrame(counted)
    return recounted.assign(stated=pd.Series(published.CLAIMS))


def claims_table(study: Study) -> Table:
    counts = claims(study)
    return Table(
        "claims",
        "The paper's summary claims: as stated, as recounted from its printed Table III, and as "
        "counted from our records. CS-TSSOS's gaps are those of Wang, Magron and Lasserre (2022), "
        "on PGLib v20.07; gaps are compared at two decimals.",
        [
            Column("scope", counts.index.get_level_values(0)),
            Column("claim", counts.index.get_level_values(1)),
            Column("stated", counts["stated"], ".3g", QUOTED),
            Column("recounted", counts["printed"], ".3g", QUOTED),
            *(Column(name, counts[name], ".3g", "our records") for name in study.methods),
        ],
    )


def _tally(scope: str, table: pd.DataFrame) -> dict[tuple[str, str], float]:
    gap = table["gap"]
    counts = {
        "gap under 1%": gap.between(0, 1, inclusive="left").sum(),
        "gap of 1% or more": (gap >= 1).sum(),
        "negative gap (invalid)": (gap < 0).sum(),
        "no result": (table["run"] & gap.isna()).sum(),
        NOT_RUN: (~table["run"]).sum(),
        "most memory, GB": table["memory_mb"].max() / MB_PER_GB,
    }
    return {(scope, claim): count for claim, count in counts.items()}


def _against_cs_tssos(table: pd.DataFrame) -> dict[tuple[str, str], float]:
    theirs = published.peers().query("method == 'cs_tssos_1.5'")["gap"]
    excess = (table["gap"].round(2) - theirs).dropna()
    counts = {
        "both have a gap": len(excess),
        "smaller gap": (excess < -published.ROUNDING).sum(),
        "larger gap": (excess > published.ROUNDING).sum(),
    }
    return {("Against CS-TSSOS", claim): count for claim, count in counts.items()}
