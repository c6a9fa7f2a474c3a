"""Reads and sets an environment's true state."""

import collections
import contextlib
import copy
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from shieldgym.adapters.engine_state import ENGINE, engine_reader
from shieldgym.adapters.foreign import original
from shieldgym.adapters.paths import assign, holder_of, is_numbers, reader, value_at
from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError, quoted

StateSource = str | Sequence[str] | Callable[[Any], Any] | None
"""Paths into the unwrapped environment, or a function of it. None tries ``state`` and ``s``."""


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
        if names[0] == ENGINE:
            if (engine := engine_reader(core)) is None:
                raise ShieldGymError(
                    f"The state is that of MuJoCo or Box2D, but {type(core).__name__} holds "
                    "neither. Synthesise a shield for this environment."
                )
            both = functools.partial(_with_engine, engine, names[1:])
            read = functools.partial(_joined, both) if names[1:] else engine
        elif len(names) == 1:
            read = reader(names[0])
        elif any("[" in name for name in names):
            read = functools.partial(_joined, functools.partial(_values_at, names))
        else:
            read = functools.partial(_joined, operator.attrgetter(*names))
    try:
        read(core)
    except Exception as error:
        if source is None and not state_names(core, source):
            raise ShieldGymError(
                f"Cannot read the true state: no attribute of {type(core).__name__} was found to "
                "hold it as a fixed number of values. Keep it in `state`, or pass state='name' or "
                "state=lambda env: ... (observations may be rounded or scaled)."
            ) from error
        raise ShieldGymError(
            f"Cannot read the true state ({type(error).__name__}: {error}). Keep it in `state`, or "
            "pass state='name' or state=lambda env: ... (observations may be rounded or scaled)."
        ) from error
    return read


def _values_at(paths: Sequence[str], core: Any) -> list[Any]:
    return [value_at(path, core) for path in paths]


def _with_engine(engine: Callable[[Any], Floats], paths: Sequence[str], core: Any) -> list[Any]:
    return [engine(core), *_values_at(paths, core)]


def _joined(read: Callable[[Any], Any], core: Any) -> Floats:
    numbers: list[float] = []
    for part in read(core):
        numbers += (part,) if isinstance(part, float | int) else as_state(part).tolist()
    return np.array(numbers, np.float64)


def as_state(value: Any) -> Floats:
    """A fresh 1-D float64 array."""
    try:
        return np.array(value, dtype=np.float64).ravel()
    except (TypeError, ValueError):
        raise ShieldGymError(
            f"The state {quoted(value)} is not a vector of numbers. "
            "Pass state=lambda env: ... to pick the numbers out of it."
        ) from None


class CannotSetState(ShieldGymError):
    """The environment refused a state before any step, so its dynamics are not to blame."""


class StateSetter:
    """A hook for an environment that has none: it sets the state, steps, and reads the state.

    ``core`` is a private copy that has been reset, and its attributes ``names`` hold the state.
    The step goes through ``outer``, if that is given: the same environment with its wrappers.
    """

    _inner: Sequence[tuple[Any, dict[str, Any]]] = ()
    """The environments within the core that hold some of the state, with their fresh flags."""

    def __init__(self, core: Any, names: Sequence[str], outer: Any = None) -> None:
        self.outer = core if outer is None else outer
        self.core, self._read = core, state_reader(core, names)
        self.names = list(names)
        self.info: Any = None
        """That of the last step."""
        self._slots, first = [], 0
        for name in names:
            example = value_at(name, core)
            example = copy.copy(example) if is_numbers(example) else example
            part = slice(first, first := first + np.size(example))
            self._slots.append((name, part, example))
        self._flat = len(names) > 1 or np.ndim(self._slots[0][-1]) == 1
        self._fresh = _flags_in(self._own())
        holders = (holder_of(name, core) for name in names)
        inner = (own for own in holders if isinstance(own, gym.Env) and own is not core)
        self._inner = [(env, _flags_in(vars(env))) for env in inner]

    def __call__(self, state: Floats, action: Any) -> tuple[Any, float, bool]:
        core = self.core
        self.set(state)
        _, reward, terminated, _, self.info = self.outer.step(action)
        successor = self._read(core)
        return (successor if self._flat else np.ravel(successor)), reward, terminated

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"info": None}

    def _own(self) -> dict[str, Any]:
        return getattr(original(self.core), "__dict__", {})

    def values(self, state: Floats) -> list[Any]:
        """What `set` puts in each attribute."""
        return [_like(example, state[part]) for _, part, example in self._slots]

    def set(self, state: Floats) -> None:
        core = self.core
        # Step counters and "already ended" flags go back to what reset left.
        self._own().update(self._fresh)
        for env, flags in self._inner:
            vars(env).update(flags)
        for name, part, example in self._slots:
            try:
                assign(name, core, _like(example, state[part]))
            except Exception as error:
                raise CannotSetState(
                    f"Cannot set `{name}` to {state[part].tolist()} "
                    f"({type(error).__name__}: {error}). Name attributes that can be set in "
                    "state=, or pass simulate= with a function that sets the state and steps."
                ) from error


def set_state(core: Any, names: Sequence[str], state: Floats) -> None:
    """Put a state in the attributes that hold it, in the forms that they have now."""
    first = 0
    for name in names:
        example = value_at(name, core)
        assign(
            name, core, _like(example, state[first : (first := first + np.size(example))].copy())
        )


def _flags_in(attributes: dict[str, Any]) -> dict[str, Any]:
    flags = {name: x for name, x in attributes.items() if isinstance(x, int | float | None)}
    flags.pop("_np_random_seed", None)
    return flags


def _like(example: Any, values: Floats) -> Any:
    """The values in the form that the environment gives its state.

    A whole number stays an int, which may be an index or a key. A start such as ``(0, 0)`` says
    nothing of later states, though, so a fraction is never cut.
    """
    if isinstance(example, np.ndarray):
        whole = example.dtype.kind in "iub" and not (values % 1).any()
        return (values.astype(example.dtype) if whole else values).reshape(example.shape)
    if isinstance(example, tuple | list | collections.deque):
        parts = np.split(values, np.cumsum([np.size(entry) for entry in example])[:-1])
        entries = list(map(_like, example, parts))
        if isinstance(example, collections.deque):
            return collections.deque(entries, example.maxlen)
        return getattr(example, "_make", type(example))(entries)
    if np.ndim(example):  # A library's own vector, such as Box2D's or pygame's.
        return type(example)(*values.tolist())
    value = values.item()
    return int(value) if isinstance(example, int | np.integer) and value.is_integer() else value
