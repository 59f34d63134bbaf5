"""From what a user calls an agent to an `AgentSpec`."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from baselines.registry import BASELINES
from qswitch_env import InputWarning, QSwitchError, Scheduler, Switch
from qswitch_env.errors import unknown
from qswitch_env.schedulers.policies.actors import actor_for
from qswitch_env.schedulers.policies.declarations import MODES, checked_mode
from qswitch_env.schedulers.policies.scheduler import PolicyScheduler
from qswitch_suite.common.dependencies import MAIN, files_read
from qswitch_suite.loading.agent_spec import GENERALIST, GENERALISTS, AgentSpec, load_trained
from qswitch_suite.loading.saved_models import open_model, saved_model
from qswitch_suite.loading.user_code import shares_modules_with_caller, user_scheduler, users_imports

Agents: TypeAlias = str | Sequence[Any] | Mapping[str, Any]
SAMPLED = " (sampled)"  # ends the label of a policy's second row
AGENTS = {name: baseline.about for name, baseline in BASELINES.items()} | {
    "ppo": "the agent shipped for the scenario",
    GENERALIST: "one shipped network for any switch; the newest, which is generalist-v1",
    "generalist-v0": "the first such network, trained on fast links only",
}


def resolve_agents(
    agents: Agents, switch: Switch, mode: str | None = None, allow_pickle: bool = False
) -> list[AgentSpec]:
    """Check every agent now, before any long work. With `mode` "both", each policy is there twice."""
    if mode is not None:
        checked_mode(mode, (*MODES, "both"))
    found = [_resolve(label, source, switch, allow_pickle) for label, source in labelled(agents)]
    specs = [agent for each in found for agent in _in_modes(each, mode)]
    _check_labels([agent.label for agent in specs])
    return specs


def labelled(agents: Agents) -> list[tuple[str, Any]]:
    if isinstance(agents, str):
        agents = [name.strip() for name in agents.split(",") if name.strip()]
    elif not isinstance(agents, Iterable) or hasattr(agents, "forward"):
        agents = [agents]
    pairs = agents.items() if isinstance(agents, Mapping) else [(_label(source), source) for source in agents]
    _check_labels([str(label) for label, _ in pairs])
    return [(str(label), source) for label, source in pairs]


def _check_labels(labels: list[str]) -> None:
    if not labels:
        raise QSwitchError(f"agents: none is named; choose from {', '.join(AGENTS)}")
    for label in labels:
        if labels.count(label) > 1:
            raise QSwitchError(f"agents: {label} is named twice; keep one, or label them in a dict")


def _label(source: Any) -> str:
    return str(source) if isinstance(source, str | Path) else getattr(source, "__name__", type(source).__name__)


def _in_modes(agent: AgentSpec, mode: str | None) -> list[AgentSpec]:
    if agent.mode is None or mode is None:
        return [agent]
    if mode != "both":
        return [replace(agent, mode=mode)]
    return [replace(agent, mode="deterministic"), replace(agent, mode="sampled", label=agent.label + SAMPLED)]


def _resolve(label: str, source: Any, switch: Switch, allow_pickle: bool) -> AgentSpec:
    if not isinstance(source, str | Path):
        return _with_traits(AgentSpec(label, "object", source, is_portable=False), source, switch)
    name = str(source)
    if name in (*BASELINES, "ppo") and (Path(name, "run.json").is_file() or saved_model(Path(name))):
        message = f"agent {name} is the built-in one; for the folder of that name, write ./{name}"
        warnings.warn(message, InputWarning, stacklevel=2)
    if name in BASELINES:
        return AgentSpec(label, "baseline", name)
    if name in GENERALISTS and not Path(name, "run.json").exists():  # a run's folder of that name was an agent first
        return _resolve_trained(label, name, switch)
    if name != "ppo" and (model := saved_model(Path(name))):
        return _resolve_saved(label, model, switch, allow_pickle)
    if name == "ppo" or (Path(name).exists() and not name.endswith(".py")):
        return _resolve_trained(label, None if name == "ppo" else Path(name).absolute(), switch)
    if ":" in name or name.endswith(".py"):
        return _resolve_code(label, name, switch)
    if "/" in name:
        raise QSwitchError(f"agent {name}: there is no such folder; name a run's folder")
    raise QSwitchError(unknown("agent", name, AGENTS))


def _resolve_trained(label: str, source: str | Path | None, switch: Switch) -> AgentSpec:
    found = load_trained(switch, source)
    agent = AgentSpec(label, "trained", source, digest=found.digest, network=found.network)
    return _with_traits(agent, found.scheduler, switch)


def _resolve_saved(label: str, model: Path, switch: Switch, allow_pickle: bool) -> AgentSpec:
    if not allow_pickle and model.is_file():
        raise QSwitchError(
            f"agent {label}: {model.name} holds pickles, which can run any code; if you trust it, add --allow-pickle "
            "(allow_pickle=True in Python)"
        )
    with files_read() as files, users_imports([Path.cwd()]):
        scheduler = open_model(model.absolute())(switch)
    is_portable = MAIN not in files and not shares_modules_with_caller(list(files))
    agent = AgentSpec(label, "saved", model.absolute(), is_portable=is_portable, folder=Path.cwd(), files=files)
    return _with_traits(agent, scheduler, switch)


def _resolve_code(label: str, spec: str, switch: Switch) -> AgentSpec:
    with files_read() as files, user_scheduler(spec, Path.cwd()) as source:
        agent = _with_traits(AgentSpec(label, "code", spec, folder=Path.cwd()), source, switch)
    is_portable = MAIN not in files and not shares_modules_with_caller(list(files))
    return replace(agent, files=files) if is_portable else replace(agent, is_portable=False)


def _with_traits(agent: AgentSpec, source: Any, switch: Switch) -> AgentSpec:
    """With its mode, and whether it takes batches. What is wrong with a policy shows when its runs start."""
    if isinstance(source, Scheduler):
        is_batched = isinstance(source, PolicyScheduler) and source.actor.is_batched
        return replace(agent, mode=source.policy_mode, is_batched=is_batched)
    with suppress(QSwitchError):
        if actor := actor_for(source, len(switch.edges)):
            return replace(agent, mode="deterministic" if actor.can_sample else None, is_batched=actor.is_batched)
    return agent
