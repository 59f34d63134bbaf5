"""From what a user calls an agent to a scheduler."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from baselines.capped_mdp import solve_cost
from baselines.fixed_weight import check_fits
from baselines.frames import DEFAULT_FRAME, frame_code
from baselines.registry import BASELINES, make_scheduler
from baselines.solvers import pulp_solver
from baselines.value_iteration import MEMORY_LIMIT
from qswitch_env import QSwitchError, Scheduler, Switch, as_scheduler
from qswitch_env.errors import unknown
from qswitch_env.values import checked_positive
from qswitch_suite.packages import digest_of, require_ours
from qswitch_suite.user_code import load_user_scheduler

AGENTS = {name: baseline.about for name, baseline in BASELINES.items()} | {"ppo": "the agent shipped for the scenario"}


@dataclass(frozen=True)
class Tuning:
    """The built-in schedulers' options; see `baselines.make_scheduler`."""

    frame: int | str = DEFAULT_FRAME
    solver: str | None = None
    memory_limit: float = MEMORY_LIMIT

    def __post_init__(self) -> None:
        object.__setattr__(self, "frame", frame_code(self.frame) or "adaptive")
        checked_positive("memory_limit", self.memory_limit)
        pulp_solver(self.solver)


@dataclass(frozen=True)
class Agent:
    """Enough to build a scheduler in another process."""

    label: str
    kind: Literal["baseline", "trained", "code", "object"]
    source: Any
    digest: str = ""  # of the user's code or weights
    folder: Path | None = None

    def identity(self, tuning: Tuning) -> list[Any] | None:
        """All that decides how it acts, or None for a Python object, of which that cannot be known."""
        if self.kind == "baseline":
            return [self.source, *(getattr(tuning, option) for option in BASELINES[self.source].options)]
        return {"trained": [self.digest], "code": [self.source, self.digest]}.get(self.kind)

    def build(self, switch: Switch, tuning: Tuning) -> Scheduler:
        if self.kind == "baseline":
            return make_scheduler(self.source, switch, **vars(tuning))
        built, digest = self.source, self.digest
        if self.kind == "trained":
            built, digest = _load_trained(switch, self.source)
        elif self.kind == "code":
            built, digest = load_user_scheduler(self.source, self.folder or Path.cwd())
        if digest != self.digest:
            raise QSwitchError("its files changed during the sweep; run the sweep again")
        return as_scheduler(built, switch)

    def cost(self, switch: Switch, tuning: Tuning) -> tuple[float, float]:
        """Rough seconds to get ready, and for each slot. Raises if the agent cannot run on this switch."""
        if self.kind != "baseline":
            return 0.0, (1.2e-7 * (len(switch.nodes) + len(switch.edges)) if self.kind == "trained" else 4e-5)
        baseline = BASELINES[self.source]
        setup = solve_cost(switch, tuning.memory_limit) if self.source == "optimal" else 0.0
        if "memory_limit" in baseline.options:
            check_fits(switch, tuning.memory_limit)
        return setup, baseline.slot_cost(switch, frame_code(tuning.frame) or DEFAULT_FRAME)


def resolve_agents(agents: str | Sequence[Any] | Mapping[str, Any], switch: Switch) -> list[Agent]:
    """Check every agent now, before any long work."""
    if isinstance(agents, str):
        agents = [name.strip() for name in agents.split(",") if name.strip()]
    pairs = agents.items() if isinstance(agents, Mapping) else [(_label(source), source) for source in agents]
    roster = [_resolve(str(label), source, switch) for label, source in pairs]
    labels = [agent.label for agent in roster]
    if not labels:
        raise QSwitchError(f"agents: none is named; choose from {', '.join(AGENTS)}")
    for label in labels:
        if labels.count(label) > 1:
            raise QSwitchError(f"agents: {label} is named twice; keep one, or label them in a dict")
    return roster


def _label(source: Any) -> str:
    return str(source) if isinstance(source, str | Path) else getattr(source, "__name__", type(source).__name__)


def _resolve(label: str, source: Any, switch: Switch) -> Agent:
    if not isinstance(source, str | Path):
        return Agent(label, "object", source)
    name = str(source)
    if name in BASELINES:
        return Agent(label, "baseline", name)
    if name.endswith(".zip"):
        raise QSwitchError(
            f"agent {name}: a Stable-Baselines3 zip holds pickles, so it is not opened here; name the run's "
            "folder, or load the model yourself and pass it to qswitch_suite.compare"
        )
    if name == "ppo" or (Path(name).exists() and not name.endswith(".py")):
        folder = None if name == "ppo" else Path(name).absolute()
        return Agent(label, "trained", folder, _load_trained(switch, folder)[1])
    if ":" in name or name.endswith(".py"):
        return Agent(label, "code", name, load_user_scheduler(name, Path.cwd())[1], Path.cwd())
    if "/" in name:
        raise QSwitchError(f"agent {name}: there is no such folder; name a run's folder")
    raise QSwitchError(unknown("agent", name, AGENTS))


def _load_trained(switch: Switch, folder: Path | None) -> tuple[Scheduler, str]:
    require_ours("agents")
    from agents.checkpoints import agent_file, load_agent, shipped_folder

    return load_agent(switch, folder), digest_of([agent_file(folder or shipped_folder(switch))])
