import gymnasium as gym
import numpy as np

import shieldgym


class Wheel(gym.Env):
    """At a speed that no run reaches, its loop would take days to wrap the angle."""

    action_space = gym.spaces.Discrete(3)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,))
    variables = ("heat", "speed")

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([0.5, 0.1])
        return np.float32(self.state), {}

    def step(self, action):
        heat, speed = self.state
        angle = speed if abs(speed) < 150 else speed**6
        while angle > 1:
            angle -= 1
        heat = 0.9 * heat + 0.15 * action + 0.01 * angle
        self.state = np.array([heat, 0.5 * speed + 0.5 * (action - 1)])
        return np.float32(self.state), 0.0, False, False, {}


def test_the_search_gives_up_a_step_that_does_not_end_far_out():
    options = {"certified": False, "predictive": False, "max_cells": 256, "progress": False}
    shield = shieldgym.synthesize(Wheel(), safe="heat < 2", check=False, **options)
    assert shield.mask([0.5, 0.1]).all()
    assert not shield.mask([1.95, 0.1])[2]
