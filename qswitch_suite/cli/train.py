"""`qswitch train`."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from qswitch_suite.cli import options
from qswitch_suite.cli.console import progress_bar, say
from qswitch_suite.cli.options import SwitchOptions, given, with_option_groups
from qswitch_suite.cli.reporting import report
from qswitch_suite.common.packages import require_ours

if TYPE_CHECKING:
    from qswitch_suite.storage.run_folder import TrainingRun

_HYPERPARAMS = ("--hyperparams", "-params")


@with_option_groups
def train(
    source: SwitchOptions,
    context: Context,
    algo: Annotated[
        str | None,
        Option(metavar="ppo|maskable-ppo|dqn|a2c", help="Ours, or one of Stable-Baselines3's. [default: ppo]"),
    ] = None,
    n_timesteps: Annotated[int | None, Option("-n", "--n-timesteps", metavar="STEPS", help="[default: tuned]")] = None,
    seed: Annotated[int | None, Option(metavar="N", help="The first training seed. [default: 0]")] = None,
    seeds: Annotated[int | None, Option(metavar="K", help="Train this many agents, in parallel. [default: 1]")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="A new or empty folder. [default: in runs/]")] = None,
    resume: Annotated[Path | None, Option(metavar="DIR", help="Go on with this run; -n may extend it.")] = None,
    hyperparams: Annotated[
        list[str] | None, Option(*_HYPERPARAMS, metavar="KEY:VALUE ...", help="The algorithm's settings.")
    ] = None,
    init: Annotated[
        str | None,
        Option(metavar="scratch|maxweight|generalist", help="The first policy. [default: scratch, if small]"),
    ] = None,
    device: Annotated[str, Option(metavar="NAME", help="The torch device.")] = "auto",
    load: options.Load = None,
    agents: Annotated[str | None, Option(metavar="A,B", help="Whom to compare with. [default: all baselines]")] = None,
    slots: Annotated[
        int | None, Option(metavar="N", help="Slots of evaluation. [default: up to 1000000; more for tiny rates]")
    ] = None,
    force: options.Force = False,
    frame: options.Frame = None,
    solver: options.Solver = None,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    memory_limit: options.MemoryLimit = None,
    time_limit: options.TimeLimit = 90,
    as_json: options.Json = False,
) -> None:
    """Train an agent, and compare it with the baselines."""
    require_ours("agents")
    from agents.algorithms import changed_settings, default_settings
    from baselines.exact.load_scale import LoadScale
    from baselines.registry import BASELINES
    from qswitch_env.common.limits import MAX_SEEDS, MAX_SLOTS
    from qswitch_env.common.values import checked_count
    from qswitch_env.simulation.trace import BATCHES
    from qswitch_suite.loading.agent_spec import SchedulerOptions
    from qswitch_suite.loading.resolve import resolve_agents
    from qswitch_suite.reports import summaries
    from qswitch_suite.storage import run_folder
    from qswitch_suite.storage.results_folder import fresh_folder
    from qswitch_suite.sweeps.achieved import warn_if_beyond_reach
    from qswitch_suite.sweeps.workers import Workers

    old = run_folder.load_run(resume) if resume else None
    scheduler_options = replace(
        old.options if old else SchedulerOptions(), **given(frame=frame, solver=solver, memory_limit=memory_limit)
    )
    switch = source.load(old.switch if old else "triangle", any_unit=load is not None)
    changes = _parse_hyperparams(hyperparams or []) | given(n_timesteps=n_timesteps, init=init)
    if old and algo not in (None, old.settings.algo):
        raise _cannot_change(old, "--algo")
    settings = changed_settings(old.settings, changes) if old else default_settings(algo or "ppo", switch, changes)
    first = checked_count("seed", (old.seeds[0] if old else 0) if seed is None else seed, least=0)
    count = checked_count("seeds", (len(old.seeds) if old else 1) if seeds is None else seeds, most=MAX_SEEDS)
    rivals = agents or (old.agents if old else ",".join(BASELINES))
    others = ",".join(name for name in rivals.split(",") if name.strip() != settings.algo)
    names = [agent.label for agent in resolve_agents(others, switch)]
    workers = Workers(jobs, cluster, time_limit=time_limit)
    if load is not None:
        switch = LoadScale.of(switch, scheduler_options.memory_limit).at_load(load)
    scale = LoadScale.of(switch, scheduler_options.memory_limit)

    from agents.training.trainer import checked_device  # torch loads only once the input has passed
    from qswitch_suite import training

    device = checked_device(device)
    length = checked_count(
        "slots",
        (old.slots if old else training.evaluation_slots(scale)) if slots is None else slots,
        BATCHES,
        MAX_SLOTS,
    )
    run = run_folder.TrainingRun(
        folder=out or resume or fresh_folder(switch.name),
        command=old.command if old else shlex.join(["qswitch", *context.obj]),
        switch=switch,
        settings=settings,
        seeds=list(range(first, first + count)),
        agents=",".join(names),
        slots=length,
        options=scheduler_options,
    )
    if old:
        _check_same(old, run)
    with run_folder.exclusive(run.folder, new=old is None):
        training.check_outputs(run, force)
        run.save()
        if load is not None:
            warn_if_beyond_reach(scale, load)
        say(training.opening_line(run))
        try:
            with progress_bar("training") as progress:
                training.train_members(run, device, replace(workers, progress=progress), force)
            with progress_bar("evaluating") as progress:
                results = training.evaluate_run(run, scale, replace(workers, progress=progress), force)
        except KeyboardInterrupt:
            say(f"Saved. Go on with: qswitch train --resume {shlex.quote(str(run.folder))}")
            raise
    report(results, as_json, [summaries.main_table], run.folder)


def _check_same(old: "TrainingRun", new: "TrainingRun") -> None:
    same = {
        "--out": old.folder.resolve() == new.folder.resolve(),
        "the switch": old.switch == new.switch,
        "the seeds": old.seeds == new.seeds,
        "--init or --hyperparams": old.settings
        == new.settings.model_copy(update={"n_timesteps": old.settings.n_timesteps}),
    }
    if changed := [what for what, unchanged in same.items() if not unchanged]:
        raise _cannot_change(old, changed[0])


def _cannot_change(old: "TrainingRun", what: str) -> Exception:
    from qswitch_env.errors import QSwitchError

    return QSwitchError(f"{old.folder}: a resumed run cannot change {what}; leave that out, or start a new run")


def _parse_hyperparams(pairs: list[str]) -> dict[str, Any]:
    from qswitch_env.errors import QSwitchError, brief

    if malformed := [pair for pair in pairs if ":" not in pair]:
        raise QSwitchError(f"--hyperparams has {brief(malformed[0])}; write key:value, such as gamma:0.99")
    return {key.strip(): value.strip() for key, value in (pair.split(":", 1) for pair in pairs)}


def spread_hyperparams(arguments: list[str]) -> list[str]:
    """Let `--hyperparams a:1 b:2` take several pairs, as in RL Zoo."""
    spread: list[str] = []
    for argument in arguments:
        if len(spread) > 1 and spread[-2] in _HYPERPARAMS and not argument.startswith("-"):
            spread.append(spread[-2])
        spread.append(argument)
    return spread
