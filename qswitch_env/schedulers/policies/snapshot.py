"""The values that a policy can reach from Python, noted so that a change shows and can be undone.

A call that changes one of them may be remembering something. The search follows attributes, containers, closures, and
the global names that the user's own functions mention.
"""

import functools
import io
import operator
import pickle
import random
import sys
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from types import BuiltinMethodType, CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from qswitch_env.common.installed import is_installed
from qswitch_env.schedulers.introspection import is_a, is_torch_module

_SCALARS = (type(None), bool, int, float, complex, str, bytes, np.generic)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
# Libraries' objects that hold no memory of a policy: they are large, or change for reasons of their own.
_BYSTANDERS = (
    "Env", "VecEnv", "VectorEnv", "Switch", "BaseBuffer", "Optimizer", "Distribution", "Logger", "Thread", "dtype",
)  # fmt: skip
_FRAMEWORKS = ("builtins", "functools", "torch", "stable_baselines3", "sb3_contrib", "gymnasium", "qswitch_env")
_LARGEST_COPY = 2**24  # bytes. A larger array gets a checksum, and cannot be restored.
_BYTES_A_PLACE = 2000  # that take as long to compare
_MISSING = object()


class _Place(NamedTuple):
    name: str
    read: Callable[[], list[Any]]
    write: Callable[[list[Any]], None] | None = None


class Snapshot:
    def __init__(self, *roots: Any) -> None:
        self._noted = [(place, place.read()) for place in _Search(roots).places]

    @property
    def size(self) -> int:
        """Roughly how many values a comparison reads."""
        copied = sum(len(items[0]) for _, items in self._noted if items and isinstance(items[0], bytes))
        return sum(1 + len(items) for _, items in self._noted) + copied // _BYTES_A_PLACE

    def first_change(self) -> str | None:
        """The name of a value that is not as it was noted."""
        return next((_name_of_change(place, items) for place, items in self._changed()), None)

    def restore(self) -> bool:
        """Undo the changes. False if some cannot be."""
        changed = list(self._changed())
        for place, items in changed:
            if place.write:
                place.write(items)
        return all(place.write for place, _ in changed)

    def _changed(self) -> Iterator[tuple[_Place, list[Any]]]:
        for place, items in self._noted:
            now = place.read()
            if len(now) != len(items) or not (all(map(operator.is_, now, items)) or all(map(_is_same, now, items))):
                yield place, items


def _is_same(first: Any, second: Any) -> bool:
    return first is second or (type(first) is type(second) and isinstance(first, _SCALARS) and first == second)


def _name_of_change(place: _Place, items: list[Any]) -> str:
    if place.name:
        return place.name
    old, new = _as_dict(items), _as_dict(place.read())
    return next((str(key) for key in old | new if not _is_same(old.get(key, _MISSING), new.get(key, _MISSING))), "")


class _Search:
    """Collects the places. What lies inside a library's object is watched but not written to, except in torch."""

    def __init__(self, roots: tuple[Any, ...]) -> None:
        self.places: list[_Place] = []
        self._own_packages = {_package(getattr(root, "__module__", None)) for root in roots} - set(_FRAMEWORKS)
        self._waiting: list[tuple[Any, str, bool]] = [(root, "contents", True) for root in roots]
        seen: dict[int, Any] = {}
        while self._waiting:
            thing, name, self._may_write = self._waiting.pop()
            if id(thing) not in seen and not self._is_bystander(thing):
                seen[id(thing)] = thing
                self._visit(thing, name)

    def _is_users(self, module_name: Any) -> bool:
        module = sys.modules.get(module_name)
        if module is None or module_name == "__main__" or _package(module_name) in self._own_packages:
            return True
        file = vars(module).get("__file__")
        return isinstance(file, str) and not is_installed(file)

    def _is_bystander(self, thing: Any) -> bool:
        return isinstance(thing, io.IOBase) or (
            is_a(thing, *_BYSTANDERS) and not self._is_users(type(thing).__module__)
        )

    def _follow(self, name: str, *things: Any) -> None:
        self._waiting += [(thing, name, self._may_write) for thing in things if not isinstance(thing, _SCALARS)]

    def _note(self, place: _Place) -> None:
        self.places.append(place if self._may_write else place._replace(write=None))

    def _visit(self, thing: Any, name: str) -> None:
        if isinstance(thing, ModuleType):
            self._visit_namespace(vars(thing) if self._is_users(thing.__name__) else {})
        elif isinstance(thing, type):
            self._visit_class(thing)
        elif isinstance(thing, FunctionType):
            self._visit_function(thing)
        elif isinstance(thing, MethodType | BuiltinMethodType | staticmethod | classmethod | property):
            self._follow(name, *(getattr(thing, part, None) for part in ("__self__", "__func__", "fget")))
        elif isinstance(thing, functools.partial):
            self._follow(name, thing.func, thing.args, thing.keywords)
        elif isinstance(thing, np.ndarray) or is_a(thing, "TensorBase", "_TensorBase"):
            self._visit_array(thing, name)
        elif isinstance(thing, _GENERATORS) or type(thing).__name__ == "Generator":
            # Its draws go on from run to run, since the same ones again would tie the runs together.
            self.places.append(_Place(name, lambda: [_generator_state(thing)], lambda _: None))
        elif isinstance(thing, Iterator) and not hasattr(thing, "__dict__"):
            self._note(_unreadable(name))
        else:
            self._visit_contents(thing, name)
            self._visit_attributes(thing)

    def _visit_contents(self, thing: Any, name: str) -> None:
        if isinstance(thing, dict):
            self._note(_dict_place(thing, name))
            self._follow(name, *list(thing.values()))
        elif isinstance(thing, list | set | deque | bytearray):
            self._note(_Place(name, lambda: list(thing), functools.partial(_refill, thing)))
            self._follow(name, *list(thing))
        elif isinstance(thing, tuple | frozenset):
            self._follow(name, *thing)

    def _visit_attributes(self, thing: Any) -> None:
        kind = type(thing)
        if is_a(thing, "ScriptModule"):  # its attributes are in machine code, but its graph shows assignments to them
            if "prim::SetAttr" in str(getattr(thing, "inlined_graph", "")):
                self._note(_unreadable("attributes"))
            self._follow("buffers", *thing.buffers(), *thing.parameters())
            return
        is_plain = self._is_users(kind.__module__) or kind.__name__ == "SimpleNamespace"
        self._may_write = is_torch_module(thing) or (self._may_write and is_plain)
        if isinstance(attributes := getattr(thing, "__dict__", None), dict):
            self._visit_namespace(attributes)
        for base in (base for base in kind.__mro__ if self._is_users(base.__module__)):
            self._follow("", base)
            for slot in (name for name, member in vars(base).items() if isinstance(member, MemberDescriptorType)):
                self._visit_attribute(thing, slot, slot)

    def _visit_namespace(self, attributes: dict[str, Any]) -> None:
        self._note(_dict_place(attributes, ""))
        for name, value in list(attributes.items()):
            if not str(name).startswith("__"):
                self._follow(str(name), value)

    def _visit_attribute(self, owner: Any, attribute: str, name: str) -> None:
        def read() -> list[Any]:
            try:
                return [vars(owner)[attribute] if isinstance(owner, type) else getattr(owner, attribute)]
            except (AttributeError, KeyError, ValueError):  # the last is an empty cell's
                return []

        def write(items: list[Any]) -> None:
            setattr(owner, attribute, items[0]) if items else delattr(owner, attribute)

        self._note(_Place(name, read, write))
        self._follow(name, *read())

    def _visit_class(self, kind: type) -> None:
        for name in list(vars(kind)) if self._is_users(kind.__module__) else ():
            if name == "__call__" or not name.startswith(("__", "_abc_")):
                self._visit_attribute(kind, name, name)

    def _visit_function(self, function: FunctionType) -> None:
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        if not self._is_users(function.__globals__.get("__name__")):  # a library's decorator may hold the user's code
            self._follow("", vars(function).get("__wrapped__"))
            return
        for name, cell in cells.items():
            self._visit_attribute(cell, "cell_contents", name)
        self._follow("default arguments", function.__defaults__, function.__kwdefaults__)
        self._visit_namespace(vars(function))
        for name in _names_in(function.__code__):
            self._note(_global_place(function.__globals__, name))
            self._follow(name, function.__globals__.get(name))

    def _visit_array(self, array: Any, name: str) -> None:
        try:
            size = len(_bytes_of(array))
        except (RuntimeError, TypeError, ValueError):  # sparse, quantised, or not yet initialised
            return
        if size > _LARGEST_COPY:
            self._note(_Place(name, lambda: [zlib.crc32(_bytes_of(array))]))
        else:
            self._note(_Place(name, lambda: [_bytes_of(array)], lambda items: _overwrite(array, items[0])))


def _package(module_name: Any) -> str:
    return str(module_name or "builtins").partition(".")[0]


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _unreadable(name: str) -> _Place:
    """It can change, and we cannot see whether it has. So it always counts as changed."""
    return _Place(name, lambda: [object()])


def _as_dict(items: list[Any]) -> dict[Any, Any]:
    half = len(items) // 2
    return dict(zip(items[:half], items[half:], strict=True))


def _dict_place(table: dict[Any, Any], name: str) -> _Place:
    return _Place(name, lambda: [*table, *table.values()], lambda items: _refill(table, _as_dict(items)))


def _global_place(names: dict[str, Any], name: str) -> _Place:
    def write(items: list[Any]) -> None:
        names.update({name: items[0]}) if items else names.pop(name)

    return _Place(name, lambda: [names[name]] if name in names else [], write)


def _refill(container: Any, items: Any) -> None:
    container.clear()
    container.update(items) if isinstance(container, dict | set) else container.extend(items)


def _generator_state(generator: Any) -> bytes:
    if isinstance(generator, random.SystemRandom):
        return generator.randbytes(16)
    return pickle.dumps(generator) if isinstance(generator, _GENERATORS) else _bytes_of(generator.get_state())


def _bytes_of(array: Any) -> bytes:
    if isinstance(array, np.ndarray):
        return array.tobytes()
    return bytes(array.detach().cpu().contiguous().view(-1).view(sys.modules["torch"].uint8).numpy().tobytes())


def _overwrite(array: Any, content: bytes) -> None:
    if isinstance(array, np.ndarray):
        array[...] = np.frombuffer(content, array.dtype).reshape(array.shape)
    else:
        array.data.copy_(sys.modules["torch"].frombuffer(bytearray(content), dtype=array.dtype).view(array.shape))
