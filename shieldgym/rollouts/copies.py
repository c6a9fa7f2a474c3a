"""Copies of a user's environment that behave as it does, but show, write and raise nothing."""

from collections.abc import Sequence
from types import ModuleType

import gymnasium as gym
import numpy as np

from shieldgym.adapters import generators
from shieldgym.adapters.layers import Env, layers
from shieldgym.adapters.private_copy import private_copy
from shieldgym.wrappers.single import ShieldWrapper, relax

_SPECTATORS = (gym.wrappers.RecordVideo, gym.wrappers.HumanRendering)


def copies(env: Env, count: int, key: Sequence[int]) -> tuple[list[Env], list[int]]:
    """``count`` copies, and a seed for each."""
    seeds = np.random.default_rng(key).integers(2**62, size=count).tolist()
    return [_copy(env) for _ in range(count)], seeds


def part_ways(envs: Sequence[Env], seeds: Sequence[int]) -> None:
    """Copies start with equal generators, and `reset` seeds only Gymnasium's own."""
    for twin, seed in zip(envs, seeds, strict=True):
        found = generators.find_generators(twin)
        generators.reseed([own for own in found if not isinstance(own, ModuleType)], [seed])


def _copy(env: Env) -> Env:
    twin = private_copy(env)
    if (mode := env.unwrapped.render_mode) != "human":
        twin.unwrapped.render_mode = mode  # Its observations may be pictures.
    *wrappers, twin = layers(twin)
    for wrapper in reversed(wrappers):
        assert isinstance(wrapper, gym.Wrapper)
        if isinstance(wrapper, _SPECTATORS):
            vars(wrapper)["recorded_frames"] = []  # Or it would miss them when it is deleted.
            continue
        if isinstance(wrapper, ShieldWrapper):
            relax(wrapper)
        wrapper.env, twin = twin, wrapper
    return twin
