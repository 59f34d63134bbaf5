"""Which files a user's code reads, so that its saved runs are dropped when one of them changes."""

import hashlib
import os
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from qswitch_env.common.installed import is_installed

FileDigests = dict[str, str]  # by path
MAIN = "__main__"  # among the files: a pickle named something in the running script or notebook
_ABSENT, _REWRITTEN = "absent", "rewritten"
_WRITING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
_NUMBA_CACHES = (".nbi", ".nbc")
_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/")


class _Watch:
    def __init__(self) -> None:
        self.read: FileDigests = {}
        self.written: set[str] = set()


_watches: list[_Watch] = []
_in_hook = threading.local()


@contextmanager
def files_read() -> Iterator[FileDigests]:
    """Meanwhile, note each file that Python opens outside the installed packages, as it is when first read."""
    _install_hook()
    watch = _Watch()
    _watches.append(watch)
    try:
        yield watch.read
    finally:
        _watches.remove(watch)


def note_read(file: str) -> None:
    """Count `file` as read, wherever it lies."""
    for watch in list(_watches):
        if file not in watch.read and file not in watch.written:
            watch.read[file] = file_digest(file)


def file_digest(path: str) -> str:
    try:
        if not Path(path).is_file():
            return _ABSENT
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return _ABSENT


def are_unchanged(files: Mapping[str, str]) -> bool:
    return all(file_digest(path) == digest for path, digest in files.items())


def changed_between(earlier: Mapping[str, str], later: Mapping[str, str]) -> list[str]:
    """The files that two runs read in different states, but for those that the code itself keeps rewriting."""
    states = {path: {earlier[path], later[path]} for path in earlier.keys() & later.keys()}
    return sorted(path for path, found in states.items() if len(found) > 1 and _REWRITTEN not in found)


@cache
def _install_hook() -> None:
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "pickle.find_class" and _watches:  # a module that is already imported is not opened again
        file = getattr(sys.modules.get(arguments[0]), "__file__", None)
        if arguments[0] == MAIN or (file and not is_installed(file)):
            note_read(MAIN if arguments[0] == MAIN else str(file))
    if event != "open" or not _watches or isinstance(arguments[0], int) or getattr(_in_hook, "active", False):
        return
    file = str(Path(os.fsdecode(arguments[0])).absolute())
    if is_installed(file) or file.startswith(_SYSTEM_FOLDERS) or file.endswith(_NUMBA_CACHES):
        return
    if arguments[2] & _WRITING:
        for watch in list(_watches):
            watch.written.add(file)
            if file in watch.read:
                watch.read[file] = _REWRITTEN
    elif "__pycache__" in file and file.endswith(".pyc"):
        # Python trusts bytecode after an edit of the same size in the same second. Now it reads the source.
        raise FileNotFoundError(file)
    else:
        _in_hook.active = True
        try:
            note_read(file)
        finally:
            _in_hook.active = False
