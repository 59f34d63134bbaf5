"""The work of one cell of a sweep. Each function runs in a worker and returns plain JSON."""

from collections.abc import Sequence
from typing import Any

from qswitch_env import Scheduler, Switch, simulate, summarize
from qswitch_suite.roster import Agent, Tuning

LOAD_STEPS = 100
_FEWEST_SLOTS = 20_000


def trace_runs(agent: Agent, switch: Switch, tuning: Tuning, runs: Sequence[tuple[int, int]]) -> list[dict[str, Any]]:
    """A trace for each (seed, slots)."""
    return [simulate(switch, agent.build(switch, tuning), slots, seed=seed).to_dict() for seed, slots in runs]


def find_highest_load(
    agent: Agent, switch: Switch, tuning: Tuning, capacity: float, seed: int, slots: int
) -> dict[str, Any]:
    """Bisect for the highest load, in hundredths, with a stable verdict. The agent is built once, for `switch`."""
    scheduler = agent.build(switch, tuning)
    held, not_held, growing = 0, LOAD_STEPS, None
    while not_held - held > 1:
        middle = (held + not_held) // 2
        stable = _verdict(switch.scaled(capacity * middle / LOAD_STEPS), scheduler, seed, slots)
        held, not_held = (middle, not_held) if stable else (held, middle)
        growing = middle / LOAD_STEPS if stable is False else growing
    return {"sustained": held / LOAD_STEPS, "unstable_at": growing, "slots": slots}


def _verdict(switch: Switch, scheduler: Scheduler, seed: int, slots: int) -> bool | None:
    """Longer and longer runs. Queues that are still filling can look unstable, so that must show twice."""
    verdicts: list[bool | None] = []
    for length in (
        length for length in (slots // 64, slots // 16, slots // 4, slots) if length >= min(slots, _FEWEST_SLOTS)
    ):
        verdicts.append(summarize(simulate(switch, scheduler, length, seed=seed)).stable)
        if verdicts[-1] or verdicts[-2:] == [False, False]:
            break
    return verdicts[-1]
