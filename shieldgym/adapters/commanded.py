"""Makes a continuous action a part of the state, so that one trace holds for any action."""

from typing import Any

import gymnasium as gym
import numpy as np


class Commanded(gym.Env[Any, Any]):
    """Its one action steps the unwrapped environment ``inner`` with `command`, as a ``dtype``."""

    def __init__(self, inner: Any, dtype: Any) -> None:
        self.inner, self.observation_space = inner, inner.observation_space
        self.action_space, self.dtype = gym.spaces.Discrete(1), np.dtype(dtype).type
        self.command = np.zeros(inner.action_space.shape)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        space = self.inner.action_space
        low, high = np.nan_to_num([space.low, space.high], posinf=1.0, neginf=-1.0)
        self.command = np.asarray(np.random.default_rng(seed).uniform(low, high))
        start: tuple[Any, dict[str, Any]] = self.inner.reset(seed=seed)
        return start

    def step(self, action: Any) -> Any:
        return self.inner.step(self.command.astype(self.dtype))
