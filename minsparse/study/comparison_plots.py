"""Our gaps and times beside the published ones."""

import numpy as np
from matplotlib.figure import Figure

from minsparse.report.plot import GREY, styled
from minsparse.study import published
from minsparse.study.comparison import GAP_MARGIN, seconds_to_paper_gap
from minsparse.study.pglib import Study
from minsparse.study.plot import METHOD_LOOKS, SMALLEST_SHOWN, Plot, label_plainly


@styled
def gaps_plot(study: Study) -> Plot:
    paper, peers = study.paper, published.peers().query("pglib_version == 'v21.07'")
    best_peer = peers["gap"].groupby(level=0).min().reindex(paper.index)
    hollow = {"fillstyle": "none", "markersize": 8}
    series = {
        "paper (quoted)": (paper["gap"], {"marker": "o", "color": GREY} | hollow),
        "best peer on v21.07 (quoted)": (best_peer, {"marker": "|", "color": "black"} | hollow),
        "minimal": (study.minimal["gap"], METHOD_LOOKS["minimal"] | {"markersize": 5}),
        "auto": (study.auto["gap"], METHOD_LOOKS["auto"] | {"markersize": 3.5}),
    }
    figure = Figure(figsize=(9, 6.4))
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    for axes, variant in zip(panels, ("typ", "api", "sad"), strict=True):
        chosen = paper["variant"] == variant
        cases = paper.loc[chosen, "case"]
        for label, (gaps, look) in series.items():
            axes.plot(gaps[chosen].clip(lower=SMALLEST_SHOWN), cases, ls="", label=label, **look)
        axes.set(xscale="log", title=variant.upper(), ylim=(len(cases) - 0.3, -0.7))
        axes.grid()
        label_plainly(axes.xaxis)
    figure.supxlabel(f"Gap (%), drawn at {SMALLEST_SHOWN} if smaller. A gap not known has no mark.")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return Plot("comparison_gaps", figure)


@styled
def sizes_plot(study: Study) -> Plot:
    """The gap against the size of the grid, in a panel for each method."""
    series = {"the paper (quoted)": (study.paper["gap"], {"color": GREY, "marker": "o"})}
    series |= {name: (ours["gap"], METHOD_LOOKS[name]) for name, ours in study.methods.items()}
    figure, buses = Figure(figsize=(3.3 * len(series), 3.4)), study.paper["buses"]
    panels = figure.subplots(1, len(series), sharex=True, sharey=True)
    for axes, (name, (gaps, look)) in zip(panels, series.items(), strict=True):
        axes.set(xscale="log", yscale="log", xlim=(2, 10_000), ylim=(SMALLEST_SHOWN / 1.5, 50))
        axes.plot(buses, gaps.clip(SMALLEST_SHOWN, 45), ls="", markersize=4, alpha=0.6, **look)
        axes.axhline(1, color=GREY, linewidth=0.7, linestyle="--")
        counts = f"{gaps.count()} of {len(gaps)} with a gap, {(gaps < 1).sum()} under 1%"
        axes.set(xlabel="Buses", title=f"{name}\n{counts}")
        axes.grid()
        label_plainly(axes.xaxis, axes.yaxis)
    panels[0].set_ylabel(f"Gap (%), drawn between {SMALLEST_SHOWN} and 45")
    return Plot("pglib_gaps", figure)


@styled
def times_plot(study: Study) -> Plot:
    study = study.on_one_machine
    ours = {
        "minimal": ("finished runs", study.minimal["seconds"].where(study.minimal["finished"])),
        "auto": (f"until the paper's gap + {GAP_MARGIN}", seconds_to_paper_gap(study)),
    }
    figure, theirs = Figure(figsize=(6, 4.4)), study.paper["seconds"]
    axes, ends = figure.subplots(), np.array([theirs.min() / 2, theirs.max() * 2])
    for share, label in ((1, "same time"), (0.1, "a tenth"), (0.01, "a hundredth")):
        axes.plot(ends, share * ends, color=GREY, linewidth=0.7, linestyle="--")
        place = (ends[1], share * ends[1])
        axes.annotate(label, place, (3, 0), textcoords="offset points", va="center", color=GREY)
    for method, (what, seconds) in ours.items():
        look = METHOD_LOOKS[method] | {"linestyle": "", "markersize": 4, "alpha": 0.75}
        axes.plot(theirs, seconds, label=f"{method}, {what}", **look)
    axes.set(xscale="log", yscale="log", xlim=ends)
    axes.set(xlabel="The paper's time, quoted (s)", ylabel="Our time, on another machine (s)")
    axes.legend(loc="upper left")
    label_plainly(axes.xaxis, axes.yaxis)
    return Plot("comparison_times", figure)
