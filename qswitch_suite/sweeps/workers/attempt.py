"""Running one cell, in whichever process, so that its failure spares the others."""

import sys
import threading
from collections.abc import Iterator
from contextlib import nullcontext, redirect_stdout

from qswitch_env.common.user_errors import cause_of
from qswitch_env.errors import TooLargeError
from qswitch_suite.common.packages import code_fingerprint
from qswitch_suite.loading.executed_code import noting_executed_code
from qswitch_suite.storage.cells import Cell, Outcome
from qswitch_suite.sweeps.workers.progress import Sender, reporting

Finished = Iterator[tuple[int, Outcome]]  # each cell's index and outcome, as it ends


def attempt_cell(index: int, cell: Cell, code: str, send: Sender) -> tuple[int, Outcome]:
    if code != code_fingerprint():
        return index, Outcome(error="a worker has other versions of qswitch or its libraries; install the same ones")
    # What a user's scheduler prints must stay out of the JSON on standard output.
    quiet = redirect_stdout(sys.stderr) if threading.current_thread() is threading.main_thread() else nullcontext()
    executed: dict[str, str] = {}
    try:
        with quiet, reporting(index, send), noting_executed_code(executed) if cell.loads_users_code else nullcontext():
            return index, Outcome(cell.function(*cell.arguments), code=executed)
    except MemoryError:
        return index, Outcome(error="it ran out of memory", too_large=True)
    except (Exception, SystemExit) as error:
        return index, Outcome(error=cause_of(error), too_large=isinstance(error, TooLargeError))
