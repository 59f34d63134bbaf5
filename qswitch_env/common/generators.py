"""The global random generators of Python, NumPy and torch, from which users' code draws."""

import pickle
import random
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_GLOBAL_GENERATORS = threading.RLock()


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
