"""How large a pattern's sets are, as in Figure 2, and what gap they leave."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from minsparse.report.plot import BLUE, RED, styled
from minsparse.report.result import Result
from minsparse.study import published
from minsparse.study.plot import Plot
from minsparse.study.table import Column, Table

Report = Mapping[str, Any]


@styled
def gaps_by_pattern(results: Mapping[str, Result]) -> Plot:
    figure = Figure(figsize=(6.4, 0.9 + 0.3 * len(results)))
    axes, found = figure.subplots(), list(results.values())
    colours = [RED if "sets" in own.settings else BLUE for own in found]
    bars = axes.barh(list(results), [own.gap_percent or 0.0 for own in found], color=colours)
    axes.bar_label(bars, [f"largest set {own.sets['max_size']}" for own in found], padding=4)
    title = f"{found[0].case} at order {found[0].settings['order']}"
    axes.set(xlabel="Certified gap (%)", title=title)
    axes.margins(x=0.25)
    axes.invert_yaxis()
    return Plot("your_relaxation", figure)


@styled
def histogram(clique: Report, minimal: Report) -> Plot:
    figure = Figure(figsize=(6.4, 3.4))
    axes = figure.subplots()
    for report, colour, side in ((clique, BLUE, -1), (minimal, RED, 1)):
        sets = report["sets"]
        sizes, counts = zip(*sorted(Counter(sets["sizes"]).items()), strict=True)
        width = 0.9 if all(size % 2 == 0 for size in sizes) else 0.45
        label = f"{_pattern(report)}: {sets['count']} sets, largest {sets['max_size']}"
        axes.bar(sizes, counts, side * width, align="edge", color=colour, label=label)
    axes.set(xlabel="Real variables in a set", ylabel="Sets", title=minimal["case"], xlim=(0, None))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.grid(axis="y")
    axes.legend(loc="upper right")
    return Plot("figure_2_set_sizes", figure)


def sizes_table(reports: Sequence[Report]) -> Table:
    counts, largest = zip(*map(_quoted, reports), strict=True)
    ours = "recomputed"
    return Table(
        "set_sizes",
        f"The sets of {reports[0]['case']}, and the estimated size of the second-order relaxation.",
        [
            Column("pattern", [_pattern(report) for report in reports]),
            Column("sets", counts, "d", published.QUOTED),
            Column("largest", largest, "d", published.QUOTED),
            *(
                Column(title, [report[part][key] for report in reports], ",d", ours)
                for title, part, key in (
                    ("sets", "sets", "count"),
                    ("largest", "sets", "max_size"),
                    ("added variables", "variables", "added"),
                    ("moments", "estimate", "moments"),
                )
            ),
        ],
    )


def _pattern(report: Report) -> str:
    sparsity, cap = report["settings"]["sparsity"], report["settings"]["max_set_size"]
    return f"{sparsity}, cap {cap}" if cap else str(sparsity)


def _quoted(report: Report) -> tuple[int | None, int | None]:
    return published.SETS.get(report["case"], {}).get(_pattern(report), (None, None))
