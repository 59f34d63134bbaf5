"""Ending a user's code that hangs."""

import faulthandler
import multiprocessing
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from qswitch_env.common.waiting import duration, in_background

_SECONDS_BETWEEN_LOOKS, _SECONDS_TO_GIVE_WAY = 0.5, 30


class Stalled(BaseException):
    """Not an `Exception`, so that the code which hangs does not swallow it."""


@contextmanager
def ended_if_stalled(steps: Callable[[], int], seconds: float) -> Iterator[None]:
    """Raises where the code stands, once `steps` has not moved for so long. Only a main thread can be interrupted."""
    if threading.current_thread() is not threading.main_thread() or not hasattr(signal, "pthread_kill"):
        yield
        return

    def give_up(*_: Any) -> None:
        raise Stalled(f"it took no step for {duration(seconds)}; if it does not hang, raise --time-limit")

    def watch(stop: threading.Event) -> None:
        seen, since = None, time.monotonic()
        while not stop.wait(_SECONDS_BETWEEN_LOOKS):
            if steps() != seen:
                seen, since = steps(), time.monotonic()
                if is_worker and sys.__stderr__:  # machine code that hangs gives way to no signal
                    faulthandler.dump_traceback_later(seconds + _SECONDS_TO_GIVE_WAY, exit=True, file=sys.__stderr__)
            elif time.monotonic() - since > seconds:
                signal.pthread_kill(main, signal.SIGUSR2)

    main, is_worker = threading.get_ident(), multiprocessing.parent_process() is not None
    earlier = signal.signal(signal.SIGUSR2, give_up)
    try:
        with in_background(watch):
            yield
    finally:
        signal.signal(signal.SIGUSR2, earlier)
        if is_worker:
            faulthandler.cancel_dump_traceback_later()
