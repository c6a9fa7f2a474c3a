"""Where a search puts the bounds, and how many cells it spends."""

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym.spec.grid import Grid
from tests.toys import Follower, SteppedCart

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")
QUICK = {"check": False, "progress": False}


def kept(shield, states):
    return shield.mask(states).any(axis=1).mean()


@pytest.mark.parametrize(
    ("options", "method"), [({}, "certified"), ({"certified": False}, "sampled")]
)
def test_a_variable_that_grows_without_bound_gets_an_open_cell(options, method):
    shield = shieldgym.synthesize(Follower(), safe="gap > 2", max_cells=9000, **QUICK, **options)
    gap, speed = shield.spec.grid.axes
    assert shield.provenance["method"] == method
    assert (gap.high, speed.is_open) == (np.inf, False)
    assert gap.closed.high < 60, "The cells are spent where the answer changes."
    assert shield.mask([[30, 15], [1e9, 15], [3, 5]]).all()
    assert not shield.mask([6, 15]).any()


class Savings(gym.Env):
    action_space = gym.spaces.Discrete(2)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float32)

    def __init__(self, rate):
        self.rate = rate

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.float32([10])
        return self.state, {}

    def step(self, action):
        self.state = np.float32([self.rate * self.state[0] + 2 - 5 * action])
        return self.state, 0.0, False, False, {}


@pytest.mark.parametrize(("rate", "is_open"), [(1, True), (1.01, True), (0.9, False)])
def test_only_growth_opens_an_axis(rate, is_open):
    shield = shieldgym.synthesize(Savings(rate), safe="s0 >= 0", **QUICK)
    assert shield.provenance["method"] == "certified"
    assert bool(shield.spec.grid.open_axes) == is_open
    assert shield.mask([[1], [10]]).tolist() == [[True, False], [True, True]]


class Crane(SteppedCart):
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([400.0, 0.0])
        return self.state.astype(np.float32), {}

    def step(self, action):
        x, v = self.state
        v += 0.027 * (action - 1)
        self.state = np.array([x + 6 * v, v])
        return self.state.astype(np.float32), 0.0, False, False, {}


def test_the_bounds_take_in_the_safe_set_and_little_else():
    x, v = states = np.random.default_rng(0).uniform([50, -3], [750, 3], (4000, 2)).T
    can_stop = abs(x + 6 * v * abs(v) / (2 * 0.027) - 400) < 350
    shield = shieldgym.synthesize(Crane(), safe="50 < x < 750", **QUICK)
    assert shield.provenance["method"] == "certified"
    assert kept(shield, states.T[can_stop]) > 0.93
    assert 2.3 < shield.spec.grid.axes[1].high < 2.8


def test_a_small_grid_is_taken_where_a_large_one_adds_little():
    env, rule = gym.make("MountainCar-v0"), "s0 > -1.15"
    found = shieldgym.synthesize(env, safe=rule, **QUICK)
    assert found.n_cells <= 2**18
    axes = found.spec.grid.axes
    finest = Grid(tuple(type(axis)(axis.name, axis.low, axis.high, 2048) for axis in axes))
    best = shieldgym.synthesize(env, str(finest), safe=rule, out_of_bounds="unsafe", **QUICK)
    states = np.random.default_rng(0).uniform([-1.15, -0.07], [0.6, 0.07], (20_000, 2))
    assert kept(found, states) > 0.96 * kept(best, states)


class FencedCart(SteppedCart):
    def __init__(self, fence):
        super().__init__()
        self.fence = fence


@pytest.mark.parametrize("fence", [9.5, 9])
def test_a_limit_that_never_changes_costs_no_cells(fence):
    options = {"max_cells": 20_000, **QUICK}
    named = shieldgym.synthesize(FencedCart(fence), safe="0 < x < fence", **options)
    written = shieldgym.synthesize(FencedCart(fence), safe=f"0 < x < {fence}", **options)
    assert named.provenance["method"] == "certified"
    assert named.spec.grid.shape == (*written.spec.grid.shape, 1)
    assert named.mask([[5, 0, fence], [5, 0, fence - 1]]).any(axis=1).tolist() == [True, False]


class Convoy(SteppedCart):
    """The leader moves on until it arrives, and the follower has to stay near."""

    variables = ("leader", "follower")

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([0.1, 0.2])
        return self.state.astype(np.float32), {}

    def step(self, action):
        self.state = self.state + np.array([0.7, 0.6 * action])
        return self.state.astype(np.float32), 0.0, bool(self.state[0] > 10), False, {}


def test_the_bounds_do_not_chase_a_safe_set_that_has_no_end():
    shield = shieldgym.synthesize(Convoy(), safe="abs(leader - follower) < 3", **QUICK)
    assert shield.mask([0.1, 0.2]).all()
    assert all(axis.high - axis.low < 80 for axis in shield.spec.grid.axes)
