"""A result drawn on its grid."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from minsparse.grid.network import Floats, Network
from minsparse.report.findings import Findings
from minsparse.report.layout import positions
from minsparse.report.plot import BLUE, GREY, RED, point_out, styled

NUMBERED = 40  # buses; a larger grid has no room for their numbers
LISTED = 6  # limits of a conflict
FULL = 99.9  # percent of a rating
PALE = "#c4c4c4"


class GridMap(Figure):
    """Shows itself in a notebook, where a plain figure would need pyplot."""

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=110)
        return content.getvalue()


@styled
def grid_map(record: Mapping[str, Any], found: Findings) -> Figure:
    drawing, gap = _Drawing(found.network), record["gap_percent"]
    if found.best:
        figure = GridMap(figsize=(11, 5.2))
        left, right = figure.subplots(1, 2)
        keys = _draw_prices(left, drawing, found)
        keys += _draw_voltages(right, drawing, found, np.abs(found.best.point.voltage))
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
        title = f"cost {record['upper_bound']:,.8g}, certified gap {gap:.4f} %"
    else:
        figure = GridMap(figsize=(9.5, 5))
        _draw_conflict(figure.subplots(), drawing, record.get("conflict") or [])
        title = "infeasible" if record["lower_bound"] is None else "no feasible point was found"
    simplified = " without thermal and angle limits" if record["settings"]["simplified"] else ""
    figure.suptitle(f"{record['case']}{simplified}: {title}".encode(errors="replace").decode())
    return figure


class _Drawing:
    def __init__(self, network: Network) -> None:
        self.network, self.places = network, positions(network)
        self.lines = self.places[
            np.column_stack([network.branches.source, network.branches.target])
        ]
        self.numbered = network.bus_count <= NUMBERED
        self.size = 190 if self.numbered else float(np.clip(12000 / network.bus_count, 4, 70))
        self.width = float(np.clip(12 / network.bus_count**0.45, 0.25, 1.6))

    def branches(self, axes: Axes, chosen: Any, colour: str, width: Any) -> None:
        order = 3 if colour == RED and not self.numbered else 1
        look = {"colors": colour, "linewidths": width, "zorder": order, "capstyle": "round"}
        axes.add_collection(LineCollection(list(self.lines[chosen]), **look))

    def buses(self, axes: Axes, **colours: Any) -> Any:
        edge = 0.4 if self.size > 10 else 0
        across, up = self.places.T
        dots = axes.scatter(across, up, self.size, edgecolors=GREY, lw=edge, zorder=2, **colours)
        halo = [withStroke(linewidth=1.6, foreground="white")]
        for number, (x, y) in zip(self.network.buses.number, self.places, strict=True):
            if self.numbered:
                axes.text(
                    x, y, number, size=7, ha="center", va="center_baseline", path_effects=halo
                )
        axes.margins(0.07)
        axes.set_axis_off()
        return dots

    def coloured(self, axes: Axes, values: Floats, palette: str, label: str) -> None:
        # A few extreme buses would leave all the others one colour.
        known = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        low, high = np.percentile(known, [1, 99] if len(known) > 200 else [0, 100])
        pad = 1e-3 * max(abs(low), abs(high), 1e-3)
        shades = colormaps[palette](np.linspace(0.4 * self.numbered, 1, 256))  # light under numbers
        dots = self.buses(
            axes, c=values, cmap=ListedColormap(shades), vmin=low - pad, vmax=high + pad
        )
        ends = "both" if len(known) > 200 else "neither"
        bar = axes.figure.colorbar(dots, ax=axes, shrink=0.75, label=label, extend=ends)
        bar.ax.ticklabel_format(useOffset=False)

    def ring(self, axes: Axes, chosen: Any, colour: str, label: str = "") -> Line2D:
        size, width = max(2 * self.size, 14), max(self.width, 0.5)
        across, up = self.places[chosen].T
        axes.scatter(across, up, size, fc="none", ec=colour, lw=width, zorder=2.5)
        return Line2D([], [], ls="", marker="o", c=colour, mfc="none", label=label)


def _draw_prices(axes: Axes, drawing: _Drawing, found: Findings) -> list[Line2D]:
    loading = found.flows()["loading_percent"].fillna(0).to_numpy()
    drawing.branches(axes, slice(None), PALE, drawing.width * (1 + 2 * loading.clip(0, 100) / 100))
    drawing.branches(axes, loading >= FULL, RED, max(3 * drawing.width, 2.2))
    drawing.coloured(axes, found.bus_prices().real, "viridis", "per MWh")
    axes.set_title("Prices and loading")
    return [
        Line2D([], [], c=PALE, lw=2, label="branch, wider when more loaded"),
        Line2D([], [], c=RED, lw=3, label=f"at its rating ({np.sum(loading >= FULL)})"),
    ]


def _draw_voltages(
    axes: Axes, drawing: _Drawing, found: Findings, magnitude: Floats
) -> list[Line2D]:
    drawing.branches(axes, slice(None), PALE, drawing.width)
    drawing.coloured(axes, magnitude, "cividis", "per unit")
    axes.set_title("Voltage magnitudes")
    binding, keys = found.binding(), []
    for kind, colour in (("vmin", BLUE), ("vmax", RED)):
        held = np.isin(found.network.buses.number, binding["element"][binding["kind"] == kind])
        keys.append(drawing.ring(axes, held, colour, f"{kind.upper()} binds ({held.sum()})"))
    return keys


def _draw_conflict(axes: Axes, drawing: _Drawing, limits: Sequence[Mapping[str, Any]]) -> None:
    network = drawing.network
    drawing.branches(axes, slice(None), PALE, drawing.width)
    drawing.buses(axes, c="white" if drawing.numbered else PALE)
    letters: dict[tuple[float, float], list[str]] = {}
    keys = []
    for letter, limit in zip("ABCDEFGH", limits[:LISTED], strict=False):
        words = "{}: {name} = {limit:.6g} {unit}".format(letter, **limit)
        keys.append(Line2D([], [], ls="", label=words))
        if limit["bus"] is None:  # a user's constraint has no one place
            continue
        if limit["kind"] in ("rate", "angle"):
            chosen = network.branches.row == limit["element"]
            drawing.branches(axes, chosen, RED, max(3 * drawing.width, 2.5))
            place = drawing.lines[chosen].mean(axis=(0, 1))
        else:
            chosen = network.buses.number == limit["bus"]
            drawing.ring(axes, chosen, RED)
            place = drawing.places[chosen][0]
        letters.setdefault(tuple(place), []).append(letter)
    if letters:
        point_out(axes, map(",".join, letters.values()), np.array(list(letters)))
    if keys:
        title = "In conflict, weightiest first"
        axes.figure.legend(handles=keys, loc="outside right center", handlelength=0, title=title)
