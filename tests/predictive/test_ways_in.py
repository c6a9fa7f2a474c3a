"""Environments that are slow or awkward to copy, and grids that give way to a predictive shield."""

import sys

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from tests.predictive.carts import Cart, quick_shield, small_budgets


class SlowCart(Cart):
    def wind(self):
        return sum([abs(0.0) for _ in range(1200)])


@pytest.mark.slow
def test_a_slow_step_gets_a_shorter_search_that_records_its_smaller_count():
    profiler = sys.getprofile()
    usual, slow = (
        quick_shield(gym.wrappers.TimeLimit(kind(), 60), check=False).provenance["plans"]
        for kind in (Cart, SlowCart)
    )
    assert slow["played_steps"] < usual["played_steps"]
    assert slow["terminal_set"]["runs"] == 20 < usual["terminal_set"]["runs"]
    assert slow["terminal_set"]["bound"] > usual["terminal_set"]["bound"]
    assert sys.getprofile() is profiler


def test_a_copy_goes_without_a_figure():
    from matplotlib.figure import Figure

    from shieldgym.adapters.snapshots.twin import Twin

    env = Cart()
    env.reset(seed=0)
    env.dashboard = {"figure": Figure(), "title": "Cart"}
    assert Twin(env).core.dashboard == {"figure": None, "title": "Cart"}
    assert env.dashboard["figure"] is not None


def test_lists_that_change_their_length_are_not_taken_for_the_state():
    with pytest.raises(shieldgym.ShieldGymError, match=r"fixed number of values.*state=lambda"):
        shieldgym.synthesize(gym.make("Blackjack-v1"), safe="reward >= 0", progress=False)


class Pit(gym.Env):
    """Each reset digs a pit in another place, which `state` does not hold."""

    action_space = gym.spaces.Discrete(3)
    observation_space = gym.spaces.Discrete(9)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.pit = 4, str(self.np_random.choice([1, 2, 6, 7]))
        return self.state, {}

    def step(self, action):
        self.state = int(np.clip(self.state + action - 1, 0, 8))
        return self.state, 0.0, str(self.state) == self.pit, False, {}


@pytest.mark.filterwarnings("ignore::shieldgym.ShieldGymWarning")
def test_a_grid_under_which_real_runs_fail_gives_way():
    env = gym.wrappers.TimeLimit(Pit(), 30)
    with small_budgets():
        shield = shieldgym.synthesize(env, safe="not terminated", certified=False, progress=False)
    assert shield.provenance["plans"]["reason"] == "real runs under the grid shield were unsafe"
    shielded = shieldgym.ShieldWrapper(env, shield)
    for seed in range(8):
        shielded.reset(seed=seed)
        assert not any(shielded.step(2 * (seed % 2))[2] for _ in range(8))
        assert abs(env.unwrapped.state - 4) >= 1
