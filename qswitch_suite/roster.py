"""From what a user calls an agent to a scheduler."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, Literal, TypeAlias

from baselines.capped_mdp import solve_cost
from baselines.fixed_weight import check_fits
from baselines.frames import DEFAULT_FRAME, frame_code
from baselines.registry import BASELINES, make_scheduler
from baselines.solvers import pulp_solver
from baselines.value_iteration import MEMORY_LIMIT
from qswitch_env import QSwitchError, Scheduler, Switch, as_scheduler
from qswitch_env.errors import unknown
from qswitch_env.storage import digest_of
from qswitch_env.values import checked_positive
from qswitch_suite.dependencies import FileDigests, files_read
from qswitch_suite.packages import require_ours
from qswitch_suite.user_code import IMPORT_LOCK, shares_modules_with_caller, user_scheduler

Agents: TypeAlias = str | Sequence[Any] | Mapping[str, Any]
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


@dataclass(frozen=True, eq=False)
class Agent:
    """Enough to build a scheduler in another process."""

    label: str
    kind: Literal["baseline", "trained", "code", "object"]
    source: Any
    is_portable: bool = True  # else only this process holds all that decides how it acts
    digest: str = ""  # of a trained agent's weights
    folder: Path | None = None  # where a user's code is looked up
    files: FileDigests = field(default_factory=dict)  # what that code read as it was imported

    @property
    def is_solved_for_one_demand(self) -> bool:
        return self.kind == "baseline" and self.source == "optimal"

    def identity(self, tuning: Tuning) -> list[Any] | None:
        """What decides how it acts, or None where that cannot be known."""
        if self.kind == "baseline":
            options = [getattr(tuning, option) for option in BASELINES[self.source].options]
            return [self.source, *options] if all(isinstance(each, Real | str | None) for each in options) else None
        return [self.digest or self.source, sorted(self.files.values())] if self.is_portable else None

    @contextmanager
    def opened(self, tuning: Tuning) -> Iterator[Callable[[Switch], Scheduler]]:
        """A function that builds its scheduler for a switch. Run the schedulers inside the block."""
        if self.kind == "baseline":
            yield partial(make_scheduler, self.source, **vars(tuning))
        elif self.kind == "trained":
            yield self._unchanged_trained
        elif self.kind == "code":
            with user_scheduler(self.source, self.folder or Path.cwd()) as source:
                yield partial(as_scheduler, source)
        else:
            yield partial(as_scheduler, self.source)

    def setup_seconds(self, switch: Switch, tuning: Tuning) -> float:
        """Rough seconds to get ready. Raises if the agent cannot run on this switch."""
        seconds = solve_cost(switch, tuning.memory_limit) if self.is_solved_for_one_demand else 0.0
        if self.kind == "baseline" and "memory_limit" in BASELINES[self.source].options:
            check_fits(switch, tuning.memory_limit)
        return seconds

    def slot_seconds(self, switch: Switch, tuning: Tuning) -> float:
        """Rough seconds for each slot."""
        if self.kind == "baseline":
            return BASELINES[self.source].slot_cost(switch, frame_code(tuning.frame) or DEFAULT_FRAME)
        return 1.2e-7 * (len(switch.nodes) + len(switch.edges)) if self.kind == "trained" else 4e-5

    def _unchanged_trained(self, switch: Switch) -> Scheduler:
        scheduler, digest = _load_trained(switch, self.source)
        if digest != self.digest:
            raise QSwitchError("its files changed during the sweep; run the sweep again")
        return scheduler


def resolve_agents(agents: Agents, switch: Switch) -> list[Agent]:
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
        return Agent(label, "object", source, is_portable=False)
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
        return Agent(label, "trained", folder, digest=_load_trained(switch, folder)[1])
    if ":" in name or name.endswith(".py"):
        return _resolve_code(label, name)
    if "/" in name:
        raise QSwitchError(f"agent {name}: there is no such folder; name a run's folder")
    raise QSwitchError(unknown("agent", name, AGENTS))


def _resolve_code(label: str, spec: str) -> Agent:
    with files_read() as files, user_scheduler(spec, Path.cwd()):
        pass
    if shares_modules_with_caller(list(files)):
        return Agent(label, "code", spec, is_portable=False, folder=Path.cwd())
    return Agent(label, "code", spec, folder=Path.cwd(), files=files)


def _load_trained(switch: Switch, folder: Path | None) -> tuple[Scheduler, str]:
    with IMPORT_LOCK:
        require_ours("agents")
        from agents.checkpoints import agent_file, load_agent, shipped_folder

    return load_agent(switch, folder), digest_of(agent_file(folder or shipped_folder(switch)).read_bytes())
