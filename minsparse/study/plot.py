"""A figure as PNG and PDF, and what the study's figures have in common."""

import io
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from minsparse.report.plot import BLUE, GREY, RED, styled

SMALLEST_SHOWN = 0.01  # percent; published gaps say nothing below it
METHOD_LOOKS: dict[str, dict[str, Any]] = {
    "minimal": {"color": RED, "marker": "s"},
    "auto": {"color": BLUE, "marker": "o"},
}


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


def mark_not_run(axes: Axes) -> None:
    axes.text(0.5, 0.5, "not run", color=GREY, ha="center", transform=axes.transAxes)


@styled
def _drawn(figure: Figure, **options: Any) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, **options)
    return content.getvalue()
