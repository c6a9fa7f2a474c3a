"""A plain environment whose step is any function, and a way to read it."""

import gymnasium as gym
import numpy as np

from shieldgym.adapters.environment import read_environment
from shieldgym.adapters.simulator_choice import ModelOptions

POINT = {"grid": "x[-2,2]:40", "safe": "abs(x) < 1.8", "out_of_bounds": "unsafe"}


class Point(gym.Env):
    """It drifts outward. `move(env, x, action)` gives the next x, and `begin(env)` ends a reset."""

    variables = ("x",)
    action_space, observation_space = gym.spaces.Discrete(2), gym.spaces.Box(-9, 9, (1,))

    def __init__(self, move=None, begin=None, ends=None, **attributes):
        self.move, self.begin, self.ends = move, begin, ends
        vars(self).update(attributes)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.steps = np.array([0.05]), 0
        if self.begin:
            self.begin(self)
        return self.state.astype(np.float32), {}

    def step(self, action):
        x = self.state[0] * 1.1 + 0.5 * (action - 0.5)
        self.state = np.array([self.move(self, x, action) if self.move else x], np.float64)
        self.steps += 1
        ends = self.ends(self) if self.ends else (False, False)
        return self.state.astype(np.float32), 1.0, *ends, {}


def read(env, safe="true", **options):
    return read_environment(env, ModelOptions(safe=safe, **options))
