"""Pictures of a grid: Figure 1, and where a relaxation is loose."""

from collections.abc import Mapping

import networkx as nx
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from minsparse.cases import Case
from minsparse.grid.network import Network
from minsparse.report.layout import positions
from minsparse.report.plot import GREY, RED, point_out, styled
from minsparse.report.result import Result
from minsparse.study.plot import Plot, label_plainly

TIGHT_MVA = 0.01  # looseness below this is the solver's noise
LABELLED = 5  # loosest buses


@styled
def network_plot(case: Case) -> Plot:
    network = case.network
    graph, places = _graph(network), dict(enumerate(positions(network)))
    generating = np.isin(np.arange(network.bus_count), network.generators.bus)
    figure = Figure(figsize=(6, 4))
    axes = figure.subplots()
    nx.draw_networkx_edges(graph, places, ax=axes, node_size=540, edge_color=GREY, arrowsize=12)
    handles = []
    for chosen, marker, colour, label in (
        (generating, "o", RED, "bus with a generator"),
        (~generating, "s", "black", "other bus"),
    ):
        nodes = np.flatnonzero(chosen).tolist()
        look = {"node_color": "white", "edgecolors": colour, "linewidths": 1.4, "node_size": 300}
        nx.draw_networkx_nodes(graph, places, nodes, node_shape=marker, ax=axes, **look)
        handles.append(Line2D([], [], ls="", marker=marker, c=colour, mfc="white", label=label))
    nx.draw_networkx_labels(graph, places, dict(enumerate(network.buses.number)), 9, ax=axes)
    axes.set_axis_off()
    axes.set_title(case.name)
    figure.legend(handles=handles, loc="outside lower center", ncols=2)
    return Plot("figure_1_network", figure)


@styled
def looseness_plot(case: Case, results: Mapping[str, Result], name: str = "looseness") -> Plot:
    """One panel for each titled result, on one colour scale."""
    network = case.network
    places = positions(network)
    lines = np.stack([places[network.branches.source], places[network.branches.target]], axis=1)
    unknown = np.full(network.bus_count, np.nan)  # an infeasible relaxation has no solution
    values = [
        unknown if result.lower_bound is None else result.voltages["looseness"].to_numpy()
        for result in results.values()
    ]
    scale = LogNorm(TIGHT_MVA, np.nanmax(np.concatenate([*values, [100 * TIGHT_MVA]])))
    size = float(np.clip(4000 / network.bus_count, 3, 90))
    figure = Figure(figsize=(4.6 * len(results) + 0.8, 4.4))
    panels = figure.subplots(1, len(results), squeeze=False)[0]
    for axes, (title, result), looseness in zip(panels, results.items(), values, strict=True):
        loose = [bus for bus in np.argsort(looseness) if looseness[bus] > TIGHT_MVA]
        axes.add_collection(LineCollection(list(lines), colors="#b8b8b8", linewidths=0.6, zorder=0))
        axes.scatter(*places.T, s=size / 3, color="#b8b8b8", linewidths=0)
        look = {"cmap": "YlOrRd", "norm": scale, "edgecolors": GREY, "linewidths": 0.3}
        dots = axes.scatter(*places[loose].T, s=max(size, 10), c=looseness[loose], **look)
        point_out(axes, network.buses.number[loose[-LABELLED:]], places[loose[-LABELLED:]])
        gap = result.gap_percent
        axes.set_title(f"{title}: " + (result.status if gap is None else f"gap {gap:.4f}%"))
        axes.margins(0.09)
        axes.set_axis_off()
    label = f"Looseness (MVA); grey is under {TIGHT_MVA} or unknown"
    label_plainly(figure.colorbar(dots, ax=panels, shrink=0.85, label=label).ax.yaxis)
    figure.suptitle(case.name)
    return Plot(name, figure)


def _graph(network: Network) -> "nx.DiGraph[int]":
    graph: nx.DiGraph[int] = nx.empty_graph(network.bus_count, nx.DiGraph)
    branches = network.branches
    graph.add_edges_from(zip(branches.source.tolist(), branches.target.tolist(), strict=True))
    return graph
