"""Copies the Python objects that an environment holds, several times as fast as `deepcopy`.

Saving and restoring are the same copy. What belongs to a physics engine is the exception: saving
turns it into a `Saved` record, and restoring turns that into the twin's own engine object.
"""

import collections
import copy
import enum
import functools
import importlib
import logging
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from shieldgym.adapters.private_copy import LOCKS, MATRICES, is_display_type
from shieldgym.errors import ShieldGymError

GENERATORS: tuple[Any, ...] = (np.random.Generator, np.random.RandomState, random.Random)

_SHARED = (int, float, complex, str, bytes, type(None), np.generic, np.dtype, np.ufunc, range)
_SHARED_OBJECTS = (type, ModuleType, enum.Enum, logging.Logger, gym.envs.registration.EnvSpec)
_OWN_WAYS = ("__reduce_ex__", "__reduce__", "__getstate__")
_OUTPUTS = {"screen", "clock", "surf", "window", "window_surface", "viewer", "mujoco_renderer"}
"""Attributes that hold a window. A twin goes without."""
_CONSTANTS = {"metadata", "_metadata", "_saved_kwargs", "_ezpickle_args", "_ezpickle_kwargs", "P"}
_CONSTANTS |= MATRICES
"""Attributes that no step changes, and that would be slow to copy. A twin shares them."""
_ENGINES = {
    "mujoco": "shieldgym.adapters.snapshots.mujoco_engine",
    "Box2D": "shieldgym.adapters.snapshots.box2d_engine",
}
"""For each engine's package, the module whose ``save(copier, value)`` takes its objects."""

_unchanging: set[type] = {bool, int, float, str, type(None), np.float64}
"""The types whose values are shared as they are. It grows as more are met."""


class Saved(ABC):
    """An object of a physics engine, as a snapshot holds it."""

    @abstractmethod
    def restore(self, copier: "Copier") -> Any:
        """The twin's own object, in the saved state."""

    def contents(self) -> dict[str, Any]:
        """The values by which two snapshots are compared."""
        return {}


class Copier:
    """One copy of some objects, in which what was one object is still one.

    Args:
        copies: What is already copied, by the original's ``id``: at first, the wrappers.
        own: What the twin keeps from one copy to the next: generators, spaces, engine objects.
    """

    def __init__(self, copies: dict[int, Any], own: dict[Any, Any]) -> None:
        self.copies, self.own = copies, own
        self.generators: list[tuple[Any, Any]] = []
        """Each generator that was met, and the twin's own in its place."""
        self._counts: dict[str, int] = {}

    def slot(self, kind: str) -> tuple[str, int]:
        """A key of ``own`` for the next object of a kind, which is the same in every copy."""
        self._counts[kind] = self._counts.get(kind, 0) + 1
        return kind, self._counts[kind]

    def __call__(self, value: Any) -> Any:
        kind: Any = type(value)
        if kind in _unchanging:
            return value
        found = self.copies.get(id(value), self)
        if found is self:
            found = self.copies[id(value)] = _way_of(kind)(self, value)
        return found

    def entries(self, values: dict[Any, Any]) -> dict[Any, Any]:
        """A new dictionary of copies."""
        shared = _unchanging
        return {key: x if type(x) in shared else self(x) for key, x in values.items()}

    def attributes(self, values: dict[str, Any]) -> dict[str, Any]:
        """`entries` for an environment or a wrapper, whose copy draws nothing."""
        for name in _CONSTANTS.intersection(values):
            if name != "P" or isinstance(values[name], dict):  # A toy-text table, not a matrix.
                self.copies[id(values[name])] = values[name]
        for name in _OUTPUTS.intersection(values):
            if not isinstance(values[name], int | float | np.generic | np.ndarray | list):
                self.copies[id(values[name])] = None
        return self.entries(values) | ({"render_mode": None} if "render_mode" in values else {})


@functools.cache
def _way_of(kind: Any) -> Callable[[Copier, Any], Any]:
    if issubclass(kind, (*_SHARED, *_SHARED_OBJECTS, frozenset)) and kind is not np.void:
        _unchanging.add(kind)
        return lambda copier, value: value
    if kind in _WAYS:
        return _WAYS[kind]
    if issubclass(kind, Saved):
        return lambda copier, value: value.restore(copier)
    if issubclass(kind, GENERATORS):
        return _generator
    if issubclass(kind, gym.Space):
        return _space
    if is_display_type(kind):
        return lambda copier, value: None
    if kind in LOCKS:
        return lambda copier, value: LOCKS[kind]()
    if (engine := _engine_of(kind)) is not None:
        return engine
    if issubclass(kind, tuple) and hasattr(kind, "_make"):
        return lambda copier, value: kind._make(map(copier, value))
    if hasattr(kind, "__swig_destroy__") and hasattr(kind, "__deepcopy__"):
        return lambda copier, value: copy.deepcopy(value)  # A C++ value, such as CasADi's.
    is_python = kind.__new__ is object.__new__ and kind.__dictoffset__
    has_slots = any(vars(base).get("__slots__") for base in kind.__mro__)
    usual = all(getattr(kind, name) is getattr(object, name) for name in _OWN_WAYS)
    # An `EzPickle` would be rebuilt from its constructor's arguments, and lose its state.
    if issubclass(kind, gym.Env | gym.utils.EzPickle) or (is_python and usual and not has_slots):
        return _object
    return by_its_own_way


def _engine_of(kind: type) -> Callable[[Copier, Any], Any] | None:
    """How an engine's object is saved. Its module is only loaded once the engine is in use."""
    for base in kind.__mro__:
        if (module := _ENGINES.get(getattr(base, "__module__", "").partition(".")[0])) is not None:
            save: Callable[[Copier, Any], Any] = importlib.import_module(module).save
            return save
    return None


def _array(copier: Copier, value: Any) -> Any:
    base = value.base
    if value.dtype.hasobject:
        return by_its_own_way(copier, value)
    if type(base) is not np.ndarray or not base.flags.c_contiguous or not value.size:
        return value.copy()
    # A view stays a view, as when `position` is a slice of `state`.
    offset = value.__array_interface__["data"][0] - base.__array_interface__["data"][0]
    return np.ndarray(value.shape, value.dtype, copier(base), offset, value.strides)


def _filled(copier: Copier, value: Any, empty: Any, parts: Iterable[Any]) -> Any:
    copier.copies[id(value)] = empty  # It may hold itself.
    empty.extend([copier(part) for part in parts])
    return empty


def _dictionary(copier: Copier, value: Any) -> Any:
    new = copier.copies[id(value)] = copy.copy(value)
    new.update(copier.entries(value))
    if not all(type(key) in _unchanging for key in new):
        pairs = [(copier(key), entry) for key, entry in new.items()]
        new.clear()
        new.update(pairs)
    return new


def _object(copier: Copier, value: Any) -> Any:
    new = copier.copies[id(value)] = object.__new__(type(value))
    is_environment = hasattr(type(value), "step") and hasattr(type(value), "reset")
    vars(new).update((copier.attributes if is_environment else copier.entries)(vars(value)))
    return new


def _function(copier: Copier, value: Any) -> Any:
    """A closure over the environment must act on the twin."""
    if not value.__closure__ and not value.__defaults__:
        return value
    cells = tuple(CellType() for _ in value.__closure__ or ())
    new = FunctionType(value.__code__, value.__globals__, value.__name__, None, cells)
    copier.copies[id(value)] = new
    new.__defaults__, new.__kwdefaults__ = copier(value.__defaults__), value.__kwdefaults__
    vars(new).update(vars(value))
    for cell, old in zip(cells, value.__closure__ or (), strict=True):
        if old != CellType():
            cell.cell_contents = copier(old.cell_contents)
    return new


def _builtin(copier: Copier, value: Any) -> Any:
    """A method such as ``history.append`` is bound to the copy of its object."""
    owner = value.__self__
    copied = copier(owner)
    return value if copied is owner else getattr(copied, value.__name__)


def _method(copier: Copier, value: Any) -> Any:
    return MethodType(value.__func__, copier(value.__self__))


def _partial(copier: Copier, value: Any) -> Any:
    arguments = map(copier, value.args)
    return functools.partial(copier(value.func), *arguments, **copier.entries(value.keywords))


def _generator(copier: Copier, value: Any) -> Any:
    """The state of a generator is never copied, since it would tell the coming draws."""
    own = copier.own["generators"]
    kind = next(kind for kind in GENERATORS if isinstance(value, kind))
    if (slot := copier.slot(kind.__name__)) not in own:
        seed = int(own["main"].integers(2**32))
        own[slot] = np.random.default_rng(seed) if kind is np.random.Generator else kind(seed)
    copier.generators.append((value, own[slot]))
    return own[slot]


def _space(copier: Copier, value: Any) -> Any:
    """Spaces do not change, but they can draw. So the twin has its own, with its generator."""
    spaces = copier.own.setdefault("spaces", {})
    if id(value) not in spaces:
        new = copy.copy(value)
        if isinstance(value, gym.spaces.Dict | gym.spaces.Tuple):
            new.spaces = copier(value.spaces)
        new._np_random = copier.own["generators"]["main"]
        # Holding the original keeps its id from being used again.
        spaces[id(value)] = spaces[id(new)] = value, new
    return spaces[id(value)][1]


def by_its_own_way(copier: Copier, value: Any) -> Any:
    """As `deepcopy` does it, but with the parts copied here, so that no generator slips by."""
    try:
        made: Any = value.__reduce_ex__(4)
        if isinstance(made, str):
            return value
        build, arguments = made[:2]
        state, listed, pairs = (*made[2:], None, None, None)[:3]
        new = copier.copies[id(value)] = build(*map(copier, arguments))
        copier.copies[id(made)] = made  # Its parts must outlive the copy, to keep their ids.
        if state is not None:
            _set_state(new, copier(state))
        for part in listed or ():
            new.append(copier(part))
        for key, part in pairs or ():
            new[copier(key)] = copier(part)
    except ShieldGymError:
        raise
    except Exception as error:
        raise ShieldGymError(f"a {type(value).__name__} cannot be copied ({error})") from error
    return new


def _set_state(new: Any, state: Any) -> None:
    if hasattr(new, "__setstate__"):
        new.__setstate__(state)
        return
    attributes, slots = state if isinstance(state, tuple) else (state, None)
    if attributes:
        vars(new).update(attributes)
    for name, part in (slots or {}).items():
        object.__setattr__(new, name, part)


_WAYS: dict[Any, Callable[[Copier, Any], Any]] = {
    np.ndarray: _array,
    list: lambda copier, value: _filled(copier, value, [], value),
    tuple: lambda copier, value: tuple([copier(part) for part in value]),
    set: lambda copier, value: set(map(copier, value)),
    collections.deque: lambda copier, value: _filled(
        copier, value, collections.deque(maxlen=value.maxlen), value
    ),
    **dict.fromkeys((dict, collections.OrderedDict, collections.defaultdict), _dictionary),
    FunctionType: _function,
    BuiltinFunctionType: _builtin,
    MethodType: _method,
    functools.partial: _partial,
}
