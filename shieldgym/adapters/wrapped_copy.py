"""A private copy of an environment with those of its wrappers that can change a run."""

from typing import Any

import gymnasium as gym

from shieldgym.adapters.layers import Env, layers
from shieldgym.adapters.private_copy import private_copy
from shieldgym.models.compiled import CompiledModel

_ONLOOKERS = {"OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "Monitor"}
_ONLOOKERS |= {"TimeLimit", "Autoreset", "RecordVideo", "HumanRendering", "RenderCollection"}
_ONLOOKERS |= {"ShieldWrapper"}
"""They watch, end or restart episodes, or only narrow the agent's choice."""
_RESHAPERS = {"FrameStackObservation", "TimeAwareObservation", "DelayObservation"}
_RESHAPERS |= {"NormalizeReward"}
_LIBRARIES = ("gymnasium", "stable_baselines3", "shieldgym")


def active_wrappers(env: Env) -> list[gym.Wrapper[Any, Any, Any, Any]]:
    """The wrappers that may change the true state or an action, from the outside in.

    One that only changes what the agent is told counts if an active one is told it too.
    """
    active: list[gym.Wrapper[Any, Any, Any, Any]] = []
    for layer in layers(env):
        if not isinstance(layer, gym.Wrapper) or _is_one_of(layer, _ONLOOKERS):
            continue
        if active or not (_is_one_of(layer, _RESHAPERS) or _only_reports(layer)):
            active.append(layer)
    return active


def wrapped_copy(env: Env) -> Env:
    """A copy whose episodes have no time limit, and that records nothing."""
    active = active_wrappers(env)
    twin = private_copy(active[0] if active else env.unwrapped)
    *wrappers, core = layers(twin)
    kept: list[Any] = [layer for layer in wrappers if not _is_one_of(layer, _ONLOOKERS)]
    for outer, inner in zip(kept, [*kept[1:], core], strict=False):
        outer.env = inner
    if any(isinstance(layer, gym.wrappers.AddRenderObservation) for layer in kept):
        core.render_mode = env.unwrapped.render_mode
    return kept[0] if kept else core


def is_own_model(env: Env) -> bool:
    """Whether it is a compiled model whose steps and starts nothing changes."""
    core = env.unwrapped
    own = all(
        getattr(getattr(core, name), "__func__", None) is getattr(CompiledModel, name)
        for name in ("step", "reset")
    )
    return own and not active_wrappers(env)


def _is_one_of(layer: Env, names: set[str]) -> bool:
    kind = type(layer)
    return kind.__name__ in names and kind.__module__.partition(".")[0] in _LIBRARIES


def _only_reports(layer: Env) -> bool:
    kind = type(layer)
    bases = gym.ObservationWrapper, gym.RewardWrapper, gym.Wrapper
    return any(kind.step is base.step and kind.reset is base.reset for base in bases)
