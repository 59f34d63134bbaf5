"""Loading a user's scheduler from `module:name`, `file.py:name` or `file.py`."""

import importlib
import importlib.util
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from qswitch_env.errors import QSwitchError, brief, unknown
from qswitch_suite.packages import COMMON_NAMES, HOME, digest_of

_IMPORTING = threading.Lock()


def load_user_scheduler(spec: str, folder: Path) -> tuple[Any, str]:
    """The class or function, and a digest of its file and of the files beside it that it imports.

    `folder` is where relative names are looked up. The code is read afresh on every call.
    """
    target, _, name = spec.rpartition(":") if not spec.endswith(".py") else (spec, "", "")
    path = folder / target if target.endswith(".py") else None
    if path and not path.is_file():
        raise QSwitchError(f"agent {spec}: there is no file {target}; check the path")
    roots = [path.parent, folder] if path else [folder]
    with _IMPORTING, _as_if_run_from(roots) as sources:
        try:
            module = _import_file(path) if path else importlib.import_module(target)
        except (Exception, SystemExit) as error:
            raise QSwitchError(
                f"agent {spec}: importing {target} raised {brief(error, 200)}; mend that first"
            ) from error
    own_file = {Path(module.__file__)} if module.__file__ else set()
    return _pick(module, name, spec), digest_of(sources | own_file)


def _import_file(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location("_qswitch_user_file", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _pick(module: ModuleType, name: str, spec: str) -> Any:
    own = {
        key: value
        for key, value in vars(module).items()
        if not key.startswith("_") and getattr(value, "__module__", None) == module.__name__
    }
    if name and not hasattr(module, name):
        raise QSwitchError(f"agent {spec}: " + unknown("name", name, own))
    if name:
        return getattr(module, name)
    likely = [key for key, value in own.items() if key == "schedule" or hasattr(value, "schedule")] or list(own)
    if len(likely) != 1:
        raise QSwitchError(f"agent {spec}: the file has {len(likely)} possible schedulers; name one, as {spec}:name")
    return own[likely[0]]


@contextmanager
def _as_if_run_from(roots: list[Path]) -> Iterator[set[Path]]:
    """Search `roots` first. A user's own `agents` or `baselines` stands in for ours, but only meanwhile.

    The set that it yields is filled, on leaving, with the user's files that were imported.
    """
    theirs = {
        name: root / name
        for root in reversed(roots)
        for name in COMMON_NAMES
        if root.resolve() != HOME and (any((root / name).glob("*.py")) or (root / f"{name}.py").is_file())
    }
    ours = {key: sys.modules.pop(key) for key in list(sys.modules) if key.partition(".")[0] in theirs}
    known, path, sources = set(sys.modules), list(sys.path), set[Path]()
    for name, place in theirs.items():
        if place.is_dir() and not (place / "__init__.py").exists():  # a bare folder would lose to our package
            sys.modules[name] = importlib.util.module_from_spec(ModuleSpec(name, None, is_package=True))
            sys.modules[name].__path__.append(str(place))
    sys.path[:0] = map(str, roots)
    importlib.invalidate_caches()
    try:
        yield sources
    finally:
        for key in set(sys.modules) - known:
            file = Path(vars(sys.modules[key]).get("__file__") or "")
            is_users = any(file.is_relative_to(root) for root in roots) and not _is_installed(file)
            if is_users:
                sources.add(file)
            if is_users or key.partition(".")[0] in theirs:
                del sys.modules[key]
        sys.modules.update(ours)
        # Imports inside the user's functions run later, so their folders stay, last, where that is safe.
        sys.path[:] = path + [str(root) for root in roots if not theirs and str(root) not in path]


def _is_installed(file: Path) -> bool:
    homes = [
        Path(sys.prefix),
        Path(sys.base_prefix),
        *(HOME / name for name in ("qswitch_env", "qswitch_suite", *COMMON_NAMES)),
    ]
    return "site-packages" in file.parts or any(file.is_relative_to(home) for home in homes)
