"""Small models for tests, and a naive synthesiser that shares no code with the real one."""

import itertools
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from shieldgym import Choice, CompiledModel, Uniform, Variable

QUIET = {"progress": False}


def naive_game(cells, actions, successors, safe):
    """Equation 2 of the paper, on sets. `successors[cell, action]` may hold "good" and "bad"."""
    winning = {cell for cell in cells if safe(cell)} | {"good"}
    while True:
        allowed = {
            cell: [cell in winning and successors[cell, a] <= winning for a in actions]
            for cell in cells
        }
        smaller = {cell for cell in cells if any(allowed[cell])} | {"good"}
        if smaller == winning:
            return allowed
        winning = smaller


def naive_shield(edges, step, noises, n_actions, safe, outside, n=3):
    """Sections 2 and 3 on real axes, one sample at a time. Returns masks in the grid's shape."""
    shape = [len(e) - 1 for e in edges]
    cells = list(itertools.product(*map(range, shape)))

    def samples(cell):
        spreads = [
            np.linspace(0, 1 - 1e-9, n) * (e[i + 1] - e[i]) + e[i]
            for e, i in zip(edges, cell, strict=True)
        ]
        return list(itertools.product(*spreads))

    def place(state):
        if not safe(state):
            return "bad"
        cell = tuple(int((e <= x).sum()) - 1 for e, x in zip(edges, state, strict=True))
        inside = all(0 <= i < size for i, size in zip(cell, shape, strict=True))
        return cell if inside else {"safe": "good", "unsafe": "bad"}[outside]

    successors = {
        (cell, a): {place(step(s, a, noise)) for s in samples(cell) for noise in noises}
        for cell in cells
        for a in range(n_actions)
    }
    allowed = naive_game(cells, range(n_actions), successors, lambda c: all(map(safe, samples(c))))
    return np.array([allowed[cell] for cell in cells]).reshape(*shape, n_actions)


def masks_of(shield):
    return shield.action_sets[shield.labels]


def same(one, other):
    return np.array_equal(masks_of(one), masks_of(other))


class Table(gym.Env):
    """A toy-text environment from `outcomes[state][action]`, a list of next states."""

    def __init__(self, outcomes):
        self.P = [
            [[(1 / len(row), t, 0.0, False) for t in row] for row in rows] for rows in outcomes
        ]
        self.observation_space = gym.spaces.Discrete(len(outcomes))
        self.action_space = gym.spaces.Discrete(len(outcomes[0]))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.s = 0
        return 0, {}


class Drift(CompiledModel):
    """An unstable point in the plane. Each noise variable is read only in some branches."""

    variables = (Variable.real("x", -1, 1), Variable.real("y", -1, 1))
    action_names = ("left", "stay", "right")
    safe = "abs(x) < 0.9"

    class Constants(NamedTuple):
        growth: float = 1.2
        push: float = 0.17
        swirl: float = 0.05

    @staticmethod
    def dynamics(state, action, noise, c):
        x, y = state
        x = c.growth * x + c.push * (action - 1) + c.swirl * y
        if y > 0.1:
            x += noise[0]
            if noise[0] > 0.02:
                y += noise[1]
        return x, 0.7 * y + 0.31 * x

    def noise(self):
        return Uniform("gust", -0.03, 0.03, levels=3), Choice("kick", [-0.3, 0.0, 0.55])

    def start(self, rng):
        return 0.01, 0.01


def cart_step(x, v, action):
    return x + 0.13 * v, v + 0.47 * (action - 1)


CART = {"grid": "x[0,10]:40, v[-4,4]:30", "safe": "0.3 < x < 9.7", "out_of_bounds": "unsafe"}


class SteppedCart(gym.Env):
    """No hook: only a state that can be set."""

    variables = ("x", "v")
    observation_space = gym.spaces.Box(-100, 100, (2,))

    def __init__(self):
        self.action_space = gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([5.0, 0.1])
        return self.state.astype(np.float32), {}

    def step(self, action):
        self.state = np.array(cart_step(*self.state, action))
        return self.state.astype(np.float32), 0.0, False, False, {}


class HookedCart(SteppedCart):
    def simulate_from(self, state, action):
        return np.array(cart_step(*state, action))


class BatchedCart(SteppedCart):
    def simulate_from(self, state, action):
        raise AssertionError("The batched hook comes first.")

    def simulate_from_batch(self, states, actions):
        return np.column_stack(cart_step(*states.T, actions))


class CompiledCart(CompiledModel):
    variables = (Variable.real("x", 0, 10), Variable.real("v", -4, 4))
    action_names = ("left", "coast", "right")
    safe = CART["safe"]

    @staticmethod
    def dynamics(state, action, noise, c):
        return cart_step(state[0], state[1], action)

    def start(self, rng):
        return 5.0, 0.1


class Line(gym.Env):
    """A walk on whole numbers by the sum of the action's entries. It ends after `length` steps."""

    variables = ("n",)
    observation_space = gym.spaces.Box(-1000, 1000, (1,))

    def __init__(self, space=None, begin=0, length=1000):
        self.action_space = space or gym.spaces.Discrete(3, start=-1)
        self._begin, self._length = begin, length
        self.taken = []

    def simulate_from(self, state, action):
        return state + np.sum(action)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self._steps = np.array([float(self._begin)]), 0
        return self.state.astype(np.float32), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.taken.append(action)
        self.state, self._steps = self.simulate_from(self.state, action), self._steps + 1
        return self.state.astype(np.float32), 1.0, False, self._steps >= self._length, {}


LINE = {"grid": "n[-5,5]", "safe": "abs(n) <= 2", "out_of_bounds": "unsafe"}


class Follower(gym.Env):
    """The car ahead may be faster than this one can go, so the gap has no upper bound."""

    action_space = gym.spaces.Discrete(3)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.gap, self.speed = self.np_random.uniform(20, 30), 10.0
        return np.array([self.gap, self.speed]), {}

    def step(self, action):
        self.speed = min(max(self.speed + 0.9 * (action - 1), 0.0), 15.0)
        self.gap += 0.5 * (self.np_random.uniform(8, 16) - self.speed)
        return np.array([self.gap, self.speed]), self.speed, False, False, {}
