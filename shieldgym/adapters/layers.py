"""The layers of an environment: its wrappers, which of them matter, and what its core declares."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import gymnasium as gym

from shieldgym.adapters.foreign import (
    ForeignEnv,
    adapted,
    is_foreign,
    looks_like_an_environment,
    original,
)
from shieldgym.adapters.inspection.effects import own_code, physics_read_render_mode
from shieldgym.adapters.inspection.references import Path
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.models.compiled import CompiledModel

T = TypeVar("T")
Env = gym.Env[Any, Any]

STEP_METHODS = ("step", "action", "observation", "reward")
"""The methods of an environment and its wrappers that a step may run."""
_PASSIVE = {"OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "Monitor"}
_PASSIVE |= {"TimeLimit", "Autoreset", "RecordVideo", "HumanRendering", "RenderCollection"}
_PASSIVE |= {"ShieldWrapper"}
"""Wrappers that only watch, end or restart episodes, or narrow the agent's choice."""
_REPORTERS = {"FrameStackObservation", "TimeAwareObservation", "DelayObservation"}
_REPORTERS |= {"NormalizeReward"}
_LIBRARIES = ("gymnasium", "stable_baselines3", "shieldgym")


def require_env(env: object, foreign: bool = False) -> Env:
    """One environment with Gymnasium's interface. One that has another is adapted.

    ``foreign`` says that it has another, where only a step would show that.
    """
    if isinstance(env, gym.Env):
        core = env.unwrapped
        if isinstance(core, ForeignEnv) or not (foreign or is_foreign(core)):
            return env
    elif not looks_like_an_environment(env):
        raise ShieldGymError(
            f"Expected one Gymnasium environment, as gym.make returns, not {quoted(env)}. Any "
            "object with `reset`, `step` and `action_space` will do too."
        )
    return adapted(env)


def layers(env: Env) -> Iterator[Env]:
    """The environment's wrappers from the outside in, and last the environment itself."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env
    yield env


def roots_of(env: Env) -> list[tuple[Path, Any]]:
    """Where paths begin: the unwrapped environment, and each wrapper that is not passive."""
    *wrappers, core = layers(env)
    roots: dict[Path, Any] = {(): original(core)}
    if isinstance(core, ForeignEnv) and core.outer is not core.inner:
        wrappers.append(core.outer)
    for wrapper in reversed([layer for layer in wrappers if not is_passive(layer)]):
        name = type(wrapper).__name__
        while (f"<wrapper {name}>",) in roots:
            name += "'"
        roots[(f"<wrapper {name}>",)] = wrapper
    return list(roots.items())


def render_mode_matters(env: Env) -> bool:
    """Whether the physics of the environment, or of a wrapper, depend on its ``render_mode``."""
    return any(physics_read_render_mode(layer) for _, layer in roots_of(env))


def active_wrappers(env: Env) -> list[gym.Wrapper[Any, Any, Any, Any]]:
    """The wrappers that may change the true state or an action, from the outside in.

    That is any wrapper which runs the user's code in a step or a reset. A library's wrapper that
    only changes what the agent is told counts if an active one is told it too.
    """
    active: list[gym.Wrapper[Any, Any, Any, Any]] = []
    for layer in layers(env):
        if not isinstance(layer, gym.Wrapper) or is_passive(layer):
            continue
        if active or not (_is_one_of(layer, _REPORTERS) or _is_library_reporter(layer)):
            active.append(layer)
    return active


def is_own_model(env: Env) -> bool:
    """Whether it is a compiled model whose steps and starts nothing changes."""
    core = env.unwrapped
    own = all(
        getattr(getattr(core, name), "__func__", None) is getattr(CompiledModel, name)
        for name in ("step", "reset")
    )
    return own and not active_wrappers(env)


def is_passive(layer: Env) -> bool:
    """Whether it is a well-known wrapper that passes every action on and leaves the state alone."""
    return _is_one_of(layer, _PASSIVE)


def _is_one_of(layer: Env, names: set[str]) -> bool:
    kind = type(layer)
    return kind.__name__ in names and kind.__module__.partition(".")[0] in _LIBRARIES


def _is_library_reporter(layer: Env) -> bool:
    if not only_reports(layer):
        return False
    modules = (function.__module__ or "" for function in own_code(layer).functions)
    return all(module.partition(".")[0] in _LIBRARIES for module in modules)


def only_reports(layer: Env) -> bool:
    """Whether it has no `step` or `reset` of its own, as with an observation or reward wrapper."""
    kind = type(layer)
    bases = gym.ObservationWrapper, gym.RewardWrapper, gym.Wrapper
    return any(
        kind.step is base.step and kind.reset is base.reset for base in bases
    ) and "step" not in vars(layer)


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
