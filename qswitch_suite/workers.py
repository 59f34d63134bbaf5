"""Running cells in this process, on local cores or on a Dask cluster."""

import os
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures.process import BrokenProcessPool
from contextlib import nullcontext, redirect_stdout
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import joblib

from qswitch_env.errors import QSwitchError, TooLargeError, brief
from qswitch_env.values import checked_count, checked_positive
from qswitch_suite.cells import Cell, Outcome
from qswitch_suite.dependencies import files_read
from qswitch_suite.packages import code_fingerprint
from qswitch_suite.progress import Monitor, Sender, duration, log, monitoring, reporting, send_by_file

TIME_LIMIT = 3600.0
_SECONDS_WORTH_WORKERS = 3
_CONNECT_SECONDS, _SECONDS_BETWEEN_REMINDERS = 10, 30
_Finished = Iterator[tuple[int, Outcome]]


@dataclass(frozen=True)
class Workers:
    """`jobs` local processes (default: one a core), or the Dask scheduler at `cluster`."""

    jobs: int | None = None
    cluster: str | None = None
    progress: Callable[[int, int], None] | None = None  # cells done, and in all
    time_limit: float = TIME_LIMIT  # seconds: for a cell, and to wait for a cluster's workers

    def __post_init__(self) -> None:
        if self.jobs is not None:
            checked_count("jobs", self.jobs)
        object.__setattr__(self, "time_limit", checked_positive("time_limit", self.time_limit))

    def wall_seconds(self, costs: list[float]) -> float:
        """Roughly how long cells with these costs take together."""
        return max([sum(costs) / (self.jobs or joblib.cpu_count()), *costs])

    def are_worthwhile(self, cells: list[Cell]) -> bool:
        """Whether to start local processes for these cells."""
        costs = [cell.seconds for cell in cells if cell.portable]
        wanted = self.jobs is not None or sum(costs) > _SECONDS_WORTH_WORKERS
        return wanted and len(costs) > 1 and (self.jobs or joblib.cpu_count()) > 1

    def run(self, cells: Mapping[int, Cell], spread: bool | None = None) -> _Finished:
        """Each cell's index and outcome, as it ends. `spread` overrules `are_worthwhile`."""
        longest_first = dict(sorted(cells.items(), key=lambda item: -item[1].seconds))
        spread = self.are_worthwhile(list(cells.values())) if spread is None else spread
        with monitoring(cells) as monitor:
            for index, outcome in self._dispatch(longest_first, spread, monitor):
                monitor.finished.add(index)
                yield index, outcome

    def _dispatch(self, cells: Mapping[int, Cell], spread: bool, monitor: Monitor) -> _Finished:
        away = {index: cell for index, cell in cells.items() if cell.portable and (spread or self.cluster)}
        send = partial(send_by_file, monitor.folder)
        if away and self.cluster:
            yield from _on_cluster(away, self.cluster, self.time_limit, monitor)
        elif away:  # joblib would run a single job in this process
            yield from _on_cores(away, max(min(self.jobs or joblib.cpu_count(), len(away)), 2), send)
        yield from (_attempt(index, cells[index], code_fingerprint(), send) for index in cells if index not in away)


def _attempt(index: int, cell: Cell, code: str, send: Sender) -> tuple[int, Outcome]:
    if code != code_fingerprint():
        return index, Outcome(error="a worker has other versions of qswitch or its libraries; install the same ones")
    # What a user's scheduler prints must stay out of the JSON on standard output.
    quiet = redirect_stdout(sys.stderr) if threading.current_thread() is threading.main_thread() else nullcontext()
    try:
        with quiet, reporting(index, send), files_read() if cell.watched else nullcontext() as files:
            return index, Outcome(cell.function(*cell.arguments), files=files)
    except QSwitchError as error:
        return index, Outcome(error=str(error), too_large=isinstance(error, TooLargeError))
    except MemoryError:
        return index, Outcome(error="it ran out of memory", too_large=True)
    except (Exception, SystemExit) as error:
        return index, Outcome(error=f"it raised {brief(error, 300)}")


def _on_cores(cells: Mapping[int, Cell], jobs: int, send: Sender) -> _Finished:
    unfinished = dict(cells)
    try:
        parallel = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        attempt = partial(joblib.delayed(_attempt_in_child), os.getpid(), Path.cwd(), dict(os.environ))
        for index, outcome in parallel(attempt(*item, code_fingerprint(), send) for item in cells.items()):
            del unfinished[index]
            yield index, outcome
    except BrokenProcessPool:  # some cell killed its process: go on one at a time, to find out which
        for index, cell in unfinished.items():
            if len(cells) == 1:
                yield index, Outcome(error="its process died, perhaps for lack of memory")
            else:
                yield from _on_cores({index: cell}, jobs, send)


def _attempt_in_child(parent: int, folder: Path, environment: dict[str, str], *attempt: Any) -> tuple[int, Outcome]:
    # joblib keeps its workers from one sweep to the next, while the caller's folder and variables may change.
    os.chdir(folder)
    for name in [name for name in os.environ if name not in environment and not name.endswith("_THREADS")]:
        del os.environ[name]
    os.environ.update(environment)

    def watch() -> None:
        """A worker must not outlive a killed sweep: it would go on writing into a run that is being resumed."""
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.getppid() == parent and not any(thread.name == "orphan watch" for thread in threading.enumerate()):
        threading.Thread(target=watch, name="orphan watch", daemon=True).start()
    return _attempt(*attempt)


def _on_cluster(cells: Mapping[int, Cell], address: str, patience: float, monitor: Monitor) -> _Finished:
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
        topic = f"qswitch-{uuid.uuid4().hex}"
        client.subscribe_topic(topic, lambda event: monitor.shares.update([tuple(event[1])]))
        common = code_fingerprint(), partial(_send_by_event, topic)
        futures = {client.submit(_attempt, *item, *common, pure=False): item[0] for item in cells.items()}
        ending = as_completed(futures, loop=client.loop)
        while not ending.is_empty():
            if not ending.has_ready():
                _wait_for_workers(client, address, patience)
                time.sleep(0.1)
            for future in ending.next_batch(block=False):
                try:
                    result = future.result()
                except Exception as error:  # Dask has already tried other workers
                    result = futures[future], Outcome(error=f"the cluster lost it: {brief(error, 200)}")
                yield result


def _wait_for_workers(client: Any, address: str, patience: float) -> None:
    """A batch system may take long to start them, so having none is no error at first."""
    began, reminders = time.monotonic(), 0
    while not client.nthreads():
        waited = time.monotonic() - began
        if waited > patience:
            raise QSwitchError(
                f"cluster {address}: no worker came in {duration(waited)}; start some with `dask worker`"
            )
        if waited >= reminders * _SECONDS_BETWEEN_REMINDERS:
            log.warning("cluster %s has no workers; waiting up to %s for one", address, duration(patience - waited))
            reminders += 1
        time.sleep(0.5)


def _send_by_event(topic: str, index: int, share: float) -> None:
    from distributed import get_worker

    get_worker().log_event(topic, (index, share))
