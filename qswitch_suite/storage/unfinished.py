"""The runs of users' code, which are kept only until their command has finished.

We cannot know what such code reads. So a command goes on from them only if no file in the user's folders and no
environment variable has changed since it stopped. A data file that changed while it ran is taken for its own output.
"""

import os
import re
import shutil
import sysconfig
import threading
import time
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qswitch_env.common.storage import digest_of_json, read_json, write_json
from qswitch_env.common.waiting import in_background, log
from qswitch_env.errors import InputWarning, QSwitchError, listed
from qswitch_suite.storage.cells import CELLS_FOLDER
from qswitch_suite.storage.outputs import RECEIPTS_FOLDER

FORMAT_VERSION = 1
Stamps = dict[str, str]  # by a file's path, its size and time; or by a variable's $NAME, a digest of its value
_MOST_FILES = 200_000
_LOGS = (".log", ".out", ".err")
# These differ between two terminals or batch jobs, or are set by a library as it loads.
_PASSING_VARIABLES = re.compile(
    r"_|OLDPWD|SHLVL|HOSTNAME|DISPLAY|COLUMNS|LINES|STY|WINDOW\w*|\w*TERM\w*_(ID|SCREEN|SERVICE)|TMUX\w*|TMPDIR"
    r"|(SSH|XDG|DBUS|VSCODE|JPY|PYTEST|KMP|TORCHINDUCTOR)_\w+|SLURM(?!_ARRAY_TASK_ID)\w+"
)


def unfinished_folder(out: Path, label: str | None = None) -> Path:
    """Of all agents, or of one."""
    return out / CELLS_FOLDER / "unfinished" / (digest_of_json(label)[:16] if label else "")


def file_stamps(roots: Collection[Path]) -> Stamps | None:
    """None if there are too many. Logs, virtual environments, hidden folders and our own outputs are left out."""
    stamps: Stamps = {}
    for root in roots:
        for folder, subfolders, names in os.walk(root):
            is_left_out = Path(folder) != root and (RECEIPTS_FOLDER in subfolders or "pyvenv.cfg" in names)
            subfolders[:] = [name for name in subfolders if not (is_left_out or name.startswith((".", "__pycache__")))]
            for name in () if is_left_out else names:
                if not name.endswith(_LOGS):
                    stamps[os.path.join(folder, name)] = _stamp(os.path.join(folder, name))  # noqa: PTH118 (speed)
            if len(stamps) > _MOST_FILES:
                return None
    return stamps


def changed_files(stamps: Stamps) -> list[str]:
    return [path for path, stamp in stamps.items() if _stamp(path) != stamp]


def _stamp(path: str) -> str:
    try:
        found = os.stat(path)  # noqa: PTH116 (speed)
    except OSError:
        return "absent"
    return f"{found.st_size} {found.st_mtime_ns} {found.st_ctime_ns}"


class UnfinishedRuns:
    """`roots` are the user's folders. Without `out` nothing is kept, and a file that changes is still warned of."""

    def __init__(self, out: Path | None, roots: Collection[Path]) -> None:
        self._files = file_stamps(roots)
        self._folder = unfinished_folder(out) if out and self._files is not None else None
        self._rewritten: list[str] = []
        packages = sysconfig.get_path("purelib")
        self._others = {f"${name}": digest_of_json(value) for name, value in os.environ.items()}
        self._others = {key: value for key, value in self._others.items() if not _PASSING_VARIABLES.fullmatch(key[1:])}
        self._others[packages] = _stamp(packages)
        if self._files is None:
            log.info("Your folder has too many files to watch, so an interrupted command will start again")

    @property
    def are_kept(self) -> bool:
        return self._folder is not None

    @contextmanager
    def watched(self) -> Iterator[None]:
        """For the whole of a command."""
        if self._folder and self._folder.exists():
            self._take_over(self._folder)
        self._save()
        try:
            with in_background(self._look_until):
                yield
        finally:
            self._look()
        if self._rewritten:
            names = listed([os.path.relpath(path) for path in self._rewritten], most=3)
            message = f"{names} changed during the runs; if your code reads what something else wrote there"
            warnings.warn(f"{message}, its runs are not alike, so measure it again", InputWarning, stacklevel=1)

    def clear(self, but_for: Collection[str]) -> None:
        """The agents `but_for` failed, and can go on from their runs."""
        if self._folder:
            kept = {unfinished_folder(Path(), label).name for label in but_for}
            doomed = [each for each in self._folder.iterdir() if each.is_dir() and each.name not in kept]
            for folder in doomed if kept else [self._folder]:
                shutil.rmtree(folder)

    def _take_over(self, folder: Path) -> None:
        """From an interrupted command."""
        try:
            before = read_json(folder / "inputs.json", FORMAT_VERSION, ("files", "others", "outputs"))
        except QSwitchError:
            shutil.rmtree(folder)
            return
        others = [key for key in before["others"] | self._others if before["others"].get(key) != self._others.get(key)]
        if changes := [*changed_files(before["files"]), *others]:
            log.info("The interrupted runs of your code are measured again, since %s has changed", changes[0])
            shutil.rmtree(folder)
        else:
            self._rewritten = before["outputs"]

    def _look_until(self, stop: threading.Event) -> None:
        """A command that is killed has no time for a last look."""
        seconds = 0.0
        while not stop.wait(max(0.2, 50 * seconds)):
            began = time.monotonic()
            with suppress(QSwitchError):  # the disk is full; saving the next run will say so
                self._look()
            seconds = time.monotonic() - began

    def _look(self) -> None:
        changed = [path for path in changed_files(self._files or {}) if path not in self._rewritten]
        self._rewritten += changed
        if changed:
            self._save()

    def _save(self) -> None:
        if self._folder:
            outputs = {path for path in self._rewritten if not path.endswith(".py")}
            files = {path: stamp for path, stamp in (self._files or {}).items() if path not in outputs}
            record = {
                "format_version": FORMAT_VERSION,
                "files": files,
                "others": self._others,
                "outputs": sorted(outputs),
            }
            write_json(self._folder / "inputs.json", record, indent=None)
