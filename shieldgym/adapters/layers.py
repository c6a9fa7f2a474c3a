"""An environment from outside: its wrappers, its reset, and what it declares."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import gymnasium as gym

from shieldgym.errors import ShieldGymError, quoted

T = TypeVar("T")
Env = gym.Env[Any, Any]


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


def reset(env: Env, seed: int) -> tuple[Any, dict[str, Any]]:
    """Start a seeded episode in a user's environment."""
    try:
        observation, info = env.reset(seed=seed)
    except ShieldGymError:
        raise
    except Exception as error:
        raise ShieldGymError(
            f"{type(env.unwrapped).__name__}.reset(seed={seed}) failed ({type(error).__name__}: "
            f"{error}). It must take `seed` and `options`, and return (observation, info)."
        ) from error
    return observation, info


def constants_of(core: object) -> dict[str, Any]:
    """A compiled model's constants, which expressions may name. Other environments have none."""
    constants: dict[str, Any] = getattr(getattr(core, "constants", None), "_asdict", dict)()
    return constants


def named(core: object, attribute: str, kind: type[T]) -> dict[str, T]:
    """A model's presets or transforms. Another environment may mean something else by the name."""
    entries = getattr(core, attribute, None)
    pairs = entries.items() if isinstance(entries, Mapping) else ()
    return {name: entry for name, entry in pairs if isinstance(entry, kind)}
