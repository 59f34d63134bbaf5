from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from qswitch_env import Switch, load_switch
from qswitch_env.display.drawing import draw_switch, state_figure
from qswitch_env.display.placement import place_nodes, spacing

VALUES = {"generation": 0.3, "decoherence": 0.03, "buffer": 5, "demand": 0.02}


def clumped_map():
    """Long names on a random tree, most in one corner, some on one spot, and some with no place."""
    rng, graph = np.random.default_rng(0), nx.random_labeled_tree(60, seed=0)
    for v in range(50):
        x, y = (0, 0) if v < 5 else rng.normal(0, 1 if v < 45 else 60, 2)
        graph.nodes[v].update(Longitude=x, Latitude=y)
    return load_switch(nx.relabel_nodes(graph, lambda v: f"Frankfurt am Main {v}" if v % 3 else f"Ulm {v}"), **VALUES)


SWITCHES = {
    **{
        name: lambda name=name: load_switch(name)
        for name in ("bottleneck", "ghz", "expiry", "metro", "k32", "path:8", "path:60", "star:30")
    },
    "map": clumped_map,
    "apart": lambda: Switch(
        [("Washington DC " * 3, "b"), ("c", "d"), ("e", "f")], nodes="z", name="long " * 40, **VALUES
    ),
}


@pytest.mark.parametrize("is_frame", [False, True])
@pytest.mark.parametrize("name", SWITCHES)
def test_nothing_overlaps_or_is_cropped(name, is_frame):
    switch = SWITCHES[name]()
    queues = np.arange(len(switch.edges)) * 37 % 1200
    figure = state_figure(switch, switch.buffer, queues, queues % 5 == 1) if is_frame else draw_switch(switch)
    renderer, (axes,) = FigureCanvasAgg(figure).get_renderer(), figure.axes
    discs = [patch.get_window_extent(renderer) for patch in axes.patches if patch.get_gid() == "disc"]
    texts = [text.get_window_extent(renderer) for text in axes.texts if text.get_gid() != "level"]

    assert len(discs) == len(switch.nodes)
    assert discs[0].width > 10
    assert all(np.hypot(*(a.p0 - b.p0)) > 1.5 * a.width for a, b in combinations(discs, 2))
    assert not any(a.overlaps(b) for a, b in combinations(texts, 2))
    for disc in discs:
        centre = (disc.p0 + disc.p1) / 2
        assert all(np.hypot(*(np.clip(centre, box.p0, box.p1) - centre)) > 0.95 * disc.width / 2 for box in texts)
    assert all(figure.bbox.contains(*corner) for box in discs + texts for corner in (box.p0, box.p1))
    written = [" ".join(text.get_text().split()) for text in axes.texts]
    assert all(any(text.startswith(str(node).strip()) for text in written) for node in switch.nodes)


def test_a_shared_value_stands_once():
    written = [text.get_text().replace("\xa0", " ") for text in draw_switch(load_switch("bottleneck")).axes[0].texts]
    assert " ".join(written).count("0.12") == 1
    assert "c\nλ 0.2\nμ 0.9\nB 1" in written


def test_coordinates_place_the_nodes():
    plain = load_switch("cycle:4")
    for places in ({0: (0, 0), 1: (9, 1), 2: (8, 7), 3: (1, 6)}, {0: (9, 9), 1: (0, 8), 2: (1, 0), 3: (8, 1)}):
        patches = draw_switch(plain.replace(positions=places)).axes[0].patches
        centres = [patch.center for patch in patches if patch.get_gid() == "disc"]
        assert np.array_equal(np.argsort(centres, axis=0), np.argsort(list(places.values()), axis=0))


@pytest.mark.parametrize("seed", range(6))
def test_nodes_that_are_pushed_into_one_corner_part_again(seed):
    graph, rng = nx.random_labeled_tree(40, seed=seed), np.random.default_rng(seed)
    places = {v: (0, 0) if v < 12 else tuple(rng.random(2)) for v in graph}
    size = np.array([8.0, 5.0])
    assert spacing(place_nodes(load_switch(graph, **VALUES).replace(positions=places), size)) > 0.3
