"""What keeps one run of a policy apart from the next: seeded global generators, and no memory carried over."""

import pickle
import random
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from qswitch_env.schedulers.policies.snapshot import Snapshot

_GLOBAL_GENERATORS = threading.RLock()
_as_given: ContextVar[dict[int, tuple[Any, Snapshot]] | None] = ContextVar("policies as given", default=None)


@contextmanager
def seeded_global_generators(seed: int) -> Iterator[None]:
    """Meanwhile those of Python, NumPy and torch follow `seed`. Then they go on as before."""
    torch = sys.modules["torch"].default_generator if "torch" in sys.modules else None
    with _GLOBAL_GENERATORS:
        before = random.getstate(), np.random.get_state(), torch.get_state() if torch else None
        random.seed(seed)
        np.random.seed(seed)
        if torch:
            torch.manual_seed(seed)
        try:
            yield
        finally:
            random.setstate(before[0])
            np.random.set_state(before[1])
            if torch:
                torch.set_state(before[2])


def global_generators_state() -> tuple[Any, ...]:
    """It changes with any draw from them."""
    torch = sys.modules["torch"].get_rng_state().numpy().tobytes() if "torch" in sys.modules else None
    return random.getstate(), pickle.dumps(np.random.get_state()), torch


@contextmanager
def independent_runs() -> Iterator[None]:
    """Meanwhile a policy that has no `reset` starts each run as it started its first."""
    outer = _as_given.get()
    token = _as_given.set({} if outer is None else outer)
    try:
        yield
    finally:
        _as_given.reset(token)


def undo_earlier_runs(policy: Any) -> bool:
    """Within `independent_runs`. False if the policy has kept something that cannot be undone."""
    known = _as_given.get()
    if known is None:
        return True
    if id(policy) not in known:
        known[id(policy)] = policy, Snapshot(policy)
        return True
    return known[id(policy)][1].restore()
