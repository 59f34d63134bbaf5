"""Running one cell, in whichever process, so that its failure spares the others."""

import sys
import threading
from collections.abc import Iterator
from contextlib import nullcontext, redirect_stdout

from qswitch_env.errors import QSwitchError, TooLargeError, brief
from qswitch_env.schedulers.policies.runs import independent_runs
from qswitch_suite.common.dependencies import files_read
from qswitch_suite.common.packages import code_fingerprint
from qswitch_suite.storage.cells import Cell, Outcome
from qswitch_suite.sweeps.progress import Sender, reporting

Finished = Iterator[tuple[int, Outcome]]  # each cell's index and outcome, as it ends


def attempt_cell(index: int, cell: Cell, code: str, send: Sender) -> tuple[int, Outcome]:
    if code != code_fingerprint():
        return index, Outcome(error="a worker has other versions of qswitch or its libraries; install the same ones")
    # What a user's scheduler prints must stay out of the JSON on standard output.
    quiet = redirect_stdout(sys.stderr) if threading.current_thread() is threading.main_thread() else nullcontext()
    try:
        with (
            quiet,
            reporting(index, send),
            independent_runs(),
            files_read() if cell.watched else nullcontext() as files,
        ):
            return index, Outcome(cell.function(*cell.arguments), files=files)
    except QSwitchError as error:
        return index, Outcome(error=str(error), too_large=isinstance(error, TooLargeError))
    except MemoryError:
        return index, Outcome(error="it ran out of memory", too_large=True)
    except (Exception, SystemExit) as error:
        return index, Outcome(error=f"it raised {brief(error, 300)}")
