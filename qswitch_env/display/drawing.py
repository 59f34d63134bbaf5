"""Pictures of a switch."""

from collections.abc import Sequence
from functools import lru_cache

import networkx as nx
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch, Wedge

from qswitch_env.common.arrays import Array, Floats, Ints
from qswitch_env.errors import printable
from qswitch_env.switch import Switch

_STORED, _SERVED, _WAITING, _IDLE = "#8ecae6", "#009e73", "#e69f00", "#c8c8c8"
_MOST_LABELS = 60


def draw_state(switch: Switch, entanglements: Ints, requests: Ints, served: Array) -> Array:
    """An RGB frame: buffers as filled discs, queues on the edges, and the edges just served."""
    figure = _draw(
        switch,
        title=f"{switch.name}: {requests.sum()} requests waiting, {served.sum()} just served",
        node_labels=[f"{level}/{size}" for level, size in zip(entanglements, switch.buffer, strict=True)],
        fills=entanglements / switch.buffer,
        edge_labels=[str(queue) if queue else "" for queue in requests],
        colours=np.where(served, _SERVED, np.where(requests > 0, _WAITING, _IDLE)).tolist(),
        widths=np.where(served, 5, np.where(requests > 0, 2.5, min(1, 60 / len(requests) + 0.1))).tolist(),
    )
    key = [
        Patch(facecolor=_STORED, edgecolor="black", label="entanglements / buffer"),
        Line2D([], [], color=_WAITING, linewidth=2.5, label="requests waiting"),
        Line2D([], [], color=_SERVED, linewidth=5, label="just served"),
    ]
    figure.legend(handles=key, loc="lower center", ncols=3, frameon=False)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


def draw_switch(switch: Switch) -> Figure:
    """The graph with its hardware and demand."""
    hardware = zip(switch.generation, switch.decoherence, switch.buffer, strict=True)
    figure = _draw(
        switch,
        title=switch.name,
        node_labels=[f"λ {lam:.3g}\nμ {mu:.3g}\nB {size}" for lam, mu, size in hardware],
        fills=np.ones(len(switch.nodes)),
        edge_labels=[f"ν {demand:.3g}" for demand in switch.demand],
        colours=["grey"] * len(switch.edges),
        widths=[min(1.5, 60 / len(switch.edges) + 0.1)] * len(switch.edges),
    )
    figure.text(0.5, 0.02, "λ generation    μ decoherence    B buffer    ν demand", ha="center")
    return figure


@lru_cache(maxsize=8)
def _layout(switch: Switch) -> Floats:
    size = len(switch.nodes)
    graph = nx.empty_graph(size)
    graph.add_edges_from(switch.ends.tolist())
    sparse = 3 < size <= 200 and nx.density(graph) < 0.6 and nx.is_connected(graph)
    places = nx.kamada_kawai_layout(graph) if sparse else nx.circular_layout(graph)
    points = np.array([places[v] for v in range(size)], np.float64)
    return points - (points.max(axis=0) + points.min(axis=0)) / 2


def _free_direction(switch: Switch, points: Floats, v: int) -> tuple[float, float]:
    """The middle of the widest gap between a node's edges, where its name goes."""
    neighbours = switch.ends[:, ::-1][switch.ends == v]
    toward = points[neighbours] - points[v]
    angles = np.sort(np.arctan2(toward[:, 1], toward[:, 0])) if len(toward) else np.array([-np.pi / 2])
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    middle = angles[gaps.argmax()] + gaps.max() / 2
    return np.cos(middle), np.sin(middle)


def _draw(
    switch: Switch, title: str, node_labels: Sequence[str], fills: Floats,
    edge_labels: Sequence[str], colours: Sequence[str], widths: Sequence[float],
) -> Figure:  # fmt: skip
    figure = Figure(figsize=(6.4, 6.4), dpi=100)
    axes = figure.add_axes((0.02, 0.06, 0.96, 0.87), xlim=(-1.4, 1.4), ylim=(-1.35, 1.35), aspect="equal")
    axes.set_axis_off()
    axes.set_title(printable(title), parse_math=False)
    points = _layout(switch)
    radius = min(0.19, 2.3 / len(points))
    font = max(5.5, 58 * radius)
    axes.add_collection(LineCollection(list(points[switch.ends]), colors=colours, linewidths=widths, zorder=1))

    if sum(map(bool, edge_labels)) <= _MOST_LABELS:
        along = 0.5 if len(switch.edges) <= len(points) else 0.38  # diagonals cross at their middles
        box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"}
        for (start, end), label in zip(points[switch.ends], edge_labels, strict=True):
            x, y = start + along * (end - start)
            axes.text(x, y, label, ha="center", va="center", fontsize=font, bbox=box, zorder=2)
    if len(points) > _MOST_LABELS:
        axes.scatter(
            points[:, 0], points[:, 1], 10, fills, cmap="Blues", vmin=0, vmax=1, edgecolors="black", linewidths=0.2
        )
        return figure
    for v, (node, label, fill) in enumerate(zip(switch.nodes, node_labels, fills, strict=True)):
        x, y = points[v]
        axes.add_patch(Circle((x, y), radius, facecolor="white", zorder=3))
        if fill:
            axes.add_patch(Wedge((x, y), radius, 90 - 360 * fill, 90, facecolor=_STORED, zorder=3))
        axes.add_patch(Circle((x, y), radius, fill=False, zorder=4))
        axes.text(x, y, label, ha="center", va="center", fontsize=font - 1.2 * ("\n" in label), zorder=5)
        across, up = _free_direction(switch, points, v)
        reach = (radius + 0.03 + radius / 3) * np.array([across, up])
        side = "center" if abs(across) < 0.5 else "left" if across > 0 else "right"
        style = {"ha": side, "va": "center", "fontsize": font + 1, "weight": "bold", "parse_math": False}
        axes.text(x + reach[0], y + reach[1], printable(node), zorder=5, **style)  # type: ignore[arg-type]
    return figure
