"""How the frozen sets were made: `python benchmarks/tasks.py exact-v0`. It writes to runs/, to be held against them.

exact-v0: each family has the six places of `PLACES`. A place takes the first seed whose `random_switch` of that family,
put at the place's load and request process, is quick to solve and has MaxWeight at least 10% above the optimum on the
same traffic, or unstable. So the tasks are picked to be hard for MaxWeight; no other agent had a say. A limit on
analysers must cost 3% of the capacity.

large-v0: each place of `LARGE` takes the first seed whose hardware is unequal, and on which `price` is stable.
"""

import json
import sys
from itertools import count
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from pages import ROOT

from baselines import exact_capacity, least_backlog, make_scheduler
from baselines.exact.capped_mdp import solve_capped, solve_cost
from baselines.exact.fixed_weight import state_count
from baselines.exact.value_iteration import MAX_SWEEPS, MEMORY_LIMIT
from qswitch_env import Scheduler, Switch, TooLargeError, random_switch, simulate, summarize
from qswitch_env.common.storage import write_atomically
from qswitch_env.tasks import FORMAT_VERSION, JUDGES

FIRST_SEED, SEEDS_A_PLACE = 1_000_000, 10_000
FAMILIES = ("pairs", "groups", "analysers", "cutoffs")
# load, request process, edges
PLACES = [
    (0.7, "bernoulli", 3), (0.7, "poisson", 3), (0.8, "bernoulli", 3),
    (0.8, "geometric", 2), (0.85, "poisson", 2), (0.9, "bernoulli", 2),
]  # fmt: skip
# kind, nodes, edges, load as `random_switch` takes it
LARGE = [
    ("pairs", 16, 30, 0.9), ("groups", 24, 32, 0.85), ("analysers", 32, 48, 0.9), ("cutoffs", 48, 60, 0.85),
    ("mixed", 20, 28, 0.9), ("mixed", 64, 80, 0.85), ("mixed", 100, 120, 0.8), ("mixed", 200, 220, 0.8),
]  # fmt: skip
HARD, LIMIT_BITES, QUICK_SECONDS, MOST_STATES = 1.1, 1.03, 12, 250
SCREENING_SEED, FIRST_RUN_SEED = 99, 7000


def judge_runs(switch: Switch, judge: Scheduler, seeds: int, lengths: tuple[int, ...]) -> dict[int, dict[int, float]]:
    return {
        seed: {slots: summarize(simulate(switch, judge, slots, seed=seed)).observed_backlog for slots in lengths}
        for seed in range(FIRST_RUN_SEED, FIRST_RUN_SEED + seeds)
    }


def backlog(agent: str, switch: Switch, slots: int) -> float:
    return summarize(simulate(switch, make_scheduler(agent, switch), slots, seed=SCREENING_SEED)).observed_backlog


def is_hard(switch: Switch) -> bool:
    try:
        if solve_cost(switch, MEMORY_LIMIT) > QUICK_SECONDS:
            return False
    except TooLargeError:
        return False
    # A rough solve gives a lower bound, which rules most out.
    if backlog("maxweight", switch, 10**6) < HARD * solve_capped(switch, 0.1, MAX_SWEEPS, MEMORY_LIMIT).bounds[0]:
        return False
    if backlog("maxweight", switch, 10**6) < HARD * solve_capped(switch, 0.01, MAX_SWEEPS, MEMORY_LIMIT).bounds[0]:
        return False
    return backlog("maxweight", switch, 4 * 10**6) >= (HARD + 0.01) * backlog("optimal", switch, 4 * 10**6)


def exact_task(index: int) -> dict[str, Any]:
    family, (load, process, edges) = FAMILIES[index // len(PLACES)], PLACES[index % len(PLACES)]
    for seed in count(FIRST_SEED + SEEDS_A_PLACE * index):
        nodes = 4 if family == "analysers" else 3 if edges == 2 and family != "groups" else 3 + seed % 2
        drawn = random_switch(seed, family, nodes=nodes, edges=edges)
        has_feature = {
            "groups": drawn.largest_edge > 2,
            "analysers": drawn.max_swaps == 1,
            "cutoffs": drawn.has_cutoffs,
        }
        if state_count(drawn) > MOST_STATES or drawn.demand.min() < 0.02 or not has_feature.get(family, True):
            continue
        capacity = exact_capacity(drawn).value
        if drawn.max_swaps and exact_capacity(drawn.replace(max_swaps=None)).value < LIMIT_BITES * capacity:
            continue
        demand = np.round(drawn.demand * load * capacity, 5)
        switch = drawn.replace(demand=demand, requests=process, name=f"exact-v0/{index}")
        if is_hard(switch):
            break
    least = least_backlog(switch)
    runs = judge_runs(switch, make_scheduler("optimal", switch), 5, (300_000, 1_200_000, 4_800_000))
    print(switch, "from seed", seed, least, flush=True)
    facts = {"family": family, "load": load, "seed": seed, "bounds": least.bounds, "capped_bounds": least.capped_bounds}
    return facts | {"caps": least.caps, "judge": runs, "switch": switch.to_dict()}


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
    make, size = (exact_task, len(FAMILIES) * len(PLACES)) if name == "exact-v0" else (large_task, len(LARGE))
    tasks = ",\n".join(map(json.dumps, Parallel(-1)(delayed(make)(index) for index in range(size))))
    header = f'"format_version": {FORMAT_VERSION}, "name": "{name}", "judge": "{JUDGES[name]}"'
    write_atomically(ROOT / "runs" / f"{name}.json", f'{{{header}, "tasks": [\n{tasks}\n]}}\n')


if __name__ == "__main__":
    main(sys.argv[1])
