import gymnasium as gym
import numpy as np

import shieldgym
from tests.toys import QUIET


class Walk(gym.Env):
    action_space = gym.spaces.Discrete(2)
    observation_space = gym.spaces.Box(0, 20, (2,), np.int64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self._t = 0, 0
        return np.array([self.x, self._t]), {}

    def step(self, action):
        self.x, self._t = min(self.x + int(action), 5), (self._t + 1) % 4
        return np.array([self.x, self._t]), 0.0, False, False, {}


def test_attributes_that_hold_one_number_each_name_the_variables():
    shield = shieldgym.synthesize(Walk(), "x[0,5], t[0,3]", state=("x", "_t"), safe="x < 5")
    assert shield.variables == ("x", "t")


def test_with_no_shield_a_rule_may_use_either_kind_of_name():
    options = {"state": ("x", "_t"), "runs": 5, "max_steps": 60, **QUIET}
    named, numbered = (shieldgym.evaluate(Walk(), safe=s, **options) for s in ("x < 5", "s0 < 5"))
    assert named.unsafe_runs == numbered.unsafe_runs == 5


def test_other_variables_are_numbered():
    env, grid = gym.make("CartPole-v1"), "s2[-0.2,0.2]:30, s3[-3,3]:30"
    shield = shieldgym.synthesize(env, grid, safe="abs(s2) < 0.2", out_of_bounds="unsafe")
    assert shield.variables == ("s0", "s1", "s2", "s3")
