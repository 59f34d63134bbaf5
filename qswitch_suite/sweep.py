"""Running cells on local cores or on a Dask cluster, and keeping each as it ends."""

import hashlib
import json
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures.process import BrokenProcessPool
from contextlib import nullcontext, redirect_stdout, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import joblib

from qswitch_env.errors import QSwitchError, TooLargeError, brief
from qswitch_env.storage import read_json, write_json
from qswitch_env.values import checked_count
from qswitch_suite.packages import code_fingerprint

FORMAT_VERSION = 1
_SECONDS_WORTH_WORKERS = 3
_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Cell:
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    identity: Any  # as JSON, all that decides the result; None if it must never be reused
    seconds: float  # a rough cost
    portable: bool = True  # else it runs in this process


class Outcome(NamedTuple):
    value: Any = None
    error: str | None = None
    too_large: bool = False


@dataclass(frozen=True)
class Workers:
    """`jobs` local processes (default: one a core), or the Dask scheduler at `cluster`."""

    jobs: int | None = None
    cluster: str | None = None
    progress: Callable[[int, int], None] | None = None  # cells done, and in all

    def __post_init__(self) -> None:
        if self.jobs is not None:
            checked_count("jobs", self.jobs)


def run_cells(cells: Sequence[Cell], workers: Workers, store: Path | None = None) -> list[Outcome]:
    """Outcomes in the cells' order. `store` keeps those that succeed, under a digest of their identity."""
    paths = [store / f"{_key(cell)}.json" if store and cell.identity is not None else None for cell in cells]
    outcomes = {index: outcome for index, path in enumerate(paths) if (outcome := _stored(path))}
    longest_first = sorted(set(range(len(cells))) - outcomes.keys(), key=lambda index: (-cells[index].seconds, index))
    report = workers.progress or (lambda done, total: None)
    report(len(outcomes), len(cells))
    for index, outcome in _execute({index: cells[index] for index in longest_first}, workers):
        outcomes[index] = outcome
        if (path := paths[index]) and outcome.error is None:
            write_json(path, {"format_version": FORMAT_VERSION, "value": outcome.value}, indent=None)
        report(len(outcomes), len(cells))
    return [outcomes[index] for index in range(len(cells))]


def _key(cell: Cell) -> str:
    described = json.dumps([code_fingerprint(), cell.function.__name__, cell.identity], sort_keys=True)
    return hashlib.sha256(described.encode()).hexdigest()[:32]


def _stored(path: Path | None) -> Outcome | None:
    with suppress(QSwitchError):  # missing or damaged: measure it again
        return Outcome(read_json(path, FORMAT_VERSION, ("value",))["value"]) if path else None
    return None


def _attempt(index: int, cell: Cell, code: str) -> tuple[int, Outcome]:
    if code != code_fingerprint():
        return index, Outcome(error="a worker has other versions of qswitch or its libraries; install the same ones")
    # What a user's scheduler prints must stay out of the JSON on standard output.
    quiet = redirect_stdout(sys.stderr) if threading.current_thread() is threading.main_thread() else nullcontext()
    try:
        with quiet:
            return index, Outcome(cell.function(*cell.arguments))
    except QSwitchError as error:
        return index, Outcome(error=str(error), too_large=isinstance(error, TooLargeError))
    except (Exception, SystemExit) as error:
        return index, Outcome(error=f"it raised {brief(error, 300)}")


def _execute(cells: Mapping[int, Cell], workers: Workers) -> Iterator[tuple[int, Outcome]]:
    jobs = workers.jobs or joblib.cpu_count()
    away = {index: cell for index, cell in cells.items() if cell.portable}
    worthwhile = workers.jobs or sum(cell.seconds for cell in away.values()) > _SECONDS_WORTH_WORKERS
    if away and workers.cluster:
        yield from _on_cluster(away, workers.cluster)
    elif jobs > 1 and len(away) > 1 and worthwhile:
        yield from _on_cores(away, min(jobs, len(away)))
    else:
        away = {}
    yield from (_attempt(index, cell, code_fingerprint()) for index, cell in cells.items() if index not in away)


def _on_cores(cells: Mapping[int, Cell], jobs: int) -> Iterator[tuple[int, Outcome]]:
    unfinished = dict(cells)
    try:
        parallel = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        calls = (joblib.delayed(_attempt_in_child)(os.getpid(), *item, code_fingerprint()) for item in cells.items())
        for index, outcome in parallel(calls):
            del unfinished[index]
            yield index, outcome
    except BrokenProcessPool:  # some cell killed its process: go on one at a time, to find out which
        for index, cell in unfinished.items():
            if len(cells) == 1:
                yield index, Outcome(error="its process died, perhaps for lack of memory")
            else:
                yield from _on_cores({index: cell}, jobs)


def _attempt_in_child(parent: int, index: int, cell: Cell, code: str) -> tuple[int, Outcome]:
    """A worker must not outlive a killed sweep: it would go on writing into a run that is being resumed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.getppid() == parent and not any(thread.name == "orphan watch" for thread in threading.enumerate()):
        threading.Thread(target=watch, name="orphan watch", daemon=True).start()
    return _attempt(index, cell, code)


def _on_cluster(cells: Mapping[int, Cell], address: str) -> Iterator[tuple[int, Outcome]]:
    try:
        from distributed import Client, as_completed
        from distributed.comm import resolve_address
    except ImportError:
        raise QSwitchError('--cluster needs Dask; in the checkout, run pip install ".[cluster]"') from None
    try:
        resolve_address(address)  # a client made from a malformed address hangs when it is collected
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise QSwitchError(
            f"cluster {address}: no Dask scheduler answers ({brief(error)}); check the address"
        ) from None
    with client:
        futures = {client.submit(_attempt, *item, code_fingerprint(), pure=False): item[0] for item in cells.items()}
        for future in as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except Exception as error:  # Dask has already tried other workers
                result = futures[future], Outcome(error=f"the cluster lost it: {brief(error, 200)}")
            yield result
