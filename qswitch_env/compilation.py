"""Numba compilation with a disk cache that cannot go stale.

Numba drops a cached function only when its own file changes, although the machine code holds its
callees too. So the cache's file name here carries a digest of every module that the function draws on.
"""

import hashlib
import inspect
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
_PACKAGES = ("qswitch_env", "baselines", "agents")


def kernel(function: Function) -> Function:
    """Compile a function that allocates no array, which spares it all reference counting."""
    return _compile(function, _nrt=False)


def small_kernel(function: Function) -> Function:
    """A `kernel` whose machine code is copied into each caller."""
    return _compile(function, _nrt=False, forceinline=True)


def vector_kernel(function: Function) -> Function:
    """A `kernel` on finite floats whose sums may be reordered, so that they use SIMD."""
    return _compile(function, _nrt=False, fastmath=True)


def template(function: Function) -> Function:
    """A function that takes a kernel as an argument. Only by inlining it can its caller be cached."""
    return cast(Function, numba.njit(inline="always")(function))


def _compile(function: Function, **options: bool) -> Function:
    function.__qualname__ += "_" + _digest(function.__module__)
    settings = {"nogil": True, "error_model": "numpy", **options}
    try:
        return cast(Function, numba.njit(cache=True, **settings)(function))
    except RuntimeError:  # neither the install nor the user's cache folder can be written
        return cast(Function, numba.njit(**settings)(function))


@cache
def _digest(module_name: str) -> str:
    module = sys.modules[module_name]
    digest = hashlib.sha256(Path(inspect.getfile(module)).read_bytes())
    sources = {
        value.__module__
        for value in vars(module).values()
        if hasattr(value, "py_func") or (isinstance(value, type) and issubclass(value, tuple))
    }
    for source in sorted(sources - {module_name}):
        if source.partition(".")[0] in _PACKAGES:
            digest.update(_digest(source).encode())
    return digest.hexdigest()[:10]
