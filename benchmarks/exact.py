"""How long the least backlog takes on one core. Rewrites a table of docs/methods/solvers.md."""

import os

from beside_release import seconds_printed
from pages import ROOT, hardware, publish, unfinished_rows

from baselines import at_load
from baselines.exact.backlog.estimate import solve_cost
from baselines.exact.solver.value_iteration import MEMORY_LIMIT
from qswitch_env import SCENARIOS, Switch
from qswitch_suite.reports.tables import Table

BOTTLENECK = SCENARIOS["bottleneck"]
SWITCHES = {
    **{name: SCENARIOS[name] for name in ("triangle", "mixed", "pentagon", "ghz", "hub", "expiry", "bottleneck")},
    "bottleneck, all rates ÷ 100": BOTTLENECK.replace(
        **{rate: getattr(BOTTLENECK, rate) / 100 for rate in ("generation", "decoherence", "demand")}
    ),
    "bottleneck, load 0.95": at_load(BOTTLENECK, 0.95),
    "fibre": SCENARIOS["fibre"],
    "a ring of three slow links": Switch(
        [("a", "b"), ("b", "c"), ("a", "c")], generation=[0.316, 0.046, 0.026], decoherence=[0.114, 0.005, 0.023],
        buffer=[4, 1, 2], demand=[0.0046, 0.005, 0.0062], swap_success=0.5,
    ),
}  # fmt: skip
# The first call compiles. `optimal` then is the solve, and `least_backlog` finds it done and adds its simulation.
JOB = """
import baselines
switch = qswitch_env.Switch.from_dict({document})
baselines.make_scheduler("optimal", qswitch_env.SCENARIOS["hub" if switch.is_wide else "bottleneck"].scaled(0.8))
began = time.perf_counter()
baselines.make_scheduler("optimal", switch)
print(time.perf_counter() - began)
"""
WITH_BOUNDS = """
solved = time.perf_counter() - began
qswitch_env.simulate(switch, baselines.make_scheduler("optimal", switch), 20)
began = time.perf_counter()
value = baselines.least_backlog(switch).value
print(solved + time.perf_counter() - began, value)
"""
ROWS = unfinished_rows("exact")


@ROWS.cache
def row(name: str) -> list[str]:
    job = JOB.format(document=SWITCHES[name].to_dict())
    solved, with_bounds, value = seconds_printed(job + WITH_BOUNDS, ROOT)
    estimate = solve_cost(SWITCHES[name], MEMORY_LIMIT)
    return [name, f"{value:.4g}", *(f"{seconds:.2g}" for seconds in (solved, estimate, with_bounds))]


def main() -> None:
    os.environ["NUMBA_NUM_THREADS"] = "1"
    table = Table(
        ["switch", "least backlog", "the solve", "estimate", "with the upper bound"], list(map(row, SWITCHES))
    )
    publish("docs/methods/solvers.md", "times", f"{table.as_markdown()}\nSeconds, on one of {hardware()}.")
    ROWS.clear(warn=False)


if __name__ == "__main__":
    main()
