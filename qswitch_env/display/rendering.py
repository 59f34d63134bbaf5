"""A switch's state as text or as a picture."""

from typing import Any

import numpy as np

from qswitch_env.common.arrays import Array, Ints
from qswitch_env.errors import QSwitchError, printable, unknown
from qswitch_env.switch import Switch

RENDER_METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}
_LONGEST_BAR = 30


def checked_render_mode(mode: str | None) -> str | None:
    if mode is not None and mode not in RENDER_METADATA["render_modes"]:
        raise QSwitchError(unknown("render_mode", mode, RENDER_METADATA["render_modes"]))
    return mode


def render_state(mode: str | None, switch: Switch, counts: Ints, served: Array) -> str | Array | None:
    if mode is None:
        return None
    served = served[: len(switch.edges)]  # without any padding
    entanglements, requests, rest = np.split(counts, np.cumsum([len(switch.nodes), len(switch.edges)]))
    seen = rest[: switch.buffer[np.isfinite(switch.cutoff)].sum()]
    lifetimes = [life[life > 0].tolist() for life in switch.lifetimes_by_node(seen)]
    if mode == "ansi":
        return _as_text(switch, entanglements, requests, served, lifetimes)
    from qswitch_env.display.drawing import draw_state  # Matplotlib is slow to import

    return draw_state(switch, entanglements, requests, served, lifetimes)


def _as_text(switch: Switch, entanglements: Ints, requests: Ints, served: Array, lifetimes: list[list[int]]) -> str:
    edge_names = [printable(name) for name in switch.edge_names]
    width = max(map(len, edge_names))
    in_pool = f" ({entanglements.sum()} in a pool of {switch.memories} memories)" if switch.memories else ""
    lines = [f"entanglements stored / buffer{in_pool}"]
    for node, level, size, life in zip(switch.nodes, entanglements, switch.buffer, lifetimes, strict=True):
        bar = "#" * level + "." * (size - level) if size <= _LONGEST_BAR else ""
        left = "  slots left: " + " ".join(map(str, life[:_LONGEST_BAR])) if life else ""
        lines.append(f"  {printable(node):<{width}}  {level}/{size} {bar}{left}")
    lines.append("requests waiting" + (f" (at most {switch.max_swaps} served a slot)" if switch.max_swaps else ""))
    for name, queue, was_served in zip(edge_names, requests, served, strict=True):
        lines.append(f"  {name:<{width}}  {queue} {'*' * min(queue, _LONGEST_BAR)}{' <- served' if was_served else ''}")
    return "\n".join(line.rstrip() for line in lines) + "\n"
