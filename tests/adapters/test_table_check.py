"""A table is exact where real steps agree with it, however they draw."""

import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv

import shieldgym
from shieldgym.adapters.steering import steer

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState, random.Random])
@pytest.mark.parametrize("place", [0, 3])
def test_a_steered_generator_draws_what_was_asked_for(make, place):
    generator = make(0)
    count = steer(generator, place, 0.3, 1.0)
    assert count() == 0
    draws = [generator.random() for _ in range(place + 2)]
    assert draws[place:] == pytest.approx([0.3, 1.0], abs=1e-8)
    assert count() == place + 2


class OwnSampler(FrozenLakeEnv):
    """It draws from numpy's global generator, and counts its steps."""

    steps = 0

    def step(self, action):
        outcomes = self.P[self.s][action]
        index = np.random.choice(len(outcomes), p=[outcome[0] for outcome in outcomes])
        _, self.s, reward, terminated = outcomes[index]
        self.steps += 1
        return self.s, reward, terminated, self.steps % 100 == 0, {}


class OwnSlip(FrozenLakeEnv):
    """It slips by its own draws, as its table says."""

    def step(self, action):
        if self.np_random.random() < 2 / 3:
            action = (action + 2 * self.np_random.integers(2) - 1) % 4
        _, self.s, reward, terminated = self.P[self.s][action][1]
        return self.s, reward, terminated, False, {}


class NoisyReward(gym.RewardWrapper):
    def reward(self, reward):
        return reward + self.np_random.normal()


@pytest.mark.parametrize("make", [OwnSampler, OwnSlip, lambda: NoisyReward(FrozenLakeEnv())])
def test_a_faithful_step_stays_exact(make):
    shield = shieldgym.synthesize(make(), safe="not terminated or reward > 0", check=False)
    assert shield.provenance["method"] == "exact"
    env = shieldgym.ShieldWrapper(make(), shield)
    env.reset(seed=0)
    assert not any(env.step(3)[2] for _ in range(20))
