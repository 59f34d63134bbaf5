"""Numba compilation with a disk cache that cannot go stale.

Numba drops a cached function only when its own file changes, although the machine code holds its
callees and constants too. So the cache's file name here carries a digest of every module that the function draws on.
"""

import hashlib
import inspect
import re
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload

Function = TypeVar("Function", bound=Callable[..., Any])
_OUR_IMPORT = re.compile(r"^(?:from|import) ((?:qswitch_env|baselines|agents)\b[\w.]*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile a function that allocates no array, which spares it all reference counting."""
    return _compile(function, _nrt=False)


def small_kernel(function: Function) -> Function:
    """A `kernel` whose machine code is copied into each caller."""
    return _compile(function, _nrt=False, forceinline=True)


def view_kernel(function: Function) -> Function:
    """A `kernel` that returns a view of an array. Only kernels may call it, and its source is copied into them."""
    return _compile(function, _nrt=False, inline="always")


def by_type(stub: Callable[..., Any], returns_view: bool = False) -> Callable[[Function], Function]:
    """Marks a function that gets the types of a kernel's call of `stub`, and gives the code for them, or None."""
    if returns_view:  # as in `view_kernel`. Numba compiles it apart too, for its type alone.
        return cast(Callable[[Function], Function], overload(stub, {"_nrt": True}, strict=False, inline="always"))
    options = {"_nrt": False, "forceinline": True, "error_model": "numpy"}
    return cast(Callable[[Function], Function], overload(stub, options, strict=False))


def vector_kernel(function: Function) -> Function:
    """A `kernel` on finite floats whose sums may be reordered, so that they use SIMD."""
    return _compile(function, _nrt=False, fastmath=True)


def specialised(function: Function, **kernels: Any) -> Function:
    """A `kernel` of `function` in which the global names `kernels` stand for those kernels.

    Numba caches neither a closure over a kernel nor a call that takes one, but it caches such a copy.
    """
    twin = FunctionType(function.__code__, function.__globals__ | kernels)
    twin.__qualname__ = "_".join([function.__name__, *(each.py_func.__qualname__ for each in kernels.values())])
    return kernel(cast(Function, twin))


def _compile(function: Function, **options: bool | str) -> Function:
    function.__qualname__ += "_" + _digest(function.__module__)
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    try:
        from qswitch_env.engine.shared_cache import SharedCache

        compiled._cache = SharedCache(function)
    except RuntimeError:  # neither the install nor the user's cache folder can be written
        pass
    except (ImportError, AttributeError, TypeError) as error:
        _warn_uncached(type(error).__name__)
    return cast(Function, compiled)


@cache
def _warn_uncached(error: str) -> None:
    message = f"qswitch cannot use the cache of Numba {numba.__version__} ({error}), so it compiles at every start"
    warnings.warn(f"{message}; upgrade qswitch, or install an earlier Numba", RuntimeWarning, stacklevel=2)


@cache
def _digest(module_name: str) -> str:
    """Of the module and of all of ours that it imports, however indirectly, and of whether bounds are checked."""
    digest = hashlib.sha256(b"checked" if numba.config.BOUNDSCHECK else b"")
    names = [module_name]
    for name in names:
        source = _source(name)
        digest.update(source.encode())
        names += [found for found in dict.fromkeys(_OUR_IMPORT.findall(source)) if found not in names]
    return digest.hexdigest()[:10]


@cache
def _source(module_name: str) -> str:
    return Path(inspect.getfile(sys.modules[module_name])).read_text("utf-8")
