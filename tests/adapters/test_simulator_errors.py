"""What goes wrong inside a user's simulator is reported as what it is."""

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym import ShieldGymError

WALK = {"grid": "x[0,10]:10", "variables": "x", "safe": "1 <= x < 9", "out_of_bounds": "unsafe"}


class Vector:
    """Like Box2D's: a sequence of its own type, made only of Python's floats."""

    def __init__(self, *entries):
        if any(type(entry) is not float for entry in entries):
            raise TypeError("in method 'new_Vector',\nargument 1 of type 'float32'")
        self.entries = entries

    def __len__(self):
        return len(self.entries)

    def __getitem__(self, index):
        return self.entries[index]


class Walker(gym.Env):
    action_space, observation_space = gym.spaces.Discrete(2), gym.spaces.Box(-99, 99, (1,))

    def __init__(self, reward=0.0):
        self.reward = reward

    def reset(self, *, seed=None, options=None):
        self.position = Vector(5.0)
        return np.float32([5]), {}

    def step(self, action):
        self.position = Vector(self.position.entries[0] + 2 * int(action) - 1)
        return np.float32(self.position.entries), self.reward, False, False, {}

    @property
    def reading(self):
        return self.position[0]


@pytest.mark.parametrize("reward", [0.0, np.zeros(1)])
def test_a_librarys_own_vector_is_set_as_one(reward):
    shield = shieldgym.synthesize(Walker(reward), state="position", **WALK)
    assert shield.mask([[1.5], [5.5], [8.5]]).tolist() == [[0, 1], [1, 1], [1, 0]]


def test_a_state_that_cannot_be_set():
    with pytest.raises(ShieldGymError, match=r"^Cannot set `reading` to .*AttributeError"):
        shieldgym.synthesize(Walker(), state="reading", **WALK)


def test_a_setter_that_refuses_every_state_is_not_blamed_on_the_grid():
    with pytest.raises(ShieldGymError, match=r"TypeError: in method.*float32.*not the cause"):
        shieldgym.synthesize(Walker(), simulate=lambda x, a: Vector(*x), state="position", **WALK)


@pytest.mark.parametrize(
    "way",
    [
        {},
        {"simulate": lambda x, a: (x, np.ones(2), False)},
        {"simulate": lambda x, a: (x, np.ones((len(x), 2)), x[:, 0] < 0), "batched": True},
    ],
)
def test_a_vector_reward(way):
    with pytest.raises(ShieldGymError, match=r"`reward` is array\(\[1., 1.\]\), not one number"):
        shieldgym.synthesize(Walker(np.ones(2)), state="position", **way, **WALK)
