"""How time and memory grow with the number of buses."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from minsparse.report.plot import GREY, styled
from minsparse.study.pglib import Study
from minsparse.study.plot import METHOD_LOOKS, Plot, label_plainly

FIT_FROM = 588  # buses; below, fixed costs hide the growth

_QUANTITIES = {
    "seconds": "Time of a run (s)",
    "memory_mb": "Peak memory (MB)",
    "iteration_seconds": "Time per iteration (s)",
}


@dataclass(frozen=True)
class PowerLaw:
    factor: float
    exponent: float
    smallest: int  # buses, of the runs behind it
    largest: int


def usable(ours: pd.DataFrame, quantity: str) -> pd.Series:
    """The values that say something about growth: a run cut short has no total time."""
    return ours[quantity].where(ours["finished"] if quantity == "seconds" else ours["gap"].notna())


def comparable(study: Study, method: str, quantity: str) -> pd.Series:
    """The values to fit: runs that did the same work per bus, on one machine and thread count.

    There are none for the whole of an `auto` run, which works until its gap or its time is gone,
    nor for a total time if a run was cut short, since dropping the slow runs would bend the line.
    """
    ours = study.on_one_machine.methods[method]
    large = ours[(study.paper["buses"] >= FIT_FROM) & ours["gap"].notna() & ours[quantity].notna()]
    alike = [rows for _, rows in large.groupby("threads", dropna=False)]
    rows = max(alike, key=len, default=large)
    adaptive = method == "auto" and quantity != "iteration_seconds"
    if adaptive or (quantity == "seconds" and not rows["finished"].all()):
        rows = rows[:0]
    return rows[quantity].reindex(ours.index)


def fit(buses: pd.Series, values: pd.Series) -> PowerLaw | None:
    """Least squares on logarithms, from FIT_FROM buses up. None unless the sizes double."""
    kept = (buses >= FIT_FROM) & (values > 0)
    smallest, largest = buses[kept].min(), buses[kept].max()
    if not largest >= 2 * smallest:
        return None
    exponent, offset = np.polyfit(np.log(buses[kept]), np.log(values[kept]), 1)
    return PowerLaw(float(np.exp(offset)), float(exponent), int(smallest), int(largest))


@styled
def scaling_plot(study: Study) -> Plot:
    figure, buses = Figure(figsize=(10, 3.9)), study.paper["buses"]
    for axes, (quantity, label) in zip(figure.subplots(1, 3), _QUANTITIES.items(), strict=True):
        axes.set(xscale="log", yscale="log", xlabel="Buses", ylabel=label, xlim=(2, 10_000))
        if quantity == "seconds":
            paper = study.paper["seconds"]
            axes.plot(buses, paper, "+", color=GREY, markersize=5, label="paper (quoted)")
        for method, ours in study.on_one_machine.methods.items():
            look, values = METHOD_LOOKS[method], usable(ours, quantity)
            fitted = comparable(study, method, quantity)
            law = fit(buses, fitted)
            growth = f": exponent {law.exponent:.2f}" if law else ""
            first_round = (method, quantity) == ("auto", "iteration_seconds")
            name = f"{method}, first round" if first_round else method
            dots = {"linestyle": "", "markersize": 3.5, "alpha": 0.75} | look
            if values.notna().any():
                axes.plot(buses, values, label=name + growth, **dots)
            cut = ours[quantity].where(values.isna() & ours["gap"].notna())
            if cut.notna().any():
                axes.plot(buses, cut, fillstyle="none", label=f"{method}, cut short", **dots)
            if law:
                ends = np.array([law.smallest, law.largest])
                axes.plot(ends, law.factor * ends**law.exponent, color=look["color"], linewidth=1)
        if axes.lines:
            axes.legend(loc="upper left", handletextpad=0.2, borderaxespad=0.2, fontsize=8)
            low, high = np.log10(axes.get_ylim())  # whole decades, with room for the legend
            axes.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high + 0.1 * (high - low)))
        else:
            axes.set(ylim=(1, 10), title="not run")
        axes.grid()
        label_plainly(axes.xaxis, axes.yaxis)
    figure.suptitle("Growth with size on PGLib-OPF; a line spans the sizes that it is fitted to")
    return Plot("scaling", figure)
