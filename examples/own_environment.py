"""Shield your own environment: a cart that is paid for speed and must not hit the walls."""

import gymnasium as gym
import numpy as np

import shieldgym


class Cart(gym.Env):
    variables = ("x", "v")
    action_space = gym.spaces.Discrete(3)  # Push left, coast, push right.
    observation_space = gym.spaces.Box(-100, 100, (2,))

    def simulate_from(self, state, action):
        x, v = state
        v += 0.6 * (action - 1) + self.np_random.uniform(-0.05, 0.05)
        return np.array([x + 0.2 * v, v])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([5.0, 0.0])
        return self.state.astype(np.float32), {}

    def step(self, action):
        self.state = self.simulate_from(self.state, action)
        crashed = not 0 < self.state[0] < 10
        return self.state.astype(np.float32), abs(self.state[1]), crashed, False, {}


if __name__ == "__main__":
    env = Cart()
    shield = shieldgym.synthesize(env, safe="0 < x < 10")
    print(shieldgym.evaluate(env, shield=shield, runs=200, max_steps=200))
