"""The keywords that `compare`, `stability` and `bench` share."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from baselines.common.frames import DEFAULT_FRAME
from baselines.exact.value_iteration import MEMORY_LIMIT
from qswitch_suite.common.option_groups import Result, with_groups_spread
from qswitch_suite.loading.agent_spec import SchedulerOptions
from qswitch_suite.sweeps.workers import TIME_LIMIT, Workers

_ARGUMENTS = """\
        mode: how policies act: "deterministic" (the default), "sampled", or "both", which scores each twice.
        plain: ask policies about one state at a time, as `qswitch_env.simulate` does with it.
        allow_pickle: open Stable-Baselines3 zips, RL Zoo folders and saved torch modules. They can run any code.
        frame, solver, memory_limit: as for `baselines.make_scheduler`.
        out: a folder for tables, figures, TensorBoard logs, and finished runs to go on from.
        force: replace files in `out` that are not ours, or that hold results of other settings.
        jobs, cluster: local processes (default: one a core), or a Dask scheduler's address.
        time_limit: in seconds. A run estimated to take longer is left out, and a learner that takes no step
            for so long is ended.
        progress: gets the number of runs done, and in all.
"""


@dataclass(frozen=True, kw_only=True)
class SweepOptions:
    mode: str | None = None
    plain: bool = False
    allow_pickle: bool = False
    frame: int | str = DEFAULT_FRAME
    solver: str | None = None
    out: str | Path | None = None
    force: bool = False
    jobs: int | None = None
    cluster: str | None = None
    memory_limit: float = MEMORY_LIMIT
    time_limit: float = TIME_LIMIT
    progress: Callable[[int, int], None] | None = None

    @property
    def folder(self) -> Path | None:
        return None if self.out is None else Path(self.out)

    def for_schedulers(self) -> SchedulerOptions:
        return SchedulerOptions(frame=self.frame, solver=self.solver, memory_limit=self.memory_limit, plain=self.plain)

    def workers(self) -> Workers:
        return Workers(jobs=self.jobs, cluster=self.cluster, progress=self.progress, time_limit=self.time_limit)


def takes_sweep_options(function: Callable[..., Result]) -> Callable[..., Result]:
    """Its `SweepOptions` become keywords, which its docstring then explains."""
    public = with_groups_spread(function)
    own_arguments, returns, rest = (function.__doc__ or "").partition("Returns:")
    public.__doc__ = f"{own_arguments.rstrip()}\n{_ARGUMENTS}\n    {returns}{rest}"
    return public
