"""`generalist` beside the best rule on 200 fresh switches. Rewrites a table of docs/methods/agents.md."""

from functools import partial

import numpy as np
from joblib import Parallel, delayed
from pages import publish, unfinished_rows

from agents import load_generalist
from baselines import exact_capacity, lp_bound, make_scheduler
from baselines.exact.throughput.fixed_weight import state_count
from baselines.exact.throughput.load_scale import LoadScale
from qswitch_env import Scheduler, Switch, paired_difference, random_switch, simulate
from qswitch_env.envs.random_switches import FIBRE, KINDS, POOL
from qswitch_env.simulation.limit import Limit, measure_limit
from qswitch_env.simulation.pace import slots_holding
from qswitch_env.simulation.trace import Trace
from qswitch_suite.reports.tables import Table

FIRST_SEED, COUNT, EVERY_KIND = 3_000_000, 200, (*KINDS, FIBRE, POOL)
SOLVED_STATES = 2000  # beyond, a load is as `random_switch` takes it, and a limit is a share of the LP bound
MARGIN, LIMIT_MARGIN = 1.05, 0.01
REQUESTS, MOST_SLOTS = (40_000, 200_000, 1_000_000), 50_000_000
LIMIT_SECONDS = 8
ROWS = unfinished_rows("fresh")


def kind_of(seed: int) -> str:
    return EVERY_KIND[seed % len(EVERY_KIND)]


@ROWS.cache
def drawn(seed: int) -> tuple[Switch, Switch, float]:
    """At its load; at the load that a limit is a share of; and its load."""
    switch, load = random_switch(seed, kind_of(seed), load=1), float(np.random.default_rng(seed).uniform(0.5, 0.95))
    if state_count(switch) > SOLVED_STATES:
        return switch.scaled(load), LoadScale(switch, lp_bound(switch)).at_capacity(), load
    ceiling = LoadScale(switch, exact_capacity(switch, tolerance=1e-4).value).at_capacity()
    return ceiling.scaled(load), ceiling, load


def build(agent: str, switch: Switch) -> Scheduler:
    return load_generalist(switch) if agent == "generalist" else make_scheduler(agent, switch)


@ROWS.cache
def run(agent: str, seed: int, requests: int) -> Trace:
    switch = drawn(seed)[0]
    return simulate(switch, build(agent, switch), min(slots_holding(requests, switch), MOST_SLOTS), seed=seed)


@ROWS.cache
def limit(agent: str, seed: int) -> Limit:
    options = {"slots": MOST_SLOTS, "seconds": LIMIT_SECONDS, "reads_demand": agent == "generalist"}
    return measure_limit(drawn(seed)[1], partial(build, agent), seed=seed, **options)


def backlog_ratio(seed: int) -> tuple[float, float]:
    """Over the best rule's, and the low end of its interval. Runs grow while that interval holds the margin."""
    rules = ("maxweight", "price", *["mew"] * (kind_of(seed) == POOL))
    for requests in REQUESTS:
        rule = min((run(name, seed, requests) for name in rules), key=lambda each: each.backlog.sum())
        ours = run("generalist", seed, requests)
        _, (low, high) = paired_difference(ours, rule)["backlog_ratio"] or (None, (0, np.inf))
        if not low <= MARGIN <= high:
            break
    return float(ours.backlog.sum() / rule.backlog.sum()), low


def measured(seed: int) -> dict[str, float]:
    (ratio, least_ratio), ours, price = backlog_ratio(seed), limit("generalist", seed), limit("price", seed)
    gaps = {"gap": ours.limit - price.limit, "sure_gap": ours.interval[1] - price.interval[0]}
    return {"seed": seed, "load": drawn(seed)[2], "ratio": ratio, "least_ratio": least_ratio, **gaps}


def row(name: str, found: list[dict[str, float]]) -> list[str]:
    longest, lowest = max(found, key=lambda each: each["ratio"]), min(found, key=lambda each: each["gap"])
    return [
        name,
        f"{np.median([each['ratio'] for each in found]):.3f}",
        "{} ({})".format(*(sum(each[key] > MARGIN for each in found) for key in ("ratio", "least_ratio"))),
        f"{longest['ratio']:.2f} ({longest['seed']}, load {longest['load']:.2f})",
        "{} ({})".format(*(sum(each[key] < -LIMIT_MARGIN for each in found) for key in ("gap", "sure_gap"))),
        f"{lowest['gap']:+.3f} ({lowest['seed']})",
    ]


def main() -> None:
    found = Parallel(-1)(delayed(measured)(seed) for seed in range(FIRST_SEED, FIRST_SEED + COUNT))
    rows = [row(kind, [each for each in found if kind_of(int(each["seed"])) == kind]) for kind in EVERY_KIND]
    header = ["kind", "backlog ratio, median", "over 1.05 (surely)", "worst (seed)"]
    table = Table([*header, "limit over 0.01 below (surely)", "worst limit (seed)"], [*rows, row("all", found)])
    publish("docs/methods/agents.md", "fresh", table.as_markdown())
    ROWS.clear(warn=False)


if __name__ == "__main__":
    main()
