"""An environment for the shields of `remembering`, and what they should allow along its runs."""

import gymnasium as gym
import numpy as np


class Wander(gym.Env):
    """It notes each episode's own steps in `log`. Episodes end at random, in either way."""

    variables = ("x", "n")
    action_space = gym.spaces.Discrete(3)
    observation_space = gym.spaces.Box(-9, 9, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.log = np.array([self.np_random.uniform(-1, 1), 0]), []
        return self.state.copy(), {}

    def step(self, action):
        before, (x, n, reward, end) = self.state, self.np_random.random(4)
        self.state = np.array([2.1 * x - 1.05, int(4 * n)])
        self.log.append((before, action, self.state, reward, end < 0.06))
        return self.state.copy(), reward, bool(end < 0.06), bool(end > 0.94), {}


def expected(shield, core):
    """The memory and the mask now, by the shield's own methods over the whole episode."""
    memory = shield.start_memory()
    for step in core.log:
        memory = shield.next_memory(memory, *step)
    mask = shield.mask(core.state, memory)
    return memory, mask if mask.any() else ~mask
