"""One line on an error in a user's code."""

import traceback
from pathlib import Path

from qswitch_env.common.installed import is_installed
from qswitch_env.errors import QSwitchError, brief


def cause_of(error: BaseException, width: int = 300) -> str:
    return (str(error) if isinstance(error, QSwitchError) else f"it raised {brief(error, width)}") + place_of(error)


def place_of(error: BaseException) -> str:
    """Ends a message with the last line of the user's that led to the error, if there is one."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if _is_users(frame.filename)]
    return f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""


def _is_users(file: str) -> bool:
    return not (is_installed(file) or file.startswith("<frozen") or file.endswith(".pyx"))
