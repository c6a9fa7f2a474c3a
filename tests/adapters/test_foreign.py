"""Environments with another interface than Gymnasium's get a proven shield like any other."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import shieldgym
from shieldgym.adapters.layers import require_env
from shieldgym.agents import ShieldVecEnv

TRACK = {"grid": "x[0,10]:50", "safe": "0 < x < 10", "out_of_bounds": "unsafe", "progress": False}

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")


class Discrete:
    """As the old gym's, which is no Gymnasium space."""

    def __init__(self, n):
        self.n = n


class LookAlike:
    action_space, observation_space = Discrete(3), spaces.Box(-99, 99, (1,))
    stride = 0.23

    def reset(self):
        self.x = 9.0
        return np.float32([self.x])

    def move(self, action):
        self.x += self.stride * (action - 1)
        return np.float32([self.x])

    def step(self, action):
        return self.move(action), 1.0, not 0 < self.x < 10, {}


class OldSubclass(LookAlike, gym.Env):
    action_space = spaces.Discrete(3)


class WithCost(OldSubclass):
    def reset(self, *, seed=None, options=None):
        return super().reset(), {}

    def step(self, action):
        return self.move(action), 1.0, float(self.x > 9.5), False, False, {}


class Geared(WithCost):
    action_space = spaces.Dict(
        way=spaces.Discrete(3, start=-1), more=spaces.Tuple([spaces.MultiBinary(1)])
    )

    def step(self, action):
        return self.move(1 + action["way"] * (1 + int(action["more"][0][0]))), 1.0, False, False, {}


@pytest.mark.parametrize("kind", [LookAlike, OldSubclass, WithCost, Geared])
def test_it_is_proven_wrapped_and_evaluated(kind, tmp_path):
    shieldgym.synthesize(kind(), **TRACK).save(path := tmp_path / "shield.json")
    made = shieldgym.load(path).provenance
    assert (made["method"], made["model"]["name"]) == ("certified", kind.__name__)
    env = shieldgym.ShieldWrapper(own := kind(), path)
    env.reset(seed=0)
    results = [env.step(env.action_space.n - 1) for _ in range(20)]
    assert 9 < own.x < 10
    assert any(info["shield_intervened"] for *_, info in results)
    assert pickle.loads(pickle.dumps(env)).step(0)[1] == 1
    options = {"runs": 4, "max_steps": 60, "progress": False}
    assert shieldgym.evaluate(kind(), "first", shield=path, **options).unsafe_runs == 0
    assert shieldgym.evaluate(kind(), "first", safe=TRACK["safe"], **options).unsafe_runs == 4
    assert shieldgym.verify(path, kind(), budget=300, progress=False).ok
    assert ShieldVecEnv(kind(), path, 2).reset().shape == (2, 1)


def test_a_separate_cost_goes_into_the_info():
    (run,) = shieldgym.simulate(WithCost(), lambda _, masks: [2], safe='info["cost"] == 0')
    assert run["x"][-2] <= 9.5 < run["x"][-1]


def test_the_old_flag_for_a_time_limit_is_no_termination():
    class Limited(LookAlike):
        def step(self, action):
            return self.move(action), 0.0, True, {"TimeLimit.truncated": True}

    env = require_env(Limited())
    env.reset(seed=0)
    assert env.step(0)[2:4] == (False, True)


def test_an_attribute_is_set_on_the_environment_itself():
    env = require_env(own := LookAlike())
    env.set_wrapper_attr("stride", 2.0)
    assert own.stride == 2.0


def test_discrete_and_continuous_parts_make_one_box():
    class Mixed(WithCost):
        action_space = spaces.Tuple([spaces.Discrete(3), spaces.Box(0, 1, (2,))])

        def step(self, action):
            return action, 0.0, False, False, {}

    env = require_env(Mixed())
    assert (env.action_space.low.tolist(), env.action_space.high.tolist()) == ([0] * 3, [2, 1, 1])
    gear, pedals = env.step(np.array([1.7, 0.25, 0.5]))[0]
    assert (gear, pedals.tolist()) == (2, [0.25, 0.5])
