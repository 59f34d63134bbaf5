"""A distribution over matchings that never lists them: P(M) ∝ exp(the sum of its edges' scores).

The servable edges fall into small connected groups, and each group is enumerated by itself. A group of
more than `_BLOCK` edges is cut into blocks that are drawn in turn, each given the earlier ones. The
likelihood is exact either way. A limit on a matching's size ties all edges into one group.
"""

import math
from typing import NamedTuple

import numpy as np

from qswitch_env.common.arrays import Array, Floats, Ints
from qswitch_env.engine.compilation import kernel, lowest_bit, small_kernel
from qswitch_env.engine.model import clash

_BLOCK = 12


class Blocks(NamedTuple):
    """Work space."""

    settled: Array  # by candidate
    block: Ints
    subsets: Ints
    logits: Floats
    chances: Floats


def new_blocks(candidates: int) -> Blocks:
    return Blocks(
        settled=np.zeros(candidates, np.bool_),
        block=np.zeros(_BLOCK, np.int64),
        subsets=np.zeros(2**_BLOCK, np.int64),
        logits=np.zeros(2**_BLOCK),
        chances=np.zeros(2**_BLOCK),
    )


def draw_or_score(
    edges: Array,
    limit: int,
    starts: Ints,
    candidates: Ints,
    scores: Array,
    taken: Array,
    uniforms: Floats | None = None,
) -> tuple[Array, Array]:
    """Log-probability and entropy (2 × states) of the matchings `taken`, and their slopes (2 × candidates).

    With `uniforms`, one for each candidate, the matchings are first drawn into `taken`.
    """
    totals, slopes = np.zeros((2, len(starts) - 1), np.float32), np.zeros((2, len(scores)), np.float32)
    uniforms = np.empty(0) if uniforms is None else uniforms
    visit_blocks(edges, limit, starts, candidates, scores, taken, uniforms, totals, slopes, new_blocks(len(scores)))
    return totals, slopes


@kernel
def visit_blocks(
    edges: Array, limit: int, starts: Ints, candidates: Ints, scores: Array, taken: Array, uniforms: Floats,
    totals: Array, slopes: Array, work: Blocks,
) -> None:  # fmt: skip
    """`draw_or_score` for kernels. It adds to `totals` and `slopes`."""
    settled, block, subsets, logits, chances = work
    settled[:] = False
    for row in range(len(starts) - 1):
        stop, room = starts[row + 1], limit
        is_tied = limit < stop - starts[row]
        for first in range(starts[row], stop):
            if settled[first]:
                continue
            members = block[: _grow_block(edges, candidates, first, stop, is_tied, settled, block)]
            count = _enumerate(edges, candidates, members, room, scores, subsets, logits)
            log_total = _normalise(logits[:count], chances)
            if len(uniforms):
                pick, rest = 0, uniforms[first] - chances[0]
                while rest > 0 and pick < count - 1:
                    pick += 1
                    rest -= chances[pick]
                for bit, i in enumerate(members):
                    taken[i] = subsets[pick] >> bit & 1

            mean_logit = 0.0
            for k in range(count):
                mean_logit += chances[k] * logits[k]
            for k in range(count):
                bits = subsets[k]
                while bits:
                    i = members[lowest_bit(bits)]
                    bits &= bits - 1
                    slopes[0, i] -= chances[k]
                    slopes[1, i] -= chances[k] * (logits[k] - mean_logit)
            log_chance = -log_total
            for i in members:
                if taken[i]:
                    room -= 1
                    log_chance += scores[i]
                    slopes[0, i] += 1
                    for j in range(first + 1, stop):
                        settled[j] |= clash(edges, candidates[i], candidates[j])
            totals[0, row] += log_chance
            totals[1, row] += log_total - mean_logit


@kernel
def _grow_block(
    edges: Array, candidates: Ints, first: int, stop: int, is_tied: bool, settled: Array, block: Ints
) -> int:
    block[0], size, visited = first, 1, 0
    while visited < size:
        for j in range(first + 1, stop):
            if (
                size < _BLOCK
                and not settled[j]
                and (is_tied or clash(edges, candidates[block[visited]], candidates[j]))
            ):
                settled[j] = True
                block[size] = j
                size += 1
        visited += 1
    return size


@kernel
def _enumerate(
    edges: Array, candidates: Ints, members: Ints, room: int, scores: Array, subsets: Ints, logits: Floats
) -> int:
    subsets[0], logits[0], count = 0, 0.0, 1
    for bit, i in enumerate(members):
        clashes = 0
        for earlier in range(bit):
            clashes |= clash(edges, candidates[i], candidates[members[earlier]]) << earlier
        for k in range(count):
            if not subsets[k] & clashes and (room > bit or _size_of(subsets[k]) < room):
                subsets[count], logits[count] = subsets[k] | 1 << bit, logits[k] + scores[i]
                count += 1
    return count


@small_kernel
def _size_of(bits: int) -> int:
    size = 0
    while bits:
        bits &= bits - 1
        size += 1
    return size


@kernel
def _normalise(logits: Floats, chances: Floats) -> float:
    top, total = 0.0, 0.0
    for logit in logits:
        top = max(top, logit)
    for k in range(len(logits)):
        chances[k] = math.exp(logits[k] - top)
        total += chances[k]
    for k in range(len(logits)):
        chances[k] /= total
    return top + math.log(total)
