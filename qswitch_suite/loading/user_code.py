"""Loading a user's scheduler from `module:name`, `file.py:name` or `file.py`."""

import importlib
import importlib.util
import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from qswitch_env.common.installed import is_installed
from qswitch_env.errors import InputWarning, QSwitchError, brief, unknown
from qswitch_suite.common.dependencies import file_digest, files_read, note_read
from qswitch_suite.common.packages import COMMON_NAMES, HOME

# A user's code changes `sys.path` and `sys.modules` while it runs, and a Dask worker has several threads.
IMPORT_LOCK = threading.RLock()
_AGENTS_METHODS = ("schedule", "predict", "forward")
_shared_as_last_seen: dict[str, tuple[ModuleSpec | None, str]] = {}  # by file: that import of it, and its digest


@contextmanager
def user_scheduler(spec: str, folder: Path) -> Iterator[Any]:
    """The class, function or model that `spec` names, looked up from `folder`.

    Its modules stay imported until the block ends, for imports inside its functions and for Numba's cache. Then
    they are forgotten, so the next call reads the code afresh.
    """
    target, _, name = spec.rpartition(":") if not spec.endswith(".py") else (spec, "", "")
    path = folder / target if target.endswith(".py") else None
    if path and not path.is_file():
        raise QSwitchError(f"agent {spec}: there is no file {target}; check the path")
    with users_imports([path.parent, folder] if path else [folder]):
        try:
            module = _import_file(path) if path else importlib.import_module(target)
        except (Exception, SystemExit) as error:
            raise QSwitchError(
                f"agent {spec}: importing {target} raised {brief(error, 200)}; mend that first"
            ) from error
        if _file_of(module):
            note_read(_file_of(module))
        yield _pick(module, name, spec)


@contextmanager
def users_imports(roots: list[Path]) -> Iterator[None]:
    """Meanwhile the user's modules are looked up in `roots`. Afterwards they are forgotten."""
    with IMPORT_LOCK, files_read(), _as_if_run_from(roots):
        yield


def shares_modules_with_caller(sources: list[str]) -> bool:
    """Whether the Python files `sources` draw on modules of the user's that this process has already imported.

    What such modules hold may differ from their files, so they must be used here and never from a saved run. One
    whose file has changed since the last call is reloaded.
    """
    loaded = {name: module for name, module in list(sys.modules.items()) if _is_users(name, module)}
    files, shared = [file for file in sources if file.endswith(".py") and Path(file).is_file()], []
    for file in files:
        words = set(re.findall(r"\w+", Path(file).read_text("utf-8", "replace")))
        for name in [name for name in loaded if name.rpartition(".")[2] in words or _file_of(loaded[name]) == file]:
            shared.append(loaded.pop(name))
            files.append(_file_of(shared[-1]))
    stale = False
    for module in reversed(shared):  # helpers first; what imported from a reloaded one is stale too
        file, digest = _file_of(module), file_digest(_file_of(module))
        spec, seen = _shared_as_last_seen.get(file, (None, digest))
        if spec is module.__spec__ and seen != digest:
            warnings.warn(f"{file} has changed since it was imported, and is reloaded", InputWarning, stacklevel=2)
            stale = True
        if stale and module.__spec__:
            _reload(module)
        _shared_as_last_seen[file] = module.__spec__, digest
    return bool(shared)


def _reload(module: ModuleType) -> None:
    try:
        exec(compile(Path(_file_of(module)).read_bytes(), _file_of(module), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise QSwitchError(f"reloading {_file_of(module)} raised {brief(error, 200)}; mend that first") from error


def _import_file(path: Path) -> ModuleType:
    """Under the name that `import` would give it, if that is free: Numba's cache stores the name."""
    taken = path.stem in sys.modules or path.stem in sys.stdlib_module_names or "." in path.stem
    spec = importlib.util.spec_from_file_location("_qswitch_user_file" if taken else path.stem, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.modules["<dynamic>"] = module  # the name in a Numba cache that was written while the module had none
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
    _warn_of_other_agents(module, likely[0], spec)
    return own[likely[0]]


def _warn_of_other_agents(module: ModuleType, picked: str, spec: str) -> None:
    """A model that the file only loads, or wraps with `as_scheduler`, may be what was meant."""
    source = Path(_file_of(module)).read_text("utf-8", "replace") if _file_of(module) else ""
    for name, value in vars(module).items():
        is_agent = not isinstance(value, type | ModuleType) and any(hasattr(value, key) for key in _AGENTS_METHODS)
        if is_agent and name != picked and len(re.findall(rf"\b{name}\b", source)) == 1:
            message = f"agent {spec}: {picked} is scored, and {name} is not used; name one, as {spec}:name"
            warnings.warn(message, InputWarning, stacklevel=2)


@contextmanager
def _as_if_run_from(roots: list[Path]) -> Iterator[None]:
    """Search `roots` first. A user's own `agents` or `baselines` stands in for ours, but only meanwhile."""
    theirs = {
        name: root / name
        for root in reversed(roots)
        for name in COMMON_NAMES
        if root.resolve() != HOME and (any((root / name).glob("*.py")) or (root / f"{name}.py").is_file())
    }
    ours = {key: sys.modules.pop(key) for key in list(sys.modules) if key.partition(".")[0] in theirs}
    known, path = set(sys.modules), list(sys.path)
    for name, place in theirs.items():
        if place.is_dir() and not (place / "__init__.py").exists():  # a bare folder would lose to our package
            sys.modules[name] = importlib.util.module_from_spec(ModuleSpec(name, None, is_package=True))
            sys.modules[name].__path__.append(str(place))
    sys.path[:0] = map(str, roots)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        new = {key: sys.modules[key] for key in set(sys.modules) - known}
        # A package with machine code cannot be imported twice.
        native = {key.partition(".")[0] for key in new if _file_of(new[key]).endswith(tuple(EXTENSION_SUFFIXES))}
        for key, module in new.items():
            if key.partition(".")[0] in theirs or (_is_users(key, module) and key.partition(".")[0] not in native):
                del sys.modules[key]
                parent, _, child = key.rpartition(".")
                getattr(sys.modules.get(parent), "__dict__", {}).pop(child, None)
        sys.modules.update(ours)
        sys.path[:] = path


def _file_of(module: object) -> str:
    file = getattr(module, "__dict__", {}).get("__file__")
    return file if isinstance(file, str) and Path(file).is_absolute() else ""


def _is_users(name: str, module: object) -> bool:
    file = _file_of(module)
    return file.endswith(".py") and not is_installed(file) and name not in ("__main__", "__mp_main__")
