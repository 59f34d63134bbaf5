"""From what a user calls an agent to an `AgentSpec`."""

import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from baselines.registry import BASELINES
from qswitch_env import InputWarning, QSwitchError, Scheduler, Switch
from qswitch_env.errors import unknown
from qswitch_env.schedulers.adapters import adapted, hides_its_switch
from qswitch_env.schedulers.introspection import accepts, is_play, parameters
from qswitch_env.schedulers.policies.declarations import MODES, Asked, checked_mode
from qswitch_env.schedulers.policies.scheduler import PolicyScheduler
from qswitch_suite.loading.agent_spec import GENERALIST, GENERALISTS, AgentSpec, load_trained
from qswitch_suite.loading.saved_models import open_model, saved_model
from qswitch_suite.loading.user_code import file_digest, loaded_alone, source_digests, user_scheduler, users_imports

Agents: TypeAlias = str | Sequence[Any] | Mapping[str, Any]
SAMPLED = " (sampled)"  # ends the label of a policy's second row
AGENTS = {name: baseline.about for name, baseline in BASELINES.items()} | {
    "ppo": "the agent shipped for the scenario",
    GENERALIST: "one shipped network for any switch; the newest, which is generalist-v2",
    "generalist-v0": "the first such network, trained on fast links only",
    "generalist-v1": "the second, trained on slow links too, but on no pool",
}


def resolve_agents(
    agents: Agents, switch: Switch, mode: str | None = None, allow_pickle: bool = False, asked: Asked = ()
) -> list[AgentSpec]:
    """Check every agent now, before any long work. With `mode` "both", each policy is there twice."""
    if mode is not None:
        checked_mode(mode, (*MODES, "both"))
    found = [_resolve(label, source, switch, allow_pickle, asked) for label, source in labelled(agents)]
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


def _resolve(label: str, source: Any, switch: Switch, allow_pickle: bool, asked: Asked) -> AgentSpec:
    if not isinstance(source, str | Path):
        return _with_traits(AgentSpec(label, "object", source, is_portable=False, asked=asked), source, switch)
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

    def load() -> AgentSpec:
        known = set(sys.modules)
        with users_imports([Path.cwd()]):
            scheduler = open_model(model.absolute())(switch)
            files = source_digests(known) | {str(model.absolute()): file_digest(model)}
        agent = AgentSpec(label, "saved", model.absolute(), folder=Path.cwd(), files=files)
        return _with_traits(agent, scheduler, switch)

    agent, is_portable = loaded_alone(label, load)
    return replace(agent, is_portable=is_portable)


def _resolve_code(label: str, spec: str, switch: Switch) -> AgentSpec:
    def load() -> AgentSpec:
        known = set(sys.modules)
        with user_scheduler(spec, Path.cwd()) as source:
            agent = AgentSpec(label, "code", spec, folder=Path.cwd(), files=source_digests(known))
            return _with_traits(agent, source, switch)

    agent, is_portable = loaded_alone(label, load)
    apart = "import" if agent.apart == "copy" and is_portable else agent.apart
    return replace(agent, is_portable=is_portable, apart=apart)


def _with_traits(agent: AgentSpec, source: Any, switch: Switch) -> AgentSpec:
    """With its mode, and how it is played. What is wrong with a policy shows when its runs start."""
    if is_play(source):
        if not accepts(source, None, None):
            raise QSwitchError(
                f"agent {agent.label} takes ({', '.join(parameters(source))}); write play(make_env, num_envs)"
            )
        return replace(agent, is_play=True)
    if hides_its_switch(source):
        return replace(agent, built_for=switch)
    if not isinstance(source, type) and not hasattr(source, "schedule"):
        with suppress(QSwitchError), warnings.catch_warnings(action="ignore", category=InputWarning):
            source = adapted(source, switch, asked=agent.asked)
    if not isinstance(source, PolicyScheduler):
        return replace(agent, mode=source.policy_mode if isinstance(source, Scheduler) else None)
    actor = source.actor
    keeps_nothing = actor.has_memory is False or actor.recurrent_network is not None
    return replace(
        agent,
        mode=source.policy_mode,
        is_batched=source.plays_in_batches,
        needs_declaration=source.needs_declaration,
        is_recurrent=source.plays_side_by_side,
        apart="reset" if actor.can_reset else None if keeps_nothing else "copy",
    )
