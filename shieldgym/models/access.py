"""Getting at an environment from outside: its true state, its layers and a private copy."""

import copy
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.models.making import Env

T = TypeVar("T")
StateSource = str | Callable[[Any], Any] | None
"""An attribute of the unwrapped environment, or a function of it. None tries ``state``, ``s``."""

_DISPLAY_ATTRIBUTES = ("screen", "clock", "surf", "window", "window_surface", "viewer")


def require_env(env: object) -> Env:
    """Return ``env`` if it is a single Gymnasium environment."""
    if not isinstance(env, gym.Env):
        raise ShieldGymError(
            f"Expected one Gymnasium environment, as gym.make returns, not {quoted(env)}."
        )
    return env


def layers(env: Env) -> Iterator[Env]:
    """The environment's wrappers from the outside in, and last the environment itself."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env
    yield env


def constants_of(core: object) -> dict[str, Any]:
    """A compiled model's constants, which expressions may name. Other environments have none."""
    constants: dict[str, Any] = getattr(getattr(core, "constants", None), "_asdict", dict)()
    return constants


def named(core: object, attribute: str, kind: type[T]) -> dict[str, T]:
    """A model's presets or transforms. Another environment may mean something else by the name."""
    entries = getattr(core, attribute, None)
    pairs = entries.items() if isinstance(entries, Mapping) else ()
    return {name: entry for name, entry in pairs if isinstance(entry, kind)}


def state_attribute(core: object) -> str | None:
    """Which of ``state`` and ``s`` holds the state of an unwrapped environment after a reset."""
    return next((name for name in ("state", "s") if getattr(core, name, None) is not None), None)


def state_reader(core: object, source: StateSource) -> Callable[[Any], Any]:
    """A function from the unwrapped environment, after a reset, to its true state."""
    if callable(source):
        return source
    name = source or state_attribute(core)
    if name is None or not hasattr(core, name.partition(".")[0]):
        raise ShieldGymError(
            f"{type(core).__name__} has no attribute {name or 'state'!r} to read its true state "
            "from. Add one, or pass state=lambda env: ... (observations may be rounded or scaled)."
        )
    return operator.attrgetter(name)


def as_state(value: Any) -> Floats:
    """A fresh 1-D float64 array."""
    try:
        return np.array(value, dtype=np.float64).ravel()
    except (TypeError, ValueError):
        raise ShieldGymError(
            f"The state {quoted(value)} is not a vector of numbers. "
            "Pass state=lambda env: ... to pick the numbers out of it."
        ) from None


def private_copy(env: Env) -> Env:
    """A copy that can be reset and stepped without touching ``env``, and that opens no window."""
    core = env.unwrapped
    handles = [
        value
        for name, value in vars(core).items()
        if name in _DISPLAY_ATTRIBUTES or "pygame" in type(value).__module__
        if not isinstance(value, int | float | np.ndarray | np.generic | list | tuple)
    ]
    try:
        twin = copy.deepcopy(env, {id(handle): None for handle in handles})
    except Exception as error:
        if env.spec is None:
            raise ShieldGymError(
                f"Cannot copy {type(core).__name__} ({error}). Register it, and make it with "
                "gym.make, so that a second one can be made."
            ) from error
        twin = gym.make(env.spec)
    twin.unwrapped.render_mode = None
    return twin
