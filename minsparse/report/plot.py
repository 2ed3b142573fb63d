"""The look that all figures share, and labels that keep out of each other's way."""

from collections.abc import Iterable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from minsparse.grid.network import Floats

BLUE, RED, GREY = "#1f63b0", "#d1352b", "#777777"

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "figure.titlesize": 10,
    "figure.labelsize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "text.parse_math": False,  # a case's name may hold dollar signs
    "text.usetex": False,
}

styled = matplotlib.rc_context(_STYLE)  # a decorator, for what makes or draws a figure


def point_out(axes: Axes, labels: Iterable[object], places: Floats) -> None:
    """The places of interest tend to cluster, so each label points away from the others."""
    leader = {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 3}
    halo = [withStroke(linewidth=2, foreground="white")]
    for words, place in zip(labels, places, strict=True):
        away = place - places
        push = (away / ((away**2).sum(axis=1, keepdims=True) + 1e-9)).sum(axis=0)
        offset = 20 * np.exp(1j * np.arctan2(push[1], push[0]))
        label = axes.annotate(
            str(words), place, (offset.real, offset.imag), "data", "offset points", leader
        )
        label.set(fontsize=8, ha="center", va="center", path_effects=halo, zorder=6)
