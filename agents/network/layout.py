"""What the features need to know of a switch, worked out once; and the kernels' work space."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.network.features import VERSIONS, EdgeFeatures, NodeFeatures, actor_inputs, critic_inputs
from baselines.common.age_sets import AgeLayout, age_layout
from qswitch_env.common.arrays import Array, Floats, Ints
from qswitch_env.common.values import REQUEST_PROCESSES
from qswitch_env.engine.model import build_model
from qswitch_env.switch import Switch


def _record(*names: str) -> np.dtype[np.void]:
    return np.dtype([(name, "f8") for name in names])


_HARDWARE = _record("generation", "fragility", "inverse_buffer", "utilisation", "partners_fragility")
_SIDE = _record("demand_share", "partners_fragility", "partners_generation", "scarcity")
_NODE_SUMS = _record(
    "waiting", "longest", "ready", "on_fragile", "on_fast", "on_scarce", "on_groups",
    "partners_stocked", "partners_fill", "edges_active", "partners_others", "is_written",
)  # fmt: skip
_SWITCH_SUMS = _record("backlog", "servable", "longest_servable", "second_servable")
_BLOCK = np.dtype([("in_critic", "i8"), ("in_actor", "i8"), ("size", "i8")])
_TINY = 1e-12
UNUSED = -1


class Layout(NamedTuple):
    version: int
    node_columns: Ints  # by field of `NodeFeatures`: its place in the critic's input, or `UNUSED`
    edge_columns: Ints  # by field of `EdgeFeatures`: its place in the actor's
    blocks: Array  # where each block's node features start in both inputs, and their number
    maxweight_share: float  # how much of MaxWeight's weight a score holds
    edges: Array
    hardware: Array  # by node
    buffer: Ints
    sides: Array  # by edge and member
    swap_success: Floats
    ages: AgeLayout
    uses_youngest: bool
    max_swaps: int  # 0 for no limit
    analyser_load: float
    burstiness: float
    # Work space
    node_sums: Array  # by node, over its edges; the last stays 0
    switch_sums: Array  # one record


def build_layout(switch: Switch, version: int, init: str) -> Layout:
    attempts = switch.demand / switch.swap_success
    hardware, sides = _hardware_and_sides(switch, attempts)
    actor, critic = actor_inputs(version), critic_inputs(version)
    node_names = [block.node for block in VERSIONS[version]]
    blocks = [(critic.index(names[0]), actor.index(f"member.{names[0]}"), len(names)) for names in node_names]
    return Layout(
        version=version,
        node_columns=_places(NodeFeatures._fields, critic),
        edge_columns=_places([f"edge.{name}" for name in EdgeFeatures._fields], actor),
        blocks=np.array(blocks, _BLOCK),
        maxweight_share=float(init == "maxweight"),
        edges=build_model(switch).edges,
        hardware=hardware,
        buffer=np.array(switch.buffer),
        sides=sides,
        swap_success=np.array(switch.swap_success),
        ages=age_layout(switch),
        uses_youngest=switch.use == "youngest",
        max_swaps=switch.max_swaps or 0,
        analyser_load=min(float(attempts.sum()) / (switch.max_swaps or math.inf), 1),
        burstiness=REQUEST_PROCESSES.index(switch.requests) / 2,
        node_sums=np.zeros(len(switch.nodes) + 1, _NODE_SUMS),
        switch_sums=np.zeros(1, _SWITCH_SUMS),
    )


def _places(names: Sequence[str], inputs: list[str]) -> Ints:
    return np.array([inputs.index(name) if name in inputs else UNUSED for name in names])


def _hardware_and_sides(switch: Switch, attempts: Floats) -> tuple[Array, Array]:
    node_attempts = switch.incidence.at_nodes(attempts)
    fragility = np.sqrt(switch.decoherence + (1 - switch.decoherence) / switch.cutoff)
    stocked_if_idle = switch.generation / np.maximum(switch.generation + fragility**2 * (1 - switch.generation), _TINY)
    hardware = np.zeros(len(switch.nodes), _HARDWARE)
    hardware["generation"] = switch.generation
    hardware["fragility"] = fragility
    hardware["inverse_buffer"] = 1 / switch.buffer
    hardware["utilisation"] = np.minimum(node_attempts / np.maximum(switch.generation, _TINY), 2)
    sides = np.zeros((len(switch.edges), switch.largest_edge), _SIDE)
    for e, members in enumerate(switch.members):
        for place, v in enumerate(members):
            side, partners = sides[e, place], [u for u in members if u != v]
            side["demand_share"] = attempts[e] / max(node_attempts[v], _TINY)
            side["partners_fragility"] = max(fragility[u] for u in partners)
            side["partners_generation"] = math.prod(switch.generation[u] for u in partners)
            side["scarcity"] = min(attempts[e] / max(math.prod(stocked_if_idle[u] for u in partners), _TINY), 1)
            hardware[v]["partners_fragility"] += side["demand_share"] * side["partners_fragility"]
    return hardware, sides
