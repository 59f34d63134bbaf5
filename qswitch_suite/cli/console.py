"""The command's two streams: results on standard output, and all else on standard error."""

import json
import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

if TYPE_CHECKING:
    from qswitch_suite.reports.tables import Table

_SECONDS_BETWEEN_LINES = 10


def say(message: str) -> None:
    from qswitch_env.errors import printable

    print(printable(message), file=sys.stderr, flush=True)


def say_error(message: str) -> None:
    say("error: " + " ".join(message.splitlines()))


def emit(document: Mapping[str, Any], as_json: bool, parts: Sequence["str | Table"]) -> None:
    """Print the document as JSON, or else the lines and tables."""
    from qswitch_env.errors import printable

    if as_json:
        print(json.dumps({"format_version": 1, **document}, allow_nan=False))
        return
    console = Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 1000)
    for position, part in enumerate(parts):
        if position and not (isinstance(part, str) and isinstance(parts[position - 1], str)):
            console.print()
        if isinstance(part, str):
            console.print(printable(part), soft_wrap=True)
        else:
            console.print(part.for_terminal())


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not (hasattr(record, "share_done") and sys.stderr.isatty()):  # there the bar shows it
            say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


@contextmanager
def user_messages() -> Iterator[None]:
    """Show the solvers' progress, and notes on the input, as plain lines."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a legacy code page has no Γ
    log, handler = logging.getLogger("qswitch"), _Lines()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"note: {message}")
            yield
    finally:
        log.removeHandler(handler)


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """A bar in a terminal, and a line now and then in a log. Meanwhile stray prints go to standard error."""
    columns = TextColumn(title), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    in_terminal, last_line = sys.stderr.isatty(), time.monotonic()
    bar = Progress(*columns, console=Console(stderr=True), transient=True, disable=not in_terminal)
    task = bar.add_task(title, total=None)

    def update(done: int, total: int) -> None:
        nonlocal last_line
        bar.update(task, completed=max(done / max(total, 1), bar.tasks[0].completed if done else 0), total=1)
        if not in_terminal and time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            say(f"{title}: {done:,} of {total:,}")
            last_line = time.monotonic()

    def follow_running_cells(record: logging.LogRecord) -> bool:
        if hasattr(record, "share_done"):
            bar.update(task, completed=record.share_done, total=1)
        return True

    log = logging.getLogger("qswitch")
    log.addFilter(follow_running_cells)
    try:
        with redirect_stdout(sys.stderr), bar:
            yield update
    finally:
        log.removeFilter(follow_running_cells)
