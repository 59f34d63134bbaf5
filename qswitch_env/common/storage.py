"""Files that are whole or absent, and JSON that carries a format version."""

import hashlib
import json
import os
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qswitch_env.errors import QSwitchError, brief


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise QSwitchError(f"{path}: cannot be written ({error.strerror}); choose another place") from None


def writable_folder(folder: Path) -> Path:
    """Make `folder` and prove that it takes files, before any long work is spent."""
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    return folder


def write_atomically(path: Path, content: bytes | str) -> None:
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    with _writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def digest_of(content: bytes | str) -> str:
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()


def digest_of_json(value: Any) -> str:
    return digest_of(json.dumps(value, sort_keys=True))


def write_json(path: Path, document: Mapping[str, Any], indent: int | None = 1) -> None:
    write_atomically(path, json.dumps(document, indent=indent, allow_nan=False) + "\n")


def read_json(path: Path, version: int, keys: tuple[str, ...] = ()) -> dict[str, Any]:
    """A document that we wrote, of at most this format version, with all of `keys`."""
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise QSwitchError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    except json.JSONDecodeError as error:
        raise QSwitchError(f"{path}: the file is damaged at line {error.lineno}; restore it from a copy") from None
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or type(document.get("format_version")) is not int:
        raise QSwitchError(f"{path}: the file is damaged; restore it from a copy")
    if not 1 <= document["format_version"] <= version:
        found = brief(document["format_version"])
        raise QSwitchError(f"{path}: format_version is {found}, and this release reads {version}; upgrade qswitch")
    if missing := [key for key in keys if key not in document]:
        raise QSwitchError(f"{path}: the file is damaged (no {missing[0]!r}); restore it from a copy")
    return document
