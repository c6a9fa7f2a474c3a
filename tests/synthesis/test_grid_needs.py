"""Grid shields for rules that read a step's info, or bound a total."""

import functools
import itertools
import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import shieldgym
from shieldgym import ShieldGymError, ShieldGymWarning

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")

QUIET = {"progress": False, "workers": 1}


class Slope(gym.Env):
    """A walker on 0 to 6, who cannot stand still. Each place has a toll."""

    action_space = spaces.Discrete(2)
    observation_space = spaces.Discrete(7)
    variables = ("place",)
    tolls = (3, 1, 0, 0, 1, 1, 9)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 3
        return self.state, {}

    def toll(self):
        return self.tolls[self.state]

    def step(self, action):
        self.state = min(max(self.state + 2 * action - 1, 0), 6)
        info = {"cost": self.toll(), "more": {"places": [0, self.state]}}
        return self.state, -self.toll(), False, False, info


def made(safe, env=None, **options):
    return shieldgym.synthesize(env or Slope(), "place[0,6]", safe=safe, **QUIET, **options)


@functools.cache
def can_go_on(holds, places):
    """By brute force: whether a run has kept a rule, and can for long enough to settle."""
    if not holds(places):
        return False
    following = {max(places[-1] - 1, 0), min(places[-1] + 1, 6)}
    return len(places) > 11 or any(can_go_on(holds, (*places, place)) for place in following)


def tolls(places):
    return [Slope.tolls[place] for place in places]


RULES = {
    'info["cost"] == 0': lambda run: not any(tolls(run)),
    'info["more"]["places"][1] < 5': lambda run: max(run) < 5,
    'not held(info["cost"] > 0, 3)': lambda run: (
        "111" not in "".join("01"[t > 0] for t in tolls(run))
    ),
    'total(info["cost"]) <= 5': lambda run: sum(tolls(run)) <= 5,
    '4 > total(info["cost"]) and place > 0': lambda run: sum(tolls(run)) < 4 and min(run) > 0,
    "total(-reward) < 2.5": lambda run: sum(tolls(run)) <= 2,
    "total(place > 3) <= 2": lambda run: sum(place > 3 for place in run) <= 2,
    'total(info["cost"]) <= 0': lambda run: not any(tolls(run)),
}


@pytest.mark.parametrize("rule", RULES)
def test_the_shield_allows_just_what_a_search_of_all_runs_does(rule, tmp_path):
    made(rule, check=False).save(tmp_path / "shield.json")
    shield = shieldgym.load(tmp_path / "shield.json")
    assert shield.provenance["method"] == "exact"
    assert shield.document()["version"] == 3
    env = shieldgym.ShieldWrapper(Slope(), shield)
    for actions in itertools.product((0, 1), repeat=5):
        place, places = env.reset(seed=0)[0], []
        for action in actions:
            options = max(place - 1, 0), min(place + 1, 6)
            expected = [can_go_on(RULES[rule], (*places, option)) for option in options]
            assert env.action_masks().tolist() == expected
            places.append(place := env.step(action)[0])


@pytest.mark.parametrize("rule", ['info["cost"] == 0', 'not held(info["cost"] > 0, 3)'])
def test_verify_passes_a_rule_on_the_info(rule):
    assert shieldgym.verify(made(rule, check=False), Slope(), budget=500, **QUIET).ok


class Cart(gym.Env):
    action_space = spaces.Box(-1, 1, (1,))
    observation_space = spaces.Box(-np.inf, np.inf, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.v = 0.0, 0.0
        return np.float32([self.x, self.v]), {}

    def cost(self):
        return 2 * (abs(self.x) > 2) + (abs(self.v) > 2.5)

    def step(self, action):
        self.v += 0.43 * float(action[0])
        self.x += 0.2 * self.v
        return np.float32([self.x, self.v]), 0.0, False, False, {"cost": self.cost()}


class Untraceable(Cart):
    def cost(self):
        return float(math.erf(abs(self.x) - 2) > 0)


GRID = "x[-4,4]:80, v[-4,4]:80"


@functools.cache
def budgeted():
    return shieldgym.synthesize(
        Cart(), GRID, safe='total(info["cost"]) <= 7', out_of_bounds="unsafe", **QUIET
    )


def test_a_budget_is_proven_and_is_there_to_be_used():
    assert budgeted().provenance["method"] == "certified"
    assert budgeted().provenance["totals"] == {'total(info["cost"])': [1, 2, 3]}
    vector = shieldgym.ShieldVectorWrapper(
        gym.vector.SyncVectorEnv([Cart] * 4), budgeted(), on_empty="raise"
    )
    vector.reset(seed=0)
    plan = np.repeat(np.random.default_rng(0).uniform(-1, 1, (8, 4, 1)), 20, axis=0)
    spent = sum(vector.step(actions)[4]["cost"] for actions in plan)
    assert 4 <= spent.max() <= 7
    result = shieldgym.evaluate(Cart(), "first", shield=budgeted(), runs=3, max_steps=80, **QUIET)
    assert result.unsafe_runs == 0


def test_verify_finds_an_info_that_has_changed():
    class Dearer(Cart):
        def cost(self):
            return super().cost() + (abs(self.x) > 1)

    options = {"budget": 2000, "allow_mismatch": True, **QUIET}
    assert shieldgym.verify(budgeted(), Cart(), **options).ok
    assert shieldgym.verify(budgeted(), Dearer(), **options).leaks
    with pytest.raises(ShieldGymError, match="not made for that rule"):
        shieldgym.verify(budgeted(), Cart(), safe='total(info["cost"]) <= 6', **options)


def test_an_info_that_cannot_be_traced_is_sampled():
    shield = shieldgym.synthesize(
        Untraceable(),
        "x[-3,3]:40, v[-3,3]:30",
        safe='info["cost"] == 0',
        actions=[-1, 1],
        samples=2,
        out_of_bounds="unsafe",
        **QUIET,
    )
    assert shield.provenance["method"] == "sampled"
    assert shield.mask([[0, 0], [1.5, 2.8]]).any(axis=1).tolist() == [True, False]


def test_an_info_that_reads_hidden_state_is_not_proven():
    class Tiring(Slope):
        def reset(self, *, seed=None, options=None):
            self.steps = 0
            return super().reset(seed=seed)

        def toll(self):
            self.steps += 1
            return super().toll() + (self.steps > 100)

    with pytest.warns(ShieldGymWarning) as caught:
        shield = made('info["cost"] == 0', Tiring(), state="state")
    assert 'info["cost"]' in str(caught[0].message)
    assert "`steps`" in str(caught[0].message)
    assert shield.provenance["method"] == "sampled"
    assert shield.provenance["check"]["result"] == "failed"


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        ('total(info["cost"] / 2) <= 5', "a step must add 0 or one of 4 whole numbers"),
        ("total(reward) <= 5", "a step must add 0"),
        ('total(info["cost"]) >= 0', "only an upper bound"),
        ('total(info["cost"]) <= 5 or place == 3', "only an upper bound"),
        ('total(info["cost"]) <= 1000', "at most 256 counts"),
        ('info["price"] == 0', "Each step must report what the rule reads"),
    ],
)
def test_what_a_grid_cannot_count_is_refused_by_name(rule, reason):
    with pytest.raises(ShieldGymError, match=reason):
        made(rule)


@pytest.mark.parametrize(
    ("env", "rule", "reason"),
    [
        (Slope, 'total(info["cost"] / 2) <= 5', "a grid cannot enforce total"),
        (Untraceable, 'info["cost"] == 0', "the step cannot be traced"),
    ],
)
def test_what_no_grid_serves_is_handed_to_the_predictive_way(env, rule, reason, monkeypatch):
    def candidate_shield(env, model, options, why):
        raise LookupError(why)

    monkeypatch.setattr("shieldgym.synthesis.kind_choice.candidate_shield", candidate_shield)
    with pytest.raises(LookupError, match=reason):
        shieldgym.synthesize(env(), safe=rule, **QUIET)


def test_a_hook_gives_no_info_and_exported_code_reads_none(tmp_path):
    with pytest.raises(ShieldGymError, match="gives no info"):
        made('info["cost"] == 0', simulate=lambda state, action: (state, 0.0, False))
    with pytest.raises(ShieldGymError, match="memory reads a step's info"):
        shieldgym.export(
            made('total(info["cost"]) <= 5', check=False), tmp_path / "shield.h", progress=False
        )
    assert shieldgym.export(
        made('info["cost"] == 0', check=False), tmp_path / "shield.h", progress=False
    )
