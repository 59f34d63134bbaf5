"""From what a user calls an agent to an `AgentSpec`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from baselines.registry import BASELINES
from qswitch_env import QSwitchError, Switch
from qswitch_env.errors import unknown
from qswitch_suite.common.dependencies import files_read
from qswitch_suite.loading.agent_spec import AgentSpec, load_trained
from qswitch_suite.loading.user_code import shares_modules_with_caller, user_scheduler

Agents: TypeAlias = str | Sequence[Any] | Mapping[str, Any]
AGENTS = {name: baseline.about for name, baseline in BASELINES.items()} | {"ppo": "the agent shipped for the scenario"}


def resolve_agents(agents: Agents, switch: Switch) -> list[AgentSpec]:
    """Check every agent now, before any long work."""
    if isinstance(agents, str):
        agents = [name.strip() for name in agents.split(",") if name.strip()]
    pairs = agents.items() if isinstance(agents, Mapping) else [(_label(source), source) for source in agents]
    specs = [_resolve(str(label), source, switch) for label, source in pairs]
    labels = [agent.label for agent in specs]
    if not labels:
        raise QSwitchError(f"agents: none is named; choose from {', '.join(AGENTS)}")
    for label in labels:
        if labels.count(label) > 1:
            raise QSwitchError(f"agents: {label} is named twice; keep one, or label them in a dict")
    return specs


def _label(source: Any) -> str:
    return str(source) if isinstance(source, str | Path) else getattr(source, "__name__", type(source).__name__)


def _resolve(label: str, source: Any, switch: Switch) -> AgentSpec:
    if not isinstance(source, str | Path):
        return AgentSpec(label, "object", source, is_portable=False)
    name = str(source)
    if name in BASELINES:
        return AgentSpec(label, "baseline", name)
    if name.endswith(".zip"):
        raise QSwitchError(
            f"agent {name}: a Stable-Baselines3 zip holds pickles, so it is not opened here; name the run's "
            "folder, or load the model yourself and pass it to qswitch_suite.compare"
        )
    if name == "ppo" or (Path(name).exists() and not name.endswith(".py")):
        folder = None if name == "ppo" else Path(name).absolute()
        return AgentSpec(label, "trained", folder, digest=load_trained(switch, folder)[1])
    if ":" in name or name.endswith(".py"):
        return _resolve_code(label, name)
    if "/" in name:
        raise QSwitchError(f"agent {name}: there is no such folder; name a run's folder")
    raise QSwitchError(unknown("agent", name, AGENTS))


def _resolve_code(label: str, spec: str) -> AgentSpec:
    with files_read() as files, user_scheduler(spec, Path.cwd()):
        pass
    if shares_modules_with_caller(list(files)):
        return AgentSpec(label, "code", spec, is_portable=False, folder=Path.cwd())
    return AgentSpec(label, "code", spec, folder=Path.cwd(), files=files)
