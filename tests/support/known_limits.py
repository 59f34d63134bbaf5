"""Schedulers whose limit is known exactly. Each case gives a switch at load 1, a builder, and that limit."""

from functools import partial

from oracles import saturated_rates

from baselines import at_load, lp_bound, make_scheduler
from qswitch_env import Switch, as_scheduler

TRIANGLE = [(0, 1), (0, 2), (1, 2)]


def stationary_on_a_triangle(**hardware):
    """By symmetry all three queues saturate together. Each edge is drawn at the LP's rate."""
    switch = at_load(Switch(TRIANGLE, **hardware, demand=0.1), 1)
    chances = {(e,): lp_bound(switch) * switch.demand[e] / switch.swap_success[e] for e in range(3)}
    rates = saturated_rates(switch, lambda levels: chances | {(): 1 - sum(chances.values())})
    return switch, partial(make_scheduler, "stationary"), rates[0] / switch.demand[0]


def random_on_a_triangle(**hardware):
    switch = at_load(Switch(TRIANGLE, **hardware, demand=0.1), 1)

    def rule(levels):
        ready = [(e,) for e, (u, v) in enumerate(TRIANGLE) if levels[u] and levels[v]] or [()]
        return dict.fromkeys(ready, 1 / len(ready))

    return switch, partial(make_scheduler, "random"), saturated_rates(switch, rule)[0] / switch.demand[0]


def hoarding_on_a_pair():
    """A policy in Python, which serves only when both buffers are full."""
    switch = at_load(Switch([(0, 1)], generation=0.4, decoherence=0.1, buffer=2, demand=0.1), 1)
    (rate,) = saturated_rates(switch, lambda levels: {(0,) if min(levels) == 2 else (): 1})
    return (
        switch,
        partial(as_scheduler, lambda observations: observations[:, :2].min(axis=1, keepdims=True) == 2),
        rate / switch.demand[0],
    )


def greedy_on_separate_pairs(count, lead):
    """The pairs share nothing, so the limit is that of the one with `lead` more demand, which the others hide."""
    pairs, hardware = [(2 * e, 2 * e + 1) for e in range(count)], {"generation": 0.4, "decoherence": 0.1, "buffer": 2}
    switch = Switch(pairs, **hardware, demand=[0.4] + [0.4 / (1 + lead)] * (count - 1))
    (rate,) = saturated_rates(Switch(pairs[:1], **hardware, demand=0), lambda levels: {(0,): 1})
    return switch, partial(make_scheduler, "greedy"), rate / 0.4


def throughput_optimal(name):
    return at_load(name, 1), partial(make_scheduler, "mdp"), 1.0


CASES = {
    "stationary, triangle": partial(stationary_on_a_triangle, generation=0.3, decoherence=0.03, buffer=5),
    "stationary, fragile, bursty": partial(
        stationary_on_a_triangle, generation=0.5, decoherence=0.5, buffer=2, requests="geometric", swap_success=0.5
    ),
    "stationary, slow": partial(stationary_on_a_triangle, generation=0.02, decoherence=0.01, buffer=2),
    "random, triangle": partial(random_on_a_triangle, generation=0.6, decoherence=0.05, buffer=3),
    "hoarding, one pair": hoarding_on_a_pair,
    **{
        f"greedy, {count} pairs, one {lead:.0%} busier": partial(greedy_on_separate_pairs, count, lead)
        for count, lead in ((2, 0.03), (16, 0.02), (16, 0.05))
    },
    **{f"mdp, {name}": partial(throughput_optimal, name) for name in ("bottleneck", "mixed", "ghz", "hub")},
}
