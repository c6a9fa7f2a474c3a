"""Rules that read a step's info, and sums over the episode."""

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym.spec.rules.parser import parse_rule
from shieldgym.spec.variables import Variable

X = [Variable.real("x", 0, 9)]


class Counter(gym.Env):
    """Step n costs n."""

    variables = ("x",)
    action_space, observation_space = gym.spaces.Discrete(2), gym.spaces.Discrete(99)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        self.state += 1
        n = self.state
        info = {"cost": n, "late": n >= 7, "by part": {"arm": np.array([0.0, -n])}, "text": "a"}
        return n, 2.0, False, False, info


@pytest.mark.parametrize("wrap", [lambda env: env, gym.wrappers.RecordEpisodeStatistics])
@pytest.mark.parametrize(
    ("rule", "broken_at"),
    [
        ('info["cost"] < 3', 3),
        ("not info['late']", 7),
        ("info[\u201cby part\u201d]['arm'][-1] > -5", 5),
        ('total(info["cost"]) <= 10', 5),
        ("total(reward) < 11 and x < 9", 6),
        ("total(x % 2 == 0) <= 3", 8),
        ('not held(info["cost"] > 2, 4)', 6),
        ('not prev(total(info["cost"]) >= 6)', 4),
    ],
)
def test_a_run_ends_at_the_step_that_breaks_the_rule(rule, broken_at, wrap):
    runs = shieldgym.simulate(wrap(Counter()), safe=rule, runs=2, max_steps=20)
    assert [(run.unsafe, len(run.actions)) for run in runs] == [(True, broken_at)] * 2
    parsed = parse_rule(rule, X, ["a", "b"])
    assert parse_rule(str(parsed), X, ["a", "b"]) == parsed


def test_the_cost_is_reported_beside_the_return():
    result = shieldgym.evaluate(Counter(), safe="true", runs=3, max_steps=4, progress=False)
    assert (result.steps, result.return_mean, result.info_cost_mean) == (12, 8, 1 + 2 + 3 + 4)
    assert result.cost_mean == -8
    assert "Return             8 +/- 0 at 99%\nCost               10 +/- 0" in str(result)
    plain = shieldgym.evaluate(gym.make("CartPole-v1"), safe="true", runs=2, progress=False)
    assert plain.info_cost_mean is None
    assert "Cost" not in str(plain)


def test_a_compiled_model_reports_its_cost():
    env = gym.make("shieldgym/WaterTank-v0")
    for run in shieldgym.simulate(env, safe='total(info["cost"]) <= 3', runs=20):
        assert run.costs[:-1].sum() <= 3
        assert run.unsafe


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ('info["cots"] < 3', "Did you mean 'cost'"),
        ('info["by part"]["arm"] < 3', "not one number"),
        ('info["text"] < 3', "not one number"),
        ('info["cost"][2] < 3', "has no entry 2"),
        ("info[cost] < 3", "in quotes"),
        ("info < 3", "name one number"),
        ('info.get("cost", 0) < 3', "every step report"),
        ("total(total(x)) < 3", "reads the action or the past"),
    ],
)
def test_a_mistake_is_named(rule, message):
    with pytest.raises(shieldgym.ShieldGymError, match=message):
        shieldgym.evaluate(Counter(), safe=rule, runs=1, progress=False)
