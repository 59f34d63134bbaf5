"""From what a user calls a learner to an `AgentSpec`, and from that to its function."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qswitch_env import QSwitchError
from qswitch_env.common.storage import digest_of_json
from qswitch_env.errors import brief, unknown
from qswitch_env.schedulers.introspection import accepts, parameters
from qswitch_suite.common.dependencies import MAIN, files_read
from qswitch_suite.common.packages import require_ours
from qswitch_suite.loading.agent_spec import AgentSpec
from qswitch_suite.loading.user_code import IMPORT_LOCK, shares_modules_with_caller, user_scheduler


def resolve_learner(label: str, source: Any, wants_workers: bool) -> AgentSpec:
    """Check it now, before any long work. A function of the running script goes to workers if they are asked for."""
    learner = AgentSpec(label, "learner", source, is_batched=True)
    if not isinstance(source, str | Path):
        _check_signature(label, source)
        return replace(learner, is_portable=wants_workers and getattr(source, "__module__", None) == MAIN)
    name = f"{source}:learn" if str(source).endswith(".py") else str(source)
    if ":" not in name:
        require_ours("agents")
        from agents.algorithms import ALGORITHMS
        from agents.stock.settings import TUNED_FILE

        if name not in ALGORITHMS:
            raise QSwitchError(unknown("learner", name, ALGORITHMS) + "; or name your own as file.py:name")
        tuned = [file.read_text("utf-8") for file in (TUNED_FILE, TUNED_FILE.parents[1] / "settings.toml")]
        return replace(learner, digest=digest_of_json([name, tuned]))
    with files_read() as files, user_scheduler(name, Path.cwd()) as function:
        _check_signature(label, function)
    learner = replace(learner, source=name, folder=Path.cwd())
    if MAIN in files or shares_modules_with_caller(list(files)):
        return replace(learner, is_portable=False)
    return replace(learner, files=files, digest=digest_of_json([name, _variables_named_in(list(files))]))


@contextmanager
def opened_learner(learner: AgentSpec) -> Iterator[Callable[..., Any]]:
    """Its function. Score the policy inside the block too."""
    if learner.folder:
        with user_scheduler(learner.source, learner.folder) as function:
            yield function
    elif isinstance(learner.source, str):
        with IMPORT_LOCK:
            from agents.training.learners import learn

        yield partial(learn, learner.source)
    else:
        yield learner.source


def _check_signature(label: str, function: Any) -> None:
    if not (callable(function) and accepts(function, None, None, None)):
        found = f"takes ({', '.join(parameters(function))})" if callable(function) else f"is {brief(function)}"
        raise QSwitchError(f"learner {label} {found}; write learn(make_env, steps, seed), and return a policy")


def _variables_named_in(files: list[str]) -> dict[str, str]:
    """A sweep over settings often passes them in the environment, and must not be answered from the cache."""
    sources = [
        Path(file).read_text("utf-8", "replace") for file in files if file.endswith(".py") and Path(file).is_file()
    ]
    words = set(re.findall(r"\w+", " ".join(sources))) - {"_"}
    return {name: os.environ[name] for name in sorted(words & os.environ.keys())}
