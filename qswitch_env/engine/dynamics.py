"""One slot of the switch: service, decoherence, arrivals. Every environment and simulation runs this."""

import math
from typing import NamedTuple

import numpy as np

from qswitch_env.common.arrays import Array, Ints
from qswitch_env.common.values import REQUEST_PROCESSES
from qswitch_env.engine.compilation import kernel, small_kernel
from qswitch_env.engine.randomness import SCALE, draw
from qswitch_env.switch import Switch

_BERNOULLI, _POISSON = REQUEST_PROCESSES.index("bernoulli"), REQUEST_PROCESSES.index("poisson")
_NODE = np.dtype([("generation", "i8"), ("buffer", "i8"), ("survival", "i8")])
_EDGE = np.dtype([("u", "u4"), ("v", "u4"), ("no_request", "i8"), ("swap_success", "i8"), ("demand", "f8")])


class Model(NamedTuple):
    """A switch as the kernels read it. Probabilities are integer thresholds out of `SCALE`."""

    nodes: Array
    edges: Array
    survival: Ints  # at a node's offset + k: the chance that none of k entanglements decays
    process: int


def build_model(switch: Switch) -> Model:
    nodes = np.zeros(len(switch.nodes), _NODE)
    nodes["generation"] = _threshold(switch.generation)
    nodes["buffer"] = switch.buffer
    nodes["survival"][1:] = np.cumsum(switch.buffer + 1)[:-1]
    survival = [(1 - mu) ** np.arange(b + 1) for mu, b in zip(switch.decoherence, switch.buffer, strict=True)]

    demand = switch.demand
    no_request = {"bernoulli": 1 - demand, "poisson": np.exp(-demand), "geometric": 1 / (1 + demand)}
    edges = np.zeros(len(switch.edges), _EDGE)
    edges["u"], edges["v"] = switch.ends.T
    edges["no_request"] = _threshold(no_request[switch.requests])
    edges["swap_success"] = _threshold(switch.swap_success)
    edges["demand"] = demand
    return Model(
        nodes=nodes,
        edges=edges,
        survival=_threshold(np.concatenate(survival)),
        process=REQUEST_PROCESSES.index(switch.requests),
    )


def _threshold(probability: Array) -> Ints:
    return np.rint(probability * SCALE).astype(np.int64)


@small_kernel
def is_servable(edges: Array, e: int, entanglements: Ints, requests: Ints) -> bool:
    return (requests[e] > 0) & (entanglements[edges[e]["u"]] > 0) & (entanglements[edges[e]["v"]] > 0)


@small_kernel
def advance(
    model: Model, stream: int, slot: int, entanglements: Ints, requests: Ints, matching: Array, served: Array
) -> tuple[int, int, int, int]:
    """Play `matching` (edge indexes) on the state, in place: the paper's equations (1) and (2).

    Sets `served[e]` for the edges of the matching only. Returns how many entanglements were
    generated, used, decohered and lost to a full buffer.
    """
    nodes, edges = model.nodes, model.edges
    first_draw = slot * (len(nodes) + len(edges))
    generated = used = decohered = overflowed = 0

    for e in matching:
        attempted = is_servable(edges, e, entanglements, requests)
        succeeded = attempted
        if edges[e]["swap_success"] < SCALE:
            succeeded &= draw(stream, first_draw + len(nodes) + e)[1] < edges[e]["swap_success"]
        entanglements[edges[e]["u"]] -= attempted
        entanglements[edges[e]["v"]] -= attempted
        requests[e] -= succeeded
        served[e] = succeeded
        used += 2 * attempted

    for v in range(len(nodes)):
        arrival_draw, decay_draw = draw(stream, first_draw + v)
        level, offset = entanglements[v], nodes[v]["survival"]
        if decay_draw >= model.survival[np.uint64(offset + level)]:
            decayed = _decayed(model.survival, offset, level, stream + first_draw + v, decay_draw)
            level -= decayed
            decohered += decayed
        arrived = arrival_draw < nodes[v]["generation"]
        entanglements[v] = min(level + arrived, nodes[v]["buffer"])
        generated += arrived
        overflowed += level + arrived - entanglements[v]

    for e in range(len(edges)):
        requests[e] += request_arrivals(model, stream, slot, e)
    return generated, used, decohered, overflowed


@small_kernel
def request_arrivals(model: Model, stream: int, slot: int, e: int) -> int:
    """A_e(slot), by inverting its distribution, so that more demand never means fewer arrivals."""
    bits = draw(stream, slot * (len(model.nodes) + len(model.edges)) + len(model.nodes) + e)[0]
    any_request = bits >= model.edges[e]["no_request"]
    if model.process == _BERNOULLI or not any_request:
        return int(any_request)
    return _burst(model.process, model.edges[e]["demand"], (bits + 0.5) / SCALE)


@kernel
def _burst(process: int, mean: float, quantile: float) -> int:
    if process != _POISSON:
        return int(math.log1p(-quantile) / math.log(mean / (1 + mean)))
    count, mass = 0, math.exp(-mean)
    while quantile > mass > 0:
        quantile -= mass
        count += 1
        mass *= mean / count
    return count


@small_kernel
def _decayed(survival: Ints, offset: int, level: int, side_stream: int, bits: int) -> int:
    """Binomial(level, μ): skip from one decayed entanglement to the next until the rest survive."""
    count = 0
    while bits >= survival[offset + level]:
        first = 1
        while bits < survival[offset + first]:
            first += 1
        level -= first
        count += 1
        bits = draw(side_stream, -count)[0]
    return count
