"""The pictures of the README and of the pool's page: three slots of the scenario `bottleneck`, played in two ways."""

from pathlib import Path
from typing import Any

from matplotlib.patches import Circle
from pages import IMAGES

from qswitch_suite.reports.plotting import drawing

STORED, SERVED, WAITING, LOST = "#8ecae6", "#009e73", "#e69f00", "#c0392b"
USERS = ("Alice", "Bob", "Carol")
# Who holds an entanglement, or has no memory (None); each edge's state; and the caption.
HOLDING_BACK = {
    "Serve\nat once": [
        ((1, 1, 0), ("served", "waiting"), "Bob's only entanglement goes to Alice."),
        ((1, 0, 1), (None, "missed"), "Carol is ready, but Bob is empty."),
        ((1, 1, 0), (None, "waiting"), "Carol's is gone. She still waits."),
    ],
    "Hold\nback": [
        ((1, 1, 0), ("waiting", "waiting"), "Bob keeps it. Alice can wait."),
        ((1, 1, 1), ("waiting", "served"), "Carol is ready, and is served."),
        ((1, 1, 0), ("served", None), "Bob's next one serves Alice."),
    ],
}
GIVING_UP = {
    "Keep\nit": [
        ((1, 1, None), (None, "waiting"), "Alice and Bob hold both memories."),
        ((1, 1, None), (None, "waiting"), "Carol has none, so her link cannot try."),
        ((1, 1, None), (None, "waiting"), "She waits until one is used or decays."),
    ],
    "Give it\nup": [
        ((1, 1, None), (None, "waiting"), "Alice has no request. Hers is dropped."),
        ((None, 1, 1), (None, "served"), "Carol gets that memory, and is served."),
        ((1, 0, None), (None, None), "Alice's fast link soon makes another."),
    ],
}
EDGES = {"served": (SERVED, 6), "waiting": (WAITING, 2.5), "missed": (LOST, 2.5), None: ("#d0d0d0", 1)}


def draw_slot(axes: Any, stock: tuple[int | None, ...], edges: tuple[str | None, ...], caption: str) -> None:
    for e, state in enumerate(edges):
        colour, width = EDGES[state]
        axes.plot([e, e + 1], [0, 0], color=colour, linewidth=width, zorder=1)
        axes.text(e + 0.5, 0.1, state or "", color=colour, ha="center", fontsize=11, weight="bold")
    for v, (name, held) in enumerate(zip(USERS, stock, strict=True)):
        border = {"edgecolor": "grey", "linestyle": ":"} if held is None else {"edgecolor": "black"}
        axes.add_patch(Circle((v, 0), 0.16, facecolor=STORED if held else "white", zorder=2, **border))
        axes.text(v, -0.36, name, ha="center", fontsize=11)
    axes.text(1, -0.66, caption, ha="center", fontsize=11.5)
    axes.set(xlim=(-0.35, 2.35), ylim=(-0.78, 0.36), aspect="equal")
    axes.axis("off")


def draw_stories(stories: dict[str, Any], key: str, place: Path) -> None:
    with drawing(place, 11, 3.9) as figure:
        figure.get_layout_engine().set(rect=(0.01, 0, 0.98, 0.97))
        grid = figure.subplots(2, 3)
        for row, (title, slots) in zip(grid, stories.items(), strict=True):
            for axes, slot in zip(row, slots, strict=True):
                draw_slot(axes, *slot)
            row[0].text(-0.45, -0.1, title, ha="right", va="center", fontsize=13, weight="bold")
        for number, axes in enumerate(grid[0], 1):
            axes.set_title(f"slot {number}", color="grey", fontsize=12)
        figure.supxlabel(key, fontsize=11.5, color="#444444")


def draw_pictures() -> None:
    key = "A blue node holds an entanglement. Alice and Bob can store theirs, but Carol's decays after one slot."
    draw_stories(HOLDING_BACK, key, IMAGES / "problem.png")
    key = "Three users share two memories. A blue node holds an entanglement, and a dotted one has no memory."
    draw_stories(GIVING_UP, key, IMAGES / "pool.png")


if __name__ == "__main__":
    draw_pictures()
