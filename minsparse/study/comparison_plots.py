"""Our gaps and times beside the published ones."""

import numpy as np
from matplotlib.figure import Figure

from minsparse.study import published
from minsparse.study.comparison import GAP_MARGIN, seconds_to_paper_gap
from minsparse.study.pglib import Study
from minsparse.study.plot import GREY, METHOD_LOOKS, Plot, label_plainly, styled

SMALLEST_SHOWN = 0.01  # percent; published gaps say nothing below it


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
def times_plot(study: Study) -> Plot:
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
