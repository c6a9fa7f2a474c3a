"""Moves one variable of a twin's state, wherever the twin keeps it."""

from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from shieldgym.adapters.snapshots.twin import Twin
from shieldgym.arrays import Floats

_DEPTH, _MOST_ENTRIES = 3, 256
_OF_MUJOCO = ("qpos", "qvel", "act")


def shift(twin: Twin, read: Callable[[Any], Floats], index: int, amount: float) -> bool:
    """Add to entry ``index`` of the state that ``read`` gives. False if that is not possible."""
    before = read(twin.core)
    wanted = before + amount * (np.arange(len(before)) == index)
    for holder, key in _places(vars(twin.core), _DEPTH):
        old = holder[key]
        if old != before[index]:
            continue
        holder[key] = type(old)(old + amount)
        after = read(twin.core)
        if after[index] != before[index] and np.allclose(after, wanted, 1e-6, 1e-9):
            data: Any = getattr(twin.core, "data", None)
            if type(data).__name__ == "MjData":
                import mujoco

                mujoco.mj_kinematics(data.model, data)
            return True
        holder[key] = old
    return False


def _places(holder: Any, depth: int) -> Iterator[tuple[Any, Any]]:
    """Each container and key under which a real number is kept."""
    for key, value in list(holder.items() if isinstance(holder, dict) else enumerate(holder)):
        if isinstance(value, float | np.floating):
            yield holder, key
        elif isinstance(value, np.ndarray):
            if value.dtype.kind == "f" and value.size <= _MOST_ENTRIES and value.flags.writeable:
                yield from ((value, place) for place in np.ndindex(value.shape))
        elif type(value).__name__ == "MjData":
            yield from _places([getattr(value, name) for name in _OF_MUJOCO], 0)
        elif depth and not (callable(value) or isinstance(value, gym.Space | gym.Env)):
            if isinstance(value, tuple) and type(value) is tuple:
                value = holder[key] = list(value)
            inner = value if isinstance(value, list | dict) else getattr(value, "__dict__", {})
            if key not in ("spec", "metadata") and len(inner) <= _MOST_ENTRIES:
                yield from _places(inner, depth - 1)
