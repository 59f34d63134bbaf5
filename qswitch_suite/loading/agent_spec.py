"""An agent as a recipe that any process can build a scheduler from."""

import json
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, Literal, NamedTuple

from baselines.common.frames import DEFAULT_FRAME, frame_code
from baselines.exact.backlog.estimate import solve_cost
from baselines.registry import BASELINES, make_scheduler
from qswitch_env import InputWarning, QSwitchError, Scheduler, Switch
from qswitch_env.common.storage import digest_of
from qswitch_env.errors import brief
from qswitch_env.schedulers.adapters import adapted, in_mode
from qswitch_env.schedulers.policies.declarations import Asked, how_to_declare
from qswitch_suite.common.options import SweepOptions
from qswitch_suite.common.packages import require_ours
from qswitch_suite.loading.saved_models import open_model
from qswitch_suite.loading.user_code import IMPORT_LOCK, file_digest, user_scheduler, users_imports

GENERALIST = "generalist"
# Each name's version; None is the newest
GENERALISTS = {GENERALIST: None, "generalist-v0": 0, "generalist-v1": 1, "generalist-v2": 2}


@dataclass(frozen=True, eq=False)
class AgentSpec:
    """Enough to build a scheduler in another process; or for a learner, to find its function there."""

    label: str
    kind: Literal[
        "baseline", "trained", "code", "saved", "object", "learner", "algorithm"
    ]  # the last is a learner of ours
    source: Any
    is_portable: bool = True  # else only this process holds all that decides how it acts
    digest: str = ""  # of a trained agent's weights
    network: str | None = None  # their name, for the results
    folder: Path | None = None  # where a user's code is looked up
    files: dict[str, str] = field(default_factory=dict)  # by path, digests of its modules and of a saved model
    mode: str | None = None  # "deterministic" or "sampled", for a policy
    is_batched: bool = False  # whether it is asked about many states at once
    needs_declaration: bool = False  # for that
    is_play: bool = False
    is_recurrent: bool = False  # a stock model, whose runs can share each call
    apart: Literal["reset", "copy", "import"] | None = None  # what keeps a policy's runs apart, if it may have memory
    asked: Asked = ()
    built_for: Switch | None = None  # of an object that does not show it: the switch that the user gave with it

    @property
    def is_users(self) -> bool:
        return self.kind not in ("baseline", "trained", "algorithm")

    @property
    def roots(self) -> set[Path]:
        """The folders in which a user's named agent is likely to keep what it reads."""
        folders = [self.folder, *(Path(file).parent for file in self.files)] if self.folder else []
        return {folder.resolve() for folder in folders}

    def is_side_by_side(self, options: SweepOptions) -> bool:
        return self.is_play or (self.is_recurrent and not options.plain)

    def check_files(self) -> None:
        if changed := [file for file, digest in self.files.items() if file_digest(file) != digest]:
            raise QSwitchError(f"its files changed during the sweep ({changed[0]}); run the sweep again")

    @property
    def is_solved_for_one_demand(self) -> bool:
        return self.kind == "baseline" and self.source == "optimal"

    @property
    def is_generalist(self) -> bool:
        return self.kind == "trained" and self.source in GENERALISTS

    @property
    def may_read_demand(self) -> bool:
        """Its size, that is. `stationary` reads only its proportions, and `ppo` keeps that of its training."""
        return self.is_users or self.is_generalist

    def described(self) -> dict[str, str | None]:
        """How a row of results starts."""
        return {"agent": self.label, "mode": self.mode, "network": self.network}

    def identity(self, options: SweepOptions) -> list[Any] | None:
        """What decides how it acts, or None where that cannot be known."""
        if self.kind == "baseline":
            values = [getattr(options, option) for option in BASELINES[self.source].options]
            return [self.source, *values] if all(isinstance(each, Real | str | None) for each in values) else None
        if not self.is_portable or callable(self.source):
            return None
        is_forced_plain = options.plain and (self.is_batched or self.is_recurrent)
        return [self.digest or str(self.source), sorted(self.files.values()), self.mode, is_forced_plain]

    @contextmanager
    def opened(self, options: SweepOptions) -> Iterator[Callable[[Switch], Any]]:
        """A function that builds its scheduler for one run on a switch, or gives `play`. Run them inside the block."""
        if self.kind == "baseline":
            yield partial(make_scheduler, self.source, **options.for_baselines())
        elif self.kind == "trained":
            yield lambda switch: in_mode(self._unchanged_trained(switch), self.mode)
        elif self.kind == "saved":
            self.check_files()
            with users_imports([self.folder or Path.cwd()]):
                build = open_model(self.source)
                yield lambda switch: self._for_one_run(build(switch), switch)
        elif self.kind == "code":
            with ExitStack() as imported:
                yield partial(self._from_code, imported, [])
        else:
            yield partial(self._for_one_run, self.source)

    def _from_code(self, imported: ExitStack, sources: list[Any], switch: Switch) -> Any:
        if not sources or self.apart == "import":
            imported.close()
            self.check_files()
            sources[:] = [imported.enter_context(user_scheduler(self.source, self.folder or Path.cwd()))]
        return self._for_one_run(sources[0], switch)

    def _for_one_run(self, source: Any, switch: Switch) -> Any:
        if self.is_play:
            return source
        if self.built_for is not None:
            source = adapted(source, self.built_for)
        scheduler: Any = in_mode(adapted(source, switch, asked=self.asked), self.mode)
        try:
            return scheduler.with_actor(scheduler.actor.copied()) if self.apart == "copy" else scheduler
        except Exception as error:  # a user's object can hold anything
            message = f"the policy cannot be copied ({brief(error)}), so each run starts with what the last one left"
            remedy = f"give it reset(), or {how_to_declare('has_memory=False')}"
            warnings.warn(f"{message}; {remedy}", InputWarning, stacklevel=2)
            return scheduler

    @contextmanager
    def opened_for_any_load(self, own: Switch, options: SweepOptions) -> Iterator[Callable[[Switch], Scheduler]]:
        """As `opened`, but `optimal` is solved once, for the switch's `own` demand."""
        with self.opened(options) as build:
            yield lambda switch: build(own if self.is_solved_for_one_demand else switch)

    def setup_seconds(self, switch: Switch, options: SweepOptions) -> float:
        """Rough seconds to get ready. Raises if the agent cannot run on this switch."""
        seconds = solve_cost(switch, options.memory_limit) if self.is_solved_for_one_demand else 0.0
        if self.kind == "baseline":
            BASELINES[self.source].check(switch, options.memory_limit)
        return seconds

    def slot_seconds(self, switch: Switch, options: SweepOptions) -> float:
        """Rough seconds for each slot. A formula and not a timing, so that every machine picks the same run lengths."""
        if self.kind == "baseline":
            return BASELINES[self.source].slot_cost(switch, frame_code(options.frame) or DEFAULT_FRAME)
        if self.kind == "trained" and not self.is_batched:
            return (3e-7 if self.is_generalist else 1.2e-7) * (len(switch.nodes) + len(switch.edges))
        return 1e-5 if self.is_batched else 4e-5

    def _unchanged_trained(self, switch: Switch) -> Scheduler:
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # they were given as it was resolved
            found = load_trained(switch, self.source)
        if found.digest != self.digest:
            raise QSwitchError("its files changed during the sweep; run the sweep again")
        return found.scheduler


class Trained(NamedTuple):
    scheduler: Scheduler
    digest: str  # of its file, which holds that of its weights
    network: str  # a generalist's version, or else the name of the weights


def load_trained(switch: Switch, folder: Any) -> Trained:
    """From a run's `folder`, or by a generalist's name; None is the scenario's own agent."""
    with IMPORT_LOCK:
        require_ours("agents")
        from agents.shipped import loading
        from agents.shipped.checkpoints import agent_file

    if folder in GENERALISTS:
        place = loading.generalist_folder(GENERALISTS[folder])
        scheduler: Scheduler = loading.load_generalist(switch, version=GENERALISTS[folder])
        return Trained(scheduler, digest_of(agent_file(place).read_bytes()), place.name)
    scheduler = loading.load_agent(switch, folder)
    content = agent_file(folder or loading.shipped_folder(switch)).read_bytes()
    return Trained(scheduler, digest_of(content), Path(json.loads(content)["weights"]).stem)
