"""A record of all that a region can change, from which it can be undone."""

import functools
import gc
import operator
import types
from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from shieldgym.tracing.aliases import base_of
from shieldgym.tracing.arrays import Array, holds_symbol
from shieldgym.tracing.instrument import OUR_MODULES
from shieldgym.tracing.slots import ABSENT, CONSTANTS, is_library, is_own_class

_UNCHANGING = (*CONSTANTS, types.ModuleType, types.CodeType, np.finfo, np.iinfo, np.ufunc)
_HOLDING = (frozenset, types.MethodType, types.BuiltinMethodType, types.MethodWrapperType)
_HOLDING += (functools.partial, property, staticmethod, classmethod)  # type: ignore[assignment]
_HOLDING += (type({}.keys()), type({}.values()), type({}.items()))  # type: ignore[assignment]
_CONTAINERS = (types.CellType, list, deque, dict, set)


class CannotJoin(BaseException):
    """The paths through a region have to stay apart."""


class Contents(NamedTuple):
    """What a container holds. Only a dictionary, a set and a class have ``keys``."""

    keys: list[Any]
    values: list[Any]

    def is_same(self, other: "Contents") -> bool:
        """Whether both hold the very same objects."""
        return all(
            len(own) == len(its) and all(map(operator.is_, own, its))
            for own, its in zip(self, other, strict=True)
        )


class Heap:
    """Everything that can be reached from some roots, and what each container holds now.

    It raises `CannotJoin` if one of them has a state that cannot be read, as an iterator has.
    """

    def __init__(self, roots: Iterable[Any]) -> None:
        self._objects: dict[int, Any] = {}
        self._containers: list[tuple[Any, Contents]] = []
        self.dtypes: dict[int, Any] = {}
        """The type of the numbers in each array's memory, by the id of that."""
        pending = list(roots)
        while pending:
            value = pending.pop()
            if is_unchanging(value) or id(value) in self._objects:
                continue
            self._objects[id(value)] = value
            if type(value) is Array:
                self.dtypes[id(base_of(value.entries))] = value.dtype
            if is_container(value):
                self._containers.append((value, contents := contents_of(value)))
                pending += _held(value, contents)
            pending += _parts(value)

    def __contains__(self, value: Any) -> bool:
        return id(value) in self._objects

    def changes(self) -> dict[int, tuple[Any, Contents, Contents]]:
        """Each container that has changed, by its id, with what it held and what it holds."""
        now = ((own, before, contents_of(own)) for own, before in self._containers)
        return {id(entry[0]): entry for entry in now if not entry[1].is_same(entry[2])}

    def restore(self) -> None:
        for container, before, _ in self.changes().values():
            fill(container, before)


def is_container(value: Any) -> bool:
    if type(value) is np.ndarray:
        return bool(value.dtype == object) and value.base is None
    if issubclass(type(value), type):
        return is_own_class(value)
    return issubclass(type(value), _CONTAINERS)


def is_unchanging(value: Any) -> bool:
    """Whether it is a constant, or a stand-in that holds nothing which a step can change."""
    kind: Any = type(value)
    return _is_unchanging(kind)


def attributes_of(value: Any) -> dict[str, Any] | None:
    """The dictionary of an object of the user's, if that is all that it holds."""
    kind: Any = type(value)
    plain = is_own_class(kind) and not any(vars(base).get("__slots__") for base in kind.__mro__)
    if issubclass(kind, types.SimpleNamespace) or (plain and kind.__new__ is object.__new__):
        own: dict[str, Any] = object.__getattribute__(value, "__dict__")
        return own
    return None


def contents_of(container: Any) -> Contents:
    kind = type(container)
    if kind is types.CellType:
        try:
            return Contents([], [container.cell_contents])
        except ValueError:
            return Contents([], [ABSENT])
    if issubclass(kind, dict | type):
        table = container if issubclass(kind, dict) else vars(container)
        return Contents(list(table), list(table.values()))
    if issubclass(kind, set):
        return Contents(list(container), [])
    return Contents([], list(container.flat if kind is np.ndarray else container))


def fill(container: Any, contents: Contents) -> None:
    """Undo `contents_of`."""
    kind, (keys, values) = type(container), contents
    if kind is types.CellType:
        container.cell_contents = values[0]
        if values[0] is ABSENT:
            del container.cell_contents
    elif kind is np.ndarray:
        for place, value in enumerate(values):
            container.flat[place] = value
    elif issubclass(kind, type):
        for name in vars(container).keys() - keys:
            delattr(container, name)
        for name, value in zip(keys, values, strict=True):
            if vars(container).get(name, ABSENT) is not value:
                setattr(container, name, value)
    else:
        container.clear()
        if issubclass(kind, dict):
            for key, value in zip(keys, values, strict=True):
                container[key] = value
        else:
            container.update(keys) if issubclass(kind, set) else container.extend(values)


@functools.lru_cache(maxsize=4096)
def _is_unchanging(kind: type) -> bool:
    if issubclass(kind, (*_CONTAINERS, frozenset, Array)):
        return False
    return issubclass(kind, _UNCHANGING) or kind.__module__.startswith(OUR_MODULES)


def _held(container: Any, contents: Contents) -> list[Any]:
    """The entries of a container that may themselves change."""
    keys, values = contents
    if issubclass(type(container), type):
        members = zip(keys, values, strict=True)
        return [
            member
            for name, member in members
            if type(member) is types.FunctionType
            or not (name.startswith(("__", "_abc_")) or type(member).__name__ == "_tuplegetter")
        ]
    if keys and holds_symbol([key for key in keys if type(key) is not str]):
        raise CannotJoin  # To put such a key back would fork on its value.
    if keys and type(keys[0]) is str and keys[0] == "__builtins__":
        return values[1:]
    return [*keys, *values]


def _parts(value: Any) -> list[Any]:
    """What an object refers to, other than as a container."""
    kind = type(value)
    if kind is Array:
        return [base_of(value.entries)]
    if kind is types.FunctionType:
        module = value.__globals__.get("__name__") or ""
        if module.startswith(OUR_MODULES):  # What it reaches is among the sandbox's copies.
            return []
        own = [value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)]
        return own if is_library(module) else [*own, value.__globals__]
    if issubclass(kind, type):
        return list(value.__bases__)
    if issubclass(kind, (tuple, *_CONTAINERS)):
        entries = list(value) if issubclass(kind, tuple) else []
        has_dict = is_own_class(kind) and kind.__dictoffset__
        return [*entries, kind, object.__getattribute__(value, "__dict__") if has_dict else None]
    if issubclass(kind, _HOLDING):
        return gc.get_referents(value)
    if (attributes := attributes_of(value)) is not None:
        return [kind, attributes]
    if is_container(value):
        return []
    raise CannotJoin
