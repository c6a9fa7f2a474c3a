"""Private copies of environments, which can be reset and stepped without touching the user's."""

import copy
import functools
import logging
import threading
from collections.abc import Iterable, Iterator
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from shieldgym.adapters.layers import Env, active_wrappers, is_passive, layers
from shieldgym.errors import ShieldGymError

_PLAIN = (int, float, str, bytes, type(None), np.generic, np.ndarray)
_OPAQUE = (*_PLAIN, type, ModuleType, logging.Logger, gym.envs.registration.EnvSpec)
_OUTPUTS = {"screen", "clock", "surf", "window", "window_surface", "viewer", "results_writer"}
"""Attributes that hold a window, or the log of SB3's Monitor. A copy goes without."""
_MATRICES = {"_transition_matrix", "_successor_states", "_transition_probs"}
"""Attributes that hold a model's chances, which can take gigabytes. A copy shares them."""
_LOCKS = {type(threading.Lock()): threading.Lock, type(threading.RLock()): threading.RLock}


def walk(roots: Iterable[Any]) -> Iterator[Any]:
    """Every object that the roots hold, at any depth, once each and in a repeatable order."""
    seen: dict[int, Any] = {}
    pending = list(roots)[::-1]
    while pending:
        value = pending.pop()
        if not isinstance(value, _OPAQUE) and id(value) not in seen:
            seen[id(value)] = value
            yield value
            pending += _parts(value)[::-1]


def _parts(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, MethodType):
        return [value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, FunctionType):
        return [*_captured(value).values(), value.__defaults__]
    # A toy-text table is large, and holds only numbers.
    own = getattr(value, "__dict__", {})
    tables = {"P", *_MATRICES} if isinstance(value, gym.Env) else ()
    return [part for name, part in own.items() if name not in tables]


def _captured(function: FunctionType) -> dict[int, Any]:
    """The values in a closure's filled cells, by their place."""
    values = {}
    for place, cell in enumerate(function.__closure__ or ()):
        try:
            values[place] = cell.cell_contents
        except ValueError:
            continue
    return values


def private_copy(env: Env) -> Env:
    """A copy with the same attributes, that opens no window and writes no log."""
    try:
        twin = _deep_copy(env)
    except Exception as error:
        twin = _remake(env, error)
    twin.unwrapped.render_mode = None
    return twin


def wrapped_copy(env: Env) -> Env:
    """A copy with only the wrappers that can change a run. It has no time limit."""
    active = active_wrappers(env)
    twin = private_copy(active[0] if active else env.unwrapped)
    *wrappers, core = layers(twin)
    kept: list[Any] = [layer for layer in wrappers if not is_passive(layer)]
    for outer, inner in zip(kept, [*kept[1:], core], strict=False):
        outer.env = inner
    if any(isinstance(layer, gym.wrappers.AddRenderObservation) for layer in kept):
        core.render_mode = env.unwrapped.render_mode
    return kept[0] if kept else core


def _deep_copy(env: Env) -> Env:
    """`copy.deepcopy`, mended where it would quietly give a wrong copy.

    It shares functions, so a closure over the environment would go on acting on the original.
    And it rebuilds an `EzPickle` from its constructor's arguments, which loses later changes.
    """
    memo: dict[int, Any] = {}
    closures, rebuilt = [], []
    for value in walk([env]):
        if type(value) in _LOCKS:
            memo[id(value)] = _LOCKS[type(value)]()
        elif isinstance(value, FunctionType) and (value.__closure__ or value.__defaults__):
            cells = tuple(CellType() for _ in value.__closure__ or ())
            memo[id(value)] = FunctionType(value.__code__, value.__globals__, None, None, cells)
            closures.append(value)
        elif isinstance(value, gym.utils.EzPickle):
            memo[id(value)] = object.__new__(type(value))
            rebuilt.append(value)
        for name, part in vars(value).items() if isinstance(value, gym.Env) else ():
            is_output = name in _OUTPUTS or "pygame" in type(part).__module__
            if is_output and not isinstance(part, (*_PLAIN, list, tuple)):
                memo[id(part)] = None
            elif name in _MATRICES and hasattr(value, "get_transition_matrix"):
                memo[id(part)] = part
    twin = copy.deepcopy(env, memo)
    for value in rebuilt:
        vars(memo[id(value)]).update(copy.deepcopy(vars(value), memo))
    for function in closures:
        own = memo[id(function)]
        own.__defaults__ = copy.deepcopy(function.__defaults__, memo)
        own.__kwdefaults__ = function.__kwdefaults__
        vars(own).update(vars(function))
        for place, held in _captured(function).items():
            shared = isinstance(held, ModuleType)
            own.__closure__[place].cell_contents = held if shared else copy.deepcopy(held, memo)
    return twin


def _remake(env: Env, cause: Exception) -> Env:
    """Make the environment again, and give it the original's plain attributes."""
    try:
        if env.spec is None:
            raise ValueError("it was not made by gym.make")
        twin = gym.make(env.spec)
    except Exception as error:
        raise ShieldGymError(
            f"Cannot copy {type(env.unwrapped).__name__} ({cause}), nor make a second one "
            f"({error}). Register it and use gym.make, and leave out wrappers that hold files."
        ) from cause
    plain = {
        k: v for k, v in vars(env.unwrapped).items() if isinstance(v, _PLAIN) and v is not None
    }
    vars(twin.unwrapped).update(copy.deepcopy(plain))
    return twin if isinstance(env, gym.Wrapper) else twin.unwrapped
