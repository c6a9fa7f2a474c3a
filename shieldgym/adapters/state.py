"""Finds and reads an environment's true state."""

import contextlib
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError, quoted

StateSource = str | Sequence[str] | Callable[[Any], Any] | None
"""Attributes of the unwrapped environment, or a function of it. None tries ``state`` and ``s``."""


def state_attribute(core: object) -> str | None:
    """Which of ``state`` and ``s`` holds the state of an unwrapped environment after a reset."""
    names = ("state", "s", "_state") if hasattr(core, "get_transition_matrix") else ("state", "s")
    for name in names:
        with contextlib.suppress(Exception):  # A property may refuse to be read before a reset.
            if getattr(core, name) is not None:
                return name
    return None


def state_names(core: object, source: StateSource) -> list[str]:
    """The attributes that hold the state. There are none if it is a function or not on show."""
    if source is None or callable(source):
        found = None if callable(source) else state_attribute(core)
        return [found] if found else []
    names = [source] if isinstance(source, str) else source
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ShieldGymError(
            f"`state` must be an attribute's name, several, or a function, not {quoted(source)}."
        )
    return list(names)


def state_reader(core: object, source: StateSource) -> Callable[[Any], Any]:
    """A function from the unwrapped environment, after a reset, to its true state."""
    read: Callable[[Any], Any]
    if callable(source):
        read = source
    else:
        names = state_names(core, source) or ["state"]
        read = operator.attrgetter(*names)
        read = read if len(names) == 1 else functools.partial(_joined, read)
    try:
        read(core)
    except Exception as error:
        raise ShieldGymError(
            f"Cannot read the true state ({type(error).__name__}: {error}). Keep it in `state`, or "
            "pass state='name' or state=lambda env: ... (observations may be rounded or scaled)."
        ) from error
    return read


def _joined(read: Callable[[Any], Any], core: Any) -> Floats:
    return np.concatenate([as_state(part) for part in read(core)])


def as_state(value: Any) -> Floats:
    """A fresh 1-D float64 array."""
    try:
        return np.array(value, dtype=np.float64).ravel()
    except (TypeError, ValueError):
        raise ShieldGymError(
            f"The state {quoted(value)} is not a vector of numbers. "
            "Pass state=lambda env: ... to pick the numbers out of it."
        ) from None
