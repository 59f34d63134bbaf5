"""How the frozen sets were made: `python benchmarks/tasks.py exact-v0`. It writes to runs/, to be held against them.

exact-v0: each family has the six places of `PLACES`. A place takes the first seed whose `random_switch` of that family,
put at the place's load and request process, is quick to solve and has MaxWeight at least 10% above the optimum on the
same traffic, or unstable. So the tasks are picked to be hard for MaxWeight; no other agent had a say. A limit on
analysers must cost 3% of the capacity.

fibre-v0: each family has the four places of `FIBRE_PLACES`, filled in the same way from the kind "fibre". Here both
MaxWeight and `price` must be 10% above the optimum; to save time, only seeds are tried on which both are already 5%
above it at load 0.6. Some link succeeds in under 15% of the slots, and a limit on analysers costs 1% of the capacity.
A run holds 20,000 requests, so the demand must be large enough for that to be quick.

pool-v0: each family of `POOL_FAMILIES` has the four places of `POOL_PLACES`, filled in the same way from the kind
"pool". Both `mew` and `price` must be 10% above the optimum. A run holds 40,000 requests. A task records its
`draws`, and how many of those were of its family and small enough to be `tried` for hardness.

large-v0: each place of `LARGE` takes the first seed whose hardware is unequal, and on which `price` is stable.
"""

import json
import math
import sys
from itertools import count
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from pages import ROOT, unfinished_rows

from baselines import exact_capacity, least_backlog, make_scheduler
from baselines.exact.backlog.capped_mdp import solve_capped
from baselines.exact.backlog.estimate import expected_caps
from baselines.exact.solver.value_iteration import MAX_SWEEPS, MEMORY_LIMIT, sweep_seconds
from baselines.exact.throughput.fixed_weight import state_count
from qswitch_env import Scheduler, Switch, TooLargeError, random_switch, simulate, summarize
from qswitch_env.common.storage import write_atomically
from qswitch_env.engine.actions import list_matchings
from qswitch_env.envs.random_fibre import rounded
from qswitch_env.simulation.pace import slots_holding
from qswitch_env.tasks import FORMAT_VERSION, JUDGES

FIRST_SEED, SEEDS_A_PLACE = 1_000_000, 10_000
FAMILIES = ("pairs", "groups", "analysers", "cutoffs")
# load, request process, edges
PLACES = [
    (0.7, "bernoulli", 3), (0.7, "poisson", 3), (0.8, "bernoulli", 3),
    (0.8, "geometric", 2), (0.85, "poisson", 2), (0.9, "bernoulli", 2),
]  # fmt: skip
FIBRE_PLACES = [(0.7, "poisson", 3), (0.75, "bernoulli", 3), (0.8, "geometric", 2), (0.87, "bernoulli", 2)]
# Pairs, groups, and swaps that fail, all with fewer memories than users; and at least as many
POOL_FAMILIES = ("pairs", "groups", "swaps", "stocks")
# load, request process, nodes, edges
POOL_PLACES = [(0.7, "poisson", 5, 4), (0.75, "geometric", 6, 3), (0.8, "bernoulli", 5, 3), (0.9, "bernoulli", 4, 3)]
# kind, nodes, edges, load as `random_switch` takes it
LARGE = [
    ("pairs", 16, 30, 0.9), ("groups", 24, 32, 0.85), ("analysers", 32, 48, 0.9), ("cutoffs", 48, 60, 0.85),
    ("mixed", 20, 28, 0.9), ("mixed", 64, 80, 0.85), ("mixed", 100, 120, 0.8), ("mixed", 200, 220, 0.8),
]  # fmt: skip
HARD, LIMIT_BITES, QUICK_SECONDS, MOST_STATES = 1.1, 1.03, 12, 250
FIBRE_REQUESTS, FIBRE_STATES, FIBRE_CAPPED_STATES = 20_000, 400, 4_000_000
POOL_REQUESTS, POOL_STATES, POOL_CAPPED_STATES = 40_000, 150, 15_000_000
SCREENING_SEED, FIRST_RUN_SEED = 99, 7000
TASKS_SO_FAR = unfinished_rows("tasks")


def judge_runs(switch: Switch, judge: Scheduler, seeds: int, lengths: tuple[int, ...]) -> dict[int, dict[int, float]]:
    return {
        seed: {slots: summarize(simulate(switch, judge, slots, seed=seed)).observed_backlog for slots in lengths}
        for seed in range(FIRST_RUN_SEED, FIRST_RUN_SEED + seeds)
    }


def backlog(agent: str, switch: Switch, slots: int) -> float:
    return summarize(simulate(switch, make_scheduler(agent, switch), slots, seed=SCREENING_SEED)).observed_backlog


def sweeping_seconds(switch: Switch, caps: list[int]) -> float:
    """Roughly what value iteration would take."""
    states, axes = state_count(switch) * math.prod(cap + 1 for cap in caps), len(switch.nodes) + len(switch.edges)
    spread = 1 if switch.requests == "bernoulli" else 3
    return 150 * max(caps) * spread * sweep_seconds(states, axes, len(list_matchings(switch)))


def caps_of(switch: Switch) -> list[int]:
    try:
        return expected_caps(switch, MEMORY_LIMIT).tolist()
    except TooLargeError:
        return [10**6] * len(switch.edges)


def is_hard(switch: Switch, rivals: tuple[str, ...], slots: int) -> bool:
    def best_rival(slots: int) -> float:
        return min(backlog(rival, switch, slots) for rival in rivals)

    rough = best_rival(slots)
    # A rough solve gives a lower bound, which rules most out.
    if any(rough < HARD * solve_capped(switch, each, MAX_SWEEPS, MEMORY_LIMIT).bounds[0] for each in (0.1, 0.01)):
        return False
    return best_rival(4 * slots) >= (HARD + 0.01) * backlog("optimal", switch, 4 * slots)


def looks_hard(light: Switch, slots: int) -> bool:
    least = solve_capped(light, 0.1, MAX_SWEEPS, MEMORY_LIMIT).bounds[0]
    return all(backlog(rival, light, 2 * slots) >= 1.05 * least for rival in ("maxweight", "price"))


def has_feature(switch: Switch, family: str) -> bool:
    features = {"groups": switch.largest_edge > 2, "analysers": switch.max_swaps == 1, "cutoffs": switch.has_cutoffs}
    return features.get(family, not any(features.values()))


def solved_task(switch: Switch, family: str, load: float, seed: int, lengths: tuple[int, ...]) -> dict[str, Any]:
    least = least_backlog(switch)
    runs = judge_runs(switch, make_scheduler("optimal", switch), 5, lengths)
    print(switch, "from seed", seed, least, flush=True)
    facts = {"family": family, "load": load, "seed": seed, "bounds": least.bounds, "capped_bounds": least.capped_bounds}
    return facts | {"caps": least.caps, "judge": runs, "switch": switch.to_dict()}


@TASKS_SO_FAR.cache
def exact_task(index: int) -> dict[str, Any]:
    family, (load, process, edges) = FAMILIES[index // len(PLACES)], PLACES[index % len(PLACES)]
    for seed in count(FIRST_SEED + SEEDS_A_PLACE * index):
        nodes = 4 if family == "analysers" else 3 if edges == 2 and family != "groups" else 3 + seed % 2
        drawn = random_switch(seed, family, nodes=nodes, edges=edges)
        if state_count(drawn) > MOST_STATES or drawn.demand.min() < 0.02 or not has_feature(drawn, family):
            continue
        capacity = exact_capacity(drawn).value
        if drawn.max_swaps and exact_capacity(drawn.replace(max_swaps=None)).value < LIMIT_BITES * capacity:
            continue
        demand = np.round(drawn.demand * load * capacity, 5)
        switch = drawn.replace(demand=demand, requests=process, name=f"exact-v0/{index}")
        if sweeping_seconds(switch, caps_of(switch)) <= QUICK_SECONDS and is_hard(switch, ("maxweight",), 10**6):
            break
    return solved_task(switch, family, load, seed, (300_000, 1_200_000, 4_800_000))


@TASKS_SO_FAR.cache
def fibre_task(index: int) -> dict[str, Any]:
    family, (load, process, edges) = FAMILIES[index // len(FIBRE_PLACES)], FIBRE_PLACES[index % len(FIBRE_PLACES)]
    for seed in count(FIRST_SEED + SEEDS_A_PLACE * (50 + index)):
        nodes = 4 if family == "analysers" else 3 if edges == 2 and family != "groups" else 3 + seed % 2
        drawn = random_switch(seed, "fibre", nodes=nodes, edges=edges)
        is_usable = drawn.demand.sum() >= 0.005 and drawn.generation.min() < 0.15 and state_count(drawn) <= FIBRE_STATES
        if not (is_usable and has_feature(drawn, family)):
            continue
        capacity = exact_capacity(drawn).value
        if family == "analysers" and exact_capacity(drawn.replace(max_swaps=None)).value < 1.01 * capacity:
            continue
        demand = rounded(drawn.demand * load * capacity)
        switch = drawn.replace(demand=demand, requests=process, name=f"fibre-v0/{index}")
        slots = int(float(f"{slots_holding(FIBRE_REQUESTS, switch):.2g}"))
        is_small = state_count(switch) * math.prod(cap + 1 for cap in caps_of(switch)) <= FIBRE_CAPPED_STATES
        if (
            is_small
            and looks_hard(switch.scaled(0.6 / load), slots)
            and is_hard(switch, ("maxweight", "price"), 2 * slots)
        ):
            break
    return solved_task(switch, family, load, seed, (slots, 4 * slots))


def pool_family(switch: Switch) -> str:
    if switch.memories >= len(switch.nodes):
        return "stocks"
    return "groups" if switch.largest_edge > 2 else "swaps" if switch.swap_success.min() < 1 else "pairs"


@TASKS_SO_FAR.cache
def pool_task(index: int) -> dict[str, Any]:
    family = POOL_FAMILIES[index // len(POOL_PLACES)]
    load, process, nodes, edges = POOL_PLACES[index % len(POOL_PLACES)]
    if family == "stocks":  # whose states are many more
        nodes, edges = 4 + (nodes == 6), 3 - (load > 0.85)
    first_seed, tried = FIRST_SEED + SEEDS_A_PLACE * (70 + index), 0
    for seed in count(first_seed):
        drawn = random_switch(seed, "pool", nodes=nodes, edges=edges)
        if pool_family(drawn) != family or drawn.demand.sum() < 0.06 or state_count(drawn) > POOL_STATES:
            continue
        demand = rounded(drawn.demand * load * exact_capacity(drawn).value)
        switch = drawn.replace(demand=demand, requests=process, name=f"pool-v0/{index}")
        slots = int(float(f"{slots_holding(POOL_REQUESTS, switch):.2g}"))
        if state_count(switch) * math.prod(cap + 1 for cap in caps_of(switch)) <= POOL_CAPPED_STATES:
            tried += 1
            if is_hard(switch, ("mew", "price"), slots // 2):
                break
    effort = {"draws": seed - first_seed + 1, "tried": tried}
    return solved_task(switch, family, load, seed, (slots, 4 * slots)) | effort


@TASKS_SO_FAR.cache
def large_task(index: int) -> dict[str, Any]:
    family, nodes, edges, load = LARGE[index]
    for seed in count(FIRST_SEED + SEEDS_A_PLACE * (100 + index)):
        switch = random_switch(seed, family, nodes=nodes, edges=edges, load=load).replace(name=f"large-v0/{index}")
        judge = make_scheduler("price", switch)
        if np.ptp(switch.generation) and summarize(simulate(switch, judge, 60_000, seed=SCREENING_SEED)).stable:
            break
    print(switch, "from seed", seed, flush=True)
    facts = {"family": family, "load": load, "seed": seed, "bounds": None, "capped_bounds": None}
    return facts | {"judge": judge_runs(switch, judge, 3, (60_000, 240_000)), "switch": switch.to_dict()}


def main(name: str) -> None:
    make, size = {
        "exact-v0": (exact_task, len(FAMILIES) * len(PLACES)),
        "fibre-v0": (fibre_task, len(FAMILIES) * len(FIBRE_PLACES)),
        "pool-v0": (pool_task, len(POOL_FAMILIES) * len(POOL_PLACES)),
        "large-v0": (large_task, len(LARGE)),
    }[name]
    tasks = ",\n".join(map(json.dumps, Parallel(-1)(delayed(make)(index) for index in range(size))))
    header = f'"format_version": {FORMAT_VERSION}, "name": "{name}", "judge": "{JUDGES[name]}"'
    write_atomically(ROOT / "runs" / f"{name}.json", f'{{{header}, "tasks": [\n{tasks}\n]}}\n')
    TASKS_SO_FAR.clear(warn=False)


if __name__ == "__main__":
    main(sys.argv[1])
