"""Telling the user about long waits."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

log = logging.getLogger("qswitch")
_SECONDS_WORTH_A_BAR, _SECONDS_BETWEEN_FRAMES = 1, 0.25
_one_bar = threading.Lock()


def duration(seconds: float) -> str:
    for unit, size in (("years", 365 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} seconds"


@contextmanager
def notebook_bar(title: str) -> Iterator[Callable[[float], None]]:
    """Takes the share done. In a Jupyter kernel it draws a bar, once the work is long; but none within another."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if not hasattr(shell, "kernel") or not _one_bar.acquire(blocking=False):
        yield lambda share: None
        return
    bar = _Bar(title)
    try:
        yield bar.show
        bar.finish()
    finally:
        _one_bar.release()


class _Bar:
    def __init__(self, title: str) -> None:
        self._title, self._began = title, time.monotonic()
        self._due = self._began + _SECONDS_WORTH_A_BAR
        self._handle: Any = None

    def show(self, share: float) -> None:
        if (now := time.monotonic()) >= self._due:
            self._due = now + _SECONDS_BETWEEN_FRAMES
            self._draw(share, f"about {duration((now - self._began) * (1 / share - 1))} left" if share > 0 else "")

    def finish(self) -> None:
        if self._handle:
            self._draw(1, f"took {duration(time.monotonic() - self._began)}")

    def _draw(self, share: float, remark: str) -> None:
        from IPython.display import display

        text = f"{share:.0%} {remark}"
        html = f'{self._title} <progress value="{share:.3f}"></progress> {text}'
        frame = {"text/html": html, "text/plain": f"{self._title} {text}"}
        if self._handle:
            self._handle.update(frame, raw=True)
        else:
            self._handle = display(frame, raw=True, display_id=True)
