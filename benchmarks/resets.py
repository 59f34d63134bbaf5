"""The share of its time that the random environment spends on resets. Rewrites a table of docs/methods/tasks.md."""

from time import process_time

import gymnasium as gym
from pages import hardware, publish, unfinished_rows

from qswitch_env.envs.random_envs import RANDOM_ID
from qswitch_suite.reports.tables import Table

COPIES, SLOTS = 256, 1000
ROWS = unfinished_rows("resets")


@ROWS.cache
def measured(pool: int | None, episodes: int) -> list[str]:
    """The pool's first draws are counted too."""
    envs, resetting, stepping = gym.make_vec(RANDOM_ID, COPIES, pool=pool), 0.0, 0.0
    for episode in range(episodes):
        began = process_time()
        graphs, _ = envs.reset(seed=episode)
        drawn = process_time()
        for _ in range(SLOTS):
            graphs = envs.step(graphs["edges"][..., 1])[0]
        resetting, stepping = resetting + drawn - began, stepping + process_time() - drawn
    steps, seconds = episodes * COPIES * SLOTS, resetting + stepping
    return [
        f"{pool:,}" if pool else "none",
        f"{steps / 1e6:.0f}",
        f"{resetting / seconds:.0%}",
        f"{steps / seconds:,.0f}",
    ]


if __name__ == "__main__":
    measured.func(1, 1)  # which compiles
    rows = [measured(None, 4), measured(100, 40), measured(1000, 40), measured(1000, 400)]
    table = Table(["pool", "million steps", "time in resets", "steps a second"], rows).as_markdown()
    method = f"`make table-resets` plays {COPIES} copies with no network, and counts the pool's first draws too."
    publish("docs/methods/tasks.md", "resets", f"{table}\n{method}\nMeasured on one of {hardware()}.")
    ROWS.clear(warn=False)
