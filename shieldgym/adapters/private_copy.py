"""Private copies of environments, which can be reset and stepped without touching the user's."""

import copy
import functools
import logging
import re
import threading
from collections.abc import Iterable, Iterator
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from shieldgym.adapters.foreign import original
from shieldgym.adapters.inspection.effects import DRAWING_METHOD
from shieldgym.adapters.inspection.references import Reach
from shieldgym.adapters.inspection.values import CONTAINERS
from shieldgym.adapters.layers import Env, active_wrappers, is_passive, layers, render_mode_matters
from shieldgym.errors import ShieldGymError
from shieldgym.tracing.aliases import base_of
from shieldgym.tracing.slots import attributes, is_own_class, owner_of

_PLAIN = (int, float, str, bytes, type(None), np.generic, np.ndarray)
_SHORTCUTS = ("shieldgym.wrappers.usual_step", "shieldgym.shields.")
_OPAQUE = (*_PLAIN, type, ModuleType, logging.Logger, gym.envs.registration.EnvSpec)
_DISPLAYS = re.compile(
    r"pygame(\.(?!math|rect|mask|color|sprite)|$)|pyglet|glfw|tkinter|matplotlib|meshcat"
    r"|mujoco\.(viewer|render)|gymnasium\.envs\.mujoco\.mujoco_rendering"
)
"""The modules whose objects stand for a window, or for what is drawn in one."""
MATRICES = {"_transition_matrix", "_successor_states", "_transition_probs"}
"""Attributes that hold a model's chances, which can take gigabytes. A copy shares them."""
LOCKS = {type(threading.Lock()): threading.Lock, type(threading.RLock()): threading.RLock}


def walk(roots: Iterable[Any]) -> Iterator[Any]:
    """Every object that the roots hold, at any depth, once each and in a repeatable order."""
    seen: dict[int, Any] = {}
    pending = list(roots)[::-1]
    while pending:
        value = pending.pop()
        if not (isinstance(value, _OPAQUE) or id(value) in seen or _is_shortcut(value)):
            seen[id(value)] = value
            yield value
            pending += _parts(value)[::-1]


def _is_shortcut(value: Any) -> bool:
    """Whether it is a function that a `ShieldWrapper` keeps for speed, and that its copies drop."""
    return type(value) is FunctionType and str(value.__module__).startswith(_SHORTCUTS)


def _parts(value: Any) -> list[Any]:
    if is_display(value):
        return []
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
    if str(getattr(type(value), "__module__", "")).startswith("shieldgym.adapters.constants"):
        return []  # A guard's references into the original, which no copy takes along.
    # A toy-text table is large, and holds only numbers.
    own = attributes(value) if is_own_class(type(value)) else getattr(value, "__dict__", {})
    if not hasattr(own, "items"):  # A proxy may answer for `__dict__` with anything.
        return []
    tables = {"P", *MATRICES} if isinstance(value, gym.Env) else ()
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


def is_display(value: Any) -> bool:
    """Whether it is a window, a surface, or the log of SB3's Monitor. A copy goes without."""
    return is_display_type(type(value))


def is_display_type(kind: type) -> bool:
    logs = kind.__name__ == "ResultsWriter" and kind.__module__.startswith("stable_baselines3")
    return logs or bool(_DISPLAYS.match(str(getattr(kind, "__module__", ""))))


def private_copy(env: Env) -> Env:
    """A copy with the same attributes, that opens no window and writes no log.

    It keeps its ``render_mode`` only if its physics depend on that.
    """
    try:
        twin = _deep_copy(env)
    except Exception as error:
        twin = _remake(env, error)
    core = original(twin.unwrapped)
    if twin.unwrapped.render_mode is None or not render_mode_matters(env):
        twin.unwrapped.render_mode = None
    elif core.render_mode == "human":
        for name in dir(type(core)):
            if DRAWING_METHOD.search(name) and isinstance(getattr(type(core), name), FunctionType):
                setattr(core, name, _draw_nothing)
    return twin


def _draw_nothing(*args: Any, **options: Any) -> None:
    """Stands for a method that would open a window."""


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
    So would a container's bound method. It parts a view from its base. And it rebuilds an
    `EzPickle` from its constructor's arguments, which loses later changes.
    """
    memo: dict[int, Any] = {}
    closures, rebuilt, values = [], [], list(walk([env]))
    for value in values:
        if is_display(value):
            memo[id(value)] = None
        elif type(value) in LOCKS:
            memo[id(value)] = LOCKS[type(value)]()
        elif isinstance(value, FunctionType) and (value.__closure__ or value.__defaults__):
            cells = tuple(CellType() for _ in value.__closure__ or ())
            memo[id(value)] = FunctionType(value.__code__, value.__globals__, None, None, cells)
            closures.append(value)
        elif isinstance(value, gym.utils.EzPickle):
            memo[id(value)] = object.__new__(type(value))
            rebuilt.append(value)
        for name, part in vars(value).items() if isinstance(value, gym.Env) else ():
            if _is_viewer(value, name, part):
                memo[id(part)] = None
            elif name in MATRICES and hasattr(value, "get_transition_matrix"):
                memo[id(part)] = part
    _copy_views([part for value in values for part in _parts(value)], memo)
    for value in values:
        if isinstance(owner := owner_of(value), (*CONTAINERS, np.ndarray)):
            memo[id(value)] = getattr(copy.deepcopy(owner, memo), value.__name__)
    twin = copy.deepcopy(env, memo)
    for value in rebuilt:
        vars(memo[id(value)]).update(copy.deepcopy(vars(value), memo))
    for function in closures:
        own = memo[id(function)]
        own.__defaults__ = copy.deepcopy(function.__defaults__, memo)
        own.__kwdefaults__ = function.__kwdefaults__ and dict(function.__kwdefaults__)
        vars(own).update(vars(function))
        for place, held in _captured(function).items():
            shared = isinstance(held, ModuleType)
            own.__closure__[place].cell_contents = held if shared else copy.deepcopy(held, memo)
    return twin


def _is_viewer(env: Env, name: str, value: Any) -> bool:
    """Whether an attribute holds an object that owns a display, and that steps do not use."""
    if isinstance(value, (*_OPAQUE, gym.Env)) or not any(map(is_display, _parts(value))):
        return False
    return name not in Reach([((), env)], ("step", "reset", "simulate_from")).names


def _copy_views(values: list[Any], memo: dict[int, Any]) -> None:
    """Copy the arrays that share memory as views of one copy of it."""
    groups: dict[int, dict[int, np.ndarray]] = {}
    for value in values:
        if type(value) is np.ndarray and not value.dtype.hasobject:
            groups.setdefault(id(base_of(value)), {})[id(value)] = value
    for views in (list(group.values()) for group in groups.values() if len(group) > 1):
        base = base_of(views[0])
        if id(base) not in memo and (base.flags.c_contiguous or base.flags.f_contiguous):
            memo[id(base)] = own = base.copy(order="A")
            for view in (view for view in views if view is not base):
                offset = view.ctypes.data - base.ctypes.data
                layout = view.shape, view.dtype, own.ravel(order="A"), offset, view.strides
                memo[id(view)] = np.ndarray(*layout)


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
