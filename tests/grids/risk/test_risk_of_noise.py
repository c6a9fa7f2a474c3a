"""A bound on risk from noise: proven by bins, or statistical. And the grid that is found for it."""

import math
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import norm

import shieldgym
from shieldgym import Choice, Normal, RiskTooLowError, ShieldGymError, ShieldGymWarning, Variable
from tests.risks import IN_A_HOLE, extremes

CART = {"grid": "x[0,10]:50, v[-4,4]:40", "safe": "0 < x < 10", "out_of_bounds": "unsafe"}


def gusts(rng, size=None):
    return rng.normal(0, 0.05 / math.sqrt(3), size)


def breeze(rng, size=None):
    return rng.uniform(-0.05, 0.05, size)


class Cart(gym.Env):
    """The tutorial's."""

    variables = ("x", "v")
    action_space = gym.spaces.Discrete(3)
    observation_space = gym.spaces.Box(-100, 100, (2,))

    def __init__(self, wind):
        self.wind = wind

    def simulate_from(self, state, action):
        x, v = state
        v += 0.6 * (action - 1) + self.wind(self.np_random)
        return np.array([x + 0.2 * v, v])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([5.0, 0.0])
        return self.state.astype(np.float32), {}

    def step(self, action):
        self.state = self.simulate_from(self.state, action)
        return self.state.astype(np.float32), abs(self.state[1]), False, False, {}


def cart(wind=gusts):
    return gym.wrappers.TimeLimit(Cart(wind), 200)


def reckless(shield, wind, runs):
    """Crashes, and a run's mean top speed, for an agent that speeds up whenever it may."""
    rng, states = np.random.default_rng(0), np.tile([5.0, 0.0], (runs, 1))
    memory = np.tile(shield.start_memory(), (runs, 1))
    crashed, top = np.zeros(runs, bool), np.zeros(runs)
    for _ in range(200):
        masks, (x, v) = shield.mask(states, memory), states.T
        left, coast, right = masks.T
        assert (left | coast | right | crashed).all()
        onward, back = np.where(v >= 0, right, left), np.where(v >= 0, -1, 1)
        push = np.where(onward, -back, np.where(coast, 0, back))
        v = v + 0.6 * push + wind(rng, runs)
        before, states = states, np.column_stack([x + 0.2 * v, v])
        memory = shield.next_memory(memory, before, push + 1, states)
        crashed |= (states[:, 0] <= 0) | (states[:, 0] >= 10)
        top = np.maximum(top, abs(v) * ~crashed)
    return crashed.sum(), top.mean()


def test_the_cart_in_normal_wind_is_proven_and_nearly_as_fast_as_in_bounded_wind():
    shield = shieldgym.synthesize(cart(), **CART, risk=0.001, repeats=8)
    assert shield.provenance["method"] == "certified"
    crashes, speed = reckless(shield, gusts, 100_000)
    assert crashes / 100_000 <= shield.risk <= 0.001
    bounded = shieldgym.synthesize(cart(breeze), **CART, check=False)
    assert speed >= 0.8 * reckless(bounded, breeze, 1000)[1] > 2.5


def test_a_grid_is_found_within_max_cells():
    options = {"safe": CART["safe"], "risk": 0.001, "check": False}
    shield = shieldgym.synthesize(cart(), max_cells=5000, **options)
    crashes, speed = reckless(shield, gusts, 2000)
    assert shield.n_cells <= 5000
    assert shield.provenance["grid_search"]["grid"] == str(shield.spec.grid)
    assert crashes <= 2
    assert speed > 3
    with pytest.raises(RiskTooLowError, match=r"No grid of up to 30 cells .* Raise max_cells"):
        shieldgym.synthesize(cart(), max_cells=30, **options)


class Ledge(shieldgym.CompiledModel):
    """A walk on whole numbers, so that its chances can be written down."""

    variables = (Variable.integer("n", 0, 9),)
    action_names = ("left", "stay", "right")
    safe = "0 < n < 9"

    class Constants(NamedTuple):
        pass

    @staticmethod
    def dynamics(state, action, noise, c):
        return (min(max(math.floor(state[0] + action - 0.5 + noise[0]) + noise[1], 0), 9),)

    @staticmethod
    def cost(state, action, successor, c):
        return -successor[0]

    def noise(self):
        return [Normal("gust", 0.0, 0.5), Choice("kick", [0, 1], weights=[9, 1])]

    def start(self, rng):
        return (4,)


def test_with_declared_noise_the_worst_agent_nears_the_bound_and_keeps_it():
    def steps(n, action):
        for gust in range(-6, 7):
            chance = norm.cdf(gust + 0.5, scale=0.5) - norm.cdf(gust - 0.5, scale=0.5)
            for kick, weight in enumerate([0.9, 0.1]):
                to = min(max(n + action - 1 + gust + kick, 0), 9)
                yield chance * weight, to, to, False

    table = [[list(steps(n, action)) for action in range(3)] for n in range(10)]
    shield = shieldgym.synthesize(Ledge(), risk=0.02, horizon=15, check=False)
    worst, _ = extremes(shield, table, 15, 4, lambda _, __, to, *___: (to == 0) | (to == 9))
    assert shield.provenance["method"] == "certified"
    assert 0.01 < worst <= shield.risk <= 0.02


def opaque(table):
    """The lake as a batched hook that cannot be traced."""
    entries = np.array([[(steps * 3)[:3] for steps in row.values()] for row in table.values()])
    rng = np.random.default_rng(0)

    def simulate(states, actions):
        picks = np.frombuffer(rng.bytes(4 * len(states)), np.uint32) % 3
        _, to, reward, ended = entries[states[:, 0].astype(int), actions, picks].T
        return to[:, None], reward, ended > 0

    return {"simulate": simulate, "batched": True, "safe": IN_A_HOLE}


def test_samples_give_a_statistical_bound_that_the_true_chances_keep():
    env = gym.make("FrozenLake-v1")
    table, options = env.unwrapped.P, opaque(env.unwrapped.P) | {"check": False, "workers": 1}
    shield = shieldgym.synthesize(env, risk=0.3, horizon=50, repeats=20_000, **options)
    worst, best = extremes(shield, table, 50)
    assert worst <= shield.risk <= 0.3
    assert best > 0.3
    assert shield.provenance["method"] == "statistical"
    assert shield.provenance["risk"]["confidence"] == 0.99
    assert "confidence 0.99" in shieldgym.evaluate(env, shield=shield, runs=2).guarantee
    with pytest.raises(ShieldGymError, match=r"10 repeats cannot show .* about repeats=\d+"):
        shieldgym.synthesize(env, risk=0.3, repeats=10, **options)
    with pytest.raises(ShieldGymError, match="Cannot prove a bound on risk"):
        shieldgym.synthesize(env, risk=0.3, certified=True, **options)


def test_a_shield_that_misses_the_start_suggests_a_risk_if_the_hook_is_random():
    env = gym.make("FrozenLake-v1")
    options = opaque(env.unwrapped.P) | {"safe": "s != 1 and s != 4", "check": False}
    with pytest.warns(ShieldGymWarning, match="risk=0.05"):
        shieldgym.synthesize(env, **options)


def test_without_a_proof_declared_noise_is_sampled():
    shield = shieldgym.synthesize(Ledge(), risk=0.1, horizon=15, certified=False, check=False)
    assert shield.provenance["method"] == "statistical"
