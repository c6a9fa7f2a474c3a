"""Environments that hold several carts, written in the ways that people write them."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces


def between_walls(count):
    return " and ".join(f"0 < x{i} < 10" for i in range(count))


class Carts(gym.Env):
    """Carts between walls at 0 and 10. Each component brakes, coasts or pushes one of them."""

    def __init__(self, count=3):
        self.count = count
        self.variables = [f"{name}{i}" for name in "xv" for i in range(count)]
        self.action_space = spaces.MultiDiscrete([3] * count)
        self.observation_space = spaces.Box(-np.inf, np.inf, (2 * count,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.hstack([self.np_random.uniform(4, 6, self.count), np.zeros(self.count)])
        return self.state.astype(np.float32), {}

    def step(self, action):
        x, v = self.state[: self.count].copy(), self.state[self.count :].copy()
        reward, terminated = self.move(x, v, action)
        self.state = np.hstack([x, v])
        return self.state.astype(np.float32), reward, terminated, False, {}

    def move(self, x, v, action):
        v += 0.43 * (np.asarray(action) - 1)
        x += 0.2 * v
        return -float(np.abs(x - 5).sum()), False

    def crashed(self):
        return not all(0 < x < 10 for x in self.state[: self.count])


class BranchingCarts(Carts):
    """Each cart has its own branches, and a crash of any ends the episode."""

    def move(self, x, v, action):
        terminated, reward = False, 0.0
        for i in range(self.count):
            if action[i] == 0:
                v[i] -= 0.4
            elif action[i] == 2:
                v[i] += 0.5
            if abs(v[i]) > 2:
                v[i] *= 0.9
            x[i] += 0.2 * v[i]
            if 0 < x[i] < 10:
                reward += 1
                continue
            terminated = True
        return reward, terminated


class MaskedCarts(Carts):
    """The same with whole arrays, and with a gust for each cart."""

    def move(self, x, v, action):
        v += np.array([-0.4, 0.0, 0.5])[action] + self.np_random.uniform(-0.02, 0.02, self.count)
        v[:] = np.where(np.abs(v) > 2, 0.9 * v, v)
        x += 0.2 * v
        hit = (x <= 0) | (x >= 10)
        v[hit] = 0
        return -float(hit.sum()), bool(hit.any())


class Copies(gym.Env):
    """Several of one of Gymnasium's own environments, side by side."""

    def __init__(self, name, count):
        self.envs = [gym.make(name).unwrapped for _ in range(count)]
        self.action_space = spaces.MultiDiscrete([env.action_space.n for env in self.envs])
        size = count * self.envs[0].observation_space.shape[0]
        self.observation_space = spaces.Box(-np.inf, np.inf, (size,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        starts = [env.reset(seed=int(self.np_random.integers(2**31)))[0] for env in self.envs]
        return np.concatenate(starts), {}

    def step(self, action):
        results = [env.step(own) for env, own in zip(self.envs, action, strict=True)]
        observations, rewards, ends, _, _ = zip(*results, strict=True)
        return np.concatenate(observations), sum(rewards), any(ends), False, {}
