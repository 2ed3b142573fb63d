"""Tables I and II: cliques against minimal sets on Godard's instances."""

from collections.abc import Mapping

import pandas as pd

from minsparse.study import published
from minsparse.study.cells import Cell
from minsparse.study.jobs import Job
from minsparse.study.measures import NOT_RUN, SOLVED_ENDINGS, measures, result_columns
from minsparse.study.table import Column, Table

_TITLES = {
    "clique": ("table_1_case57_clique", "Table I. Clique-based sets"),
    "minimal": ("table_2_case57_minimal", "Table II. Minimal sets"),
}


def beside_paper(cells: Mapping[Job, Cell], sparsity: str, order: int) -> pd.DataFrame:
    """Our measures of the paper's ten instances, with its `paper_gap` and `paper_seconds`."""
    paper = published.case57(sparsity, order)
    ours = measures(cells, sparsity, order).reindex(paper.index)
    unavailable = ours["source"].isna()
    return ours.assign(
        source=ours["source"].mask(unavailable, NOT_RUN),
        ending=ours["ending"].astype(object).mask(unavailable, "costs unavailable"),
        paper_gap=paper["gap_percent"],
        paper_seconds=paper["seconds"],
    )


def solved(cells: Mapping[Job, Cell], sparsity: str, order: int) -> pd.DataFrame:
    """The rows of `beside_paper` whose relaxation was solved to the end."""
    rows = beside_paper(cells, sparsity, order)
    return rows[rows["ending"].isin(SOLVED_ENDINGS.values()) & rows["gap"].notna()]


def table(cells: Mapping[Job, Cell], sparsity: str) -> Table:
    orders = (1, 2)
    rows = pd.concat([beside_paper(cells, sparsity, order) for order in orders], keys=orders)
    phase = sorted({j.order for j in cells if (j.sparsity, j.symmetry) == (sparsity, "phase")})
    name, title = _TITLES[sparsity]
    count, largest = published.SETS["case57"][sparsity]
    ours = rows.loc[1].dropna(subset="sets")
    sizes = sorted({f"{row.sets:.0f} sets, largest {row.largest:.0f}" for row in ours.itertuples()})
    caption = (
        f"{title} on the case57 instances. The paper has {count} sets, largest {largest}"
        + "".join(f"; we have {size}" for size in sizes)
        + ". Our gaps are certified."
        + "".join(
            f" At order {order} we use phase symmetry; the paper does not." for order in phase
        )
    )
    return Table(
        name,
        caption,
        [
            Column("order", rows.index.get_level_values(0), "d"),
            Column("instance", rows.index.get_level_values(1)),
            Column("gap %", rows["paper_gap"], ".2f", published.QUOTED),
            Column("time s", rows["paper_seconds"], ",g", published.QUOTED),
            *result_columns(rows, "minsparse"),
        ],
    )
