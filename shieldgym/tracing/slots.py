"""The places in which the user's code keeps values, and which code is the user's."""

import abc
import gc
import sys
from enum import Enum
from types import (
    BuiltinMethodType,
    FunctionType,
    MemberDescriptorType,
    MethodWrapperType,
    ModuleType,
)
from typing import Any, NamedTuple

import numpy as np

HIDDEN_STATE = "depends on hidden state"
"""Every reason that names hidden state has these words."""
REDRAWN = "reset draws anew"
"""A reason has these words too, if that state differs between the starts of episodes."""
ABSENT: Any = type("Absent", (), {})()
"""The value of an attribute that is not there."""
CONSTANTS = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic, np.dtype)
CONSTANTS += (Enum, type(...), type(ABSENT))  # type: ignore[assignment]
_LIBRARIES = {"numpy", "scipy", "torch", "jax", "numba", "pygame", "matplotlib", "pandas", "mujoco"}
_LIBRARIES |= {"Box2D", "shieldgym", *sys.stdlib_module_names}
_GYMNASIUM = ("gymnasium.core", "gymnasium.logger", "gymnasium.error", "gymnasium.utils")
_ADAPTERS = (
    "shieldgym.adapters.commanded",
    "shieldgym.adapters.around_mujoco",
    "shieldgym.adapters.foreign",
)
_HEAP_TYPE = 1 << 9


class Slot(NamedTuple):
    """An attribute, a global or a closure's variable, in the object with the id ``holder``."""

    holder: int
    name: str


def is_library(module: str) -> bool:
    if module in _ADAPTERS:  # It stands between the user's step and the trace.
        return False
    return module.partition(".")[0] in _LIBRARIES or module.startswith(_GYMNASIUM)


def is_library_class(kind: type) -> bool:
    if not hasattr(kind, "__module__"):  # SWIG's own types have none.
        return True
    # A class that `exec` made with no module around it claims to be one of the builtins.
    stray = kind.__module__ == "builtins" and kind.__flags__ & _HEAP_TYPE
    return is_library(kind.__module__) and not stray


def is_own_function(value: Any) -> bool:
    """Whether it is a Python function from outside the well-known libraries."""
    return type(value) is FunctionType and not is_library(value.__globals__.get("__name__", ""))


def is_own_class(kind: type) -> bool:
    """Whether it is written in plain Python, outside the well-known libraries."""
    plain = type(kind) in (type, abc.ABCMeta) and bool(kind.__flags__ & _HEAP_TYPE)
    return plain and not is_library_class(kind) and not issubclass(kind, BaseException)


def attributes(value: Any) -> dict[str, Any]:
    """What an object holds, in its dictionary and in its slots."""
    members = [m for kind in type(value).__mro__ for m in vars(kind).values()]
    names = [m.__name__ for m in members if isinstance(m, MemberDescriptorType)]
    held = {
        name: getattr(value, name) for name in names if name != "__dict__" and hasattr(value, name)
    }
    return held | getattr(value, "__dict__", {})


def owner_of(method: Any) -> Any:
    """The container or the iterator that a built-in method is bound to, or None."""
    bound = type(method) in (BuiltinMethodType, MethodWrapperType)
    return None if not bound or isinstance(method.__self__, ModuleType | type) else method.__self__


def cached_results(function: Any) -> dict[str, Any]:
    """What an `lru_cache` holds for constant arguments, by their text. It is not called."""
    held = gc.get_referents(function)
    results = {}
    for cache in (x for x in held if type(x) is dict and x is not vars(function)):
        for key, result in cache.items():
            if type(result).__name__ == "_lru_list_elem":  # A bounded cache lists key, result, ...
                result = held[[x is key for x in held].index(True) + 1]
            arguments = tuple(key) if isinstance(key, tuple | list) else (key,)
            if all(isinstance(argument, CONSTANTS) for argument in arguments):
                results[repr(arguments)] = result
    return results
