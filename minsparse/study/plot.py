"""A figure as PNG and PDF, and the look that all figures share."""

import io
from dataclasses import dataclass
from typing import Any

import matplotlib
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

BLUE, RED, GREY = "#1f63b0", "#d1352b", "#777777"
METHOD_LOOKS: dict[str, dict[str, Any]] = {
    "minimal": {"color": RED, "marker": "s"},
    "auto": {"color": BLUE, "marker": "o"},
}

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


@dataclass(frozen=True, repr=False)
class Plot:
    name: str  # the stem of its files
    figure: Figure

    def __repr__(self) -> str:
        return f"<Plot {self.name}>"

    def files(self) -> dict[str, bytes]:
        return {
            "png": _drawn(self.figure, format="png", dpi=200),
            "pdf": _drawn(self.figure, format="pdf", metadata={"CreationDate": None}),
        }

    def _repr_png_(self) -> bytes:
        return _drawn(self.figure, format="png", dpi=110)


def label_plainly(*axes: Axis) -> None:
    """Ticks such as 0.01 and 1,000 on logarithmic axes."""
    for axis in axes:
        axis.set_major_formatter("{x:,.10g}")
        axis.set_minor_formatter(NullFormatter())


@styled
def _drawn(figure: Figure, **options: Any) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, **options)
    return content.getvalue()
