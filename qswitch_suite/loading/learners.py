"""From what a user calls a learner to an `AgentSpec`, and from that to its function."""

import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle

from baselines.registry import BASELINES
from qswitch_env import InputWarning, QSwitchError, Scheduler
from qswitch_env.common.installed import is_installed
from qswitch_env.common.storage import digest_of_json
from qswitch_env.errors import brief, unknown
from qswitch_env.schedulers.introspection import accepts, parameters
from qswitch_suite.common.packages import COMMON_NAMES, require_ours
from qswitch_suite.loading.agent_spec import GENERALISTS, AgentSpec
from qswitch_suite.loading.user_code import IMPORT_LOCK, loaded_alone, source_digests, user_scheduler


def resolve_learner(label: str, source: Any, wants_workers: bool) -> AgentSpec:
    """Check it now, before any long work. A function of the running script goes to workers if they are asked for."""
    learner = AgentSpec(label, "learner", source, is_batched=True)
    if not isinstance(source, str | Path):
        _check_signature(label, source)
        is_the_scripts = getattr(source, "__module__", None) == "__main__"
        return replace(learner, is_portable=wants_workers and is_the_scripts and _can_be_sent(label, source))
    name = f"{source}:learn" if str(source).endswith(".py") else str(source)
    if ":" not in name:
        require_ours("agents")
        from agents.algorithms import ALGORITHMS
        from agents.stock.settings import TUNED_FILE

        if name not in ALGORITHMS:
            raise QSwitchError(unknown("learner", name, ALGORITHMS) + "; or name your own as file.py:name")
        tuned = [file.read_text("utf-8") for file in (TUNED_FILE, TUNED_FILE.parents[1] / "settings.toml")]
        return replace(learner, kind="algorithm", digest=digest_of_json([name, tuned]))

    def load() -> dict[str, str]:
        known = set(sys.modules)
        with user_scheduler(name, Path.cwd()) as function:
            _check_signature(label, function)
            return source_digests(known)

    files, is_portable = loaded_alone(label, load)
    return replace(learner, source=name, folder=Path.cwd(), files=files, is_portable=is_portable)


@contextmanager
def opened_learner(learner: AgentSpec) -> Iterator[Callable[..., Any]]:
    """Its function. Score the policy inside the block too."""
    if learner.folder:
        learner.check_files()
        with user_scheduler(learner.source, learner.folder) as function:
            yield function
    elif learner.kind == "algorithm":
        with IMPORT_LOCK:
            from agents.training.learners import learn

        yield partial(learn, learner.source)
    else:
        yield learner.source


def _can_be_sent(label: str, function: Any) -> bool:
    """It may hold anything. On Python 3.14, cloudpickle also fails on an annotation whose name is not imported."""
    try:
        cloudpickle.dumps(function)
    except Exception as error:
        message = f"{label} cannot be sent to workers ({brief(error)}), so it runs in this process"
        warnings.warn(f"{message}; to spread it, name it as file.py:name", InputWarning, stacklevel=2)
        return False
    return True


def _check_signature(label: str, function: Any) -> None:
    if not (callable(function) and accepts(function, None, None, None)):
        found = f"takes ({', '.join(parameters(function))})" if callable(function) else f"is {brief(function)}"
        raise QSwitchError(f"learner {label} {found}; write learn(make_env, steps, seed), and return a policy")


def is_built_in(policy: Any) -> bool:
    """Whether a learner returned one of our agents, by its name or as an object."""
    if isinstance(policy, str):
        return policy in (*BASELINES, *GENERALISTS, "ppo")
    kind = policy if isinstance(policy, type) else type(policy)
    is_named_as_ours = issubclass(kind, Scheduler) and kind.__module__.partition(".")[0] in COMMON_NAMES
    return is_named_as_ours and is_installed(inspect.getfile(kind))  # a user's package may be called `agents` too
