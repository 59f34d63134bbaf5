"""Running cells on a Dask cluster."""

import time
import uuid
from collections.abc import Mapping
from functools import partial
from typing import Any

from qswitch_env.common.waiting import duration, log
from qswitch_env.errors import QSwitchError, brief
from qswitch_suite.common.packages import code_fingerprint
from qswitch_suite.storage.cells import Cell, Outcome
from qswitch_suite.sweeps.workers.attempt import Finished
from qswitch_suite.sweeps.workers.dask_worker import Caller, attempt_on_worker
from qswitch_suite.sweeps.workers.progress import Monitor

_CONNECT_SECONDS, _SECONDS_BETWEEN_REMINDERS = 10, 30


def run_on_cluster(cells: Mapping[int, Cell], address: str, patience: float, monitor: Monitor) -> Finished:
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
        common = code_fingerprint(), partial(_send_by_event, topic), Caller.here()
        futures = {client.submit(attempt_on_worker, *item, *common, pure=False): item[0] for item in cells.items()}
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
