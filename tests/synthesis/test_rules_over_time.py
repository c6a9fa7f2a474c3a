"""Rules over time, as a user meets them."""

import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym import ShieldGymError, ShieldGymWarning
from tests.toys import CART, QUIET, CompiledCart, HookedCart, Line, same

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "valve_tank.py"))
SAMPLED = {"certified": False, "check": False, "workers": 1, **QUIET}
LINGER = "0.3 < x < 9.7 and not held(x > 5.1, 26)"


class Oven(gym.Env):
    variables = ("heat",)
    action_names = ("rest", "fan", "burn")
    action_space = gym.spaces.Discrete(3)
    observation_space = gym.spaces.Discrete(101)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 80
        return self.state, {}

    def step(self, action):
        self.state = min(max(self.state + (0, -1, 4)[action], 0), 110)
        return self.state, 0.0, False, False, {}


def shielded_run(env, shield, rng, preferences, steps=300):
    """The actions and states of a run on the real environment, with the memory kept by hand."""
    env.reset(seed=int(rng.integers(2**31)))
    memory, actions, states = shield.start_memory(), [], [np.array(env.state, float, ndmin=1)]
    for _ in range(steps):
        weights = shield.mask(states[-1], memory) * preferences
        actions.append(int(rng.choice(len(weights), p=weights / weights.sum())))
        env.step(actions[-1])
        states.append(np.array(env.state, float, ndmin=1))
        memory = shield.next_memory(memory, states[-2], actions[-1], states[-1])
    return np.array(actions), np.array(states[1:])


def longest(truths):
    return max(map(len, "".join(" x"[int(truth)] for truth in truths).split()), default=0)


@pytest.fixture(scope="module")
def tank_shield():
    options = {"safe": EXAMPLE["RULE"], "out_of_bounds": "unsafe", "workers": 1, **QUIET}
    return shieldgym.synthesize(EXAMPLE["Tank"](), "level[0,100]", **options)


def test_a_free_valve_may_open_up_to_93_and_close_from_4(tank_shield):
    levels = np.arange(101)[:, None]
    for was, first, last in [(0, 1, 93), (1, 4, 99)]:
        memory = tank_shield.next_memory(tank_shield.start_memory(), [50], was, [50])
        may_switch = tank_shield.mask(levels, memory)[:, 1 - was]
        assert np.flatnonzero(may_switch).tolist() == list(range(first, last + 1))


@pytest.mark.parametrize("preferences", [(1, 9), (30, 1)])
def test_a_valve_that_has_switched_stays_put_for_three_steps(tank_shield, preferences):
    rng = np.random.default_rng(0)
    actions, levels = shielded_run(EXAMPLE["Tank"](), tank_shield, rng, preferences, 1500)
    assert np.diff(np.flatnonzero(np.diff(actions))).min() == 3
    assert 1 <= levels.min() <= levels.max() <= 99
    assert levels.min() <= 2 or levels.max() >= 98


def test_an_agent_learns_in_the_tank_with_no_violation(tank_shield):
    episodes = []

    class Watched(EXAMPLE["Tank"]):
        def reset(self, **options):
            episodes.append([])
            return super().reset(**options)

        def step(self, action):
            result = super().step(action)
            episodes[-1].append((action, self.state))
            return result

    tank = gym.wrappers.TimeLimit(Watched(), 200)
    env = shieldgym.ShieldWrapper(
        tank, tank_shield, memory_in_observation=True, allow_mismatch=True
    )
    at_random = -shieldgym.evaluate(env, runs=40, **QUIET).cost_mean
    episodes.clear()
    _, returns = EXAMPLE["learn"](env)
    assert len(episodes) == 40
    assert np.mean(returns[-10:]) > at_random + 20
    for actions, levels in map(np.transpose, episodes):
        assert (np.diff(np.flatnonzero(np.diff(actions))) >= 3).all()
        assert 1 <= levels.min() <= levels.max() <= 99


def test_evaluate_judges_the_rule_with_or_without_a_shield(tank_shield):
    options = {"safe": EXAMPLE["RULE"], "runs": 20, "max_steps": 30, **QUIET}
    assert shieldgym.evaluate(EXAMPLE["Tank"](), **options).unsafe_runs == 20
    assert shieldgym.evaluate(EXAMPLE["Tank"](), "first", **options).unsafe_runs == 0
    assert shieldgym.evaluate(EXAMPLE["Tank"](), shield=tank_shield, **options).unsafe_runs == 0


def test_the_ball_with_no_two_hits_within_three_steps_certifies():
    ball = gym.make("shieldgym/BouncingBall-v0")
    safe = "not Stop and (hit implies not prev(once(hit, 2)))"
    shield = shieldgym.synthesize(ball, safe=safe, certified=True, **QUIET)
    assert shield.provenance["method"] == "certified"
    assert shield.provenance["check"]["result"] == "passed"
    memory, allowed = shield.start_memory(), []
    for action in (1, 0, 0):
        memory = shield.next_memory(memory, [0, 8, 0], action, [0, 8, 0])
        allowed.append(shield.mask([0, 8, 0], memory)[1])
    assert allowed == [False, False, True]


def test_never_above_90_for_more_than_ten_steps():
    shield = shieldgym.synthesize(Oven(), "heat[0,110]", safe="not held(heat > 90, 11)", **SAMPLED)
    _, heats = shielded_run(Oven(), shield, np.random.default_rng(0), (1, 1, 1))
    assert longest(heats[:, 0] > 90) == 10
    # Burning from 96 gives 100, and nine more steps above 90 under the fan.
    assert [shield.mask([heat])[2] for heat in (96, 97)] == [True, False]


def test_no_heating_until_the_fan_has_run():
    shield = shieldgym.synthesize(Oven(), "heat[0,110]", safe="burn implies once(fan)", **SAMPLED)
    memory, masks = shield.start_memory(), []
    for action in (0, 0, 1, 0):
        memory = shield.next_memory(memory, [50], action, [50])
        masks.append(shield.mask([50], memory).tolist())
    assert masks == [[True, True, False]] * 2 + [[True] * 3] * 2


def test_each_cell_is_simulated_once_whatever_the_monitor():
    def simulations(safe):
        calls = []

        def simulate(state, action):
            calls.append(action)
            return np.clip(state + action - 1, 0, 110)

        shieldgym.synthesize(Oven(), "heat[0,110]", safe=safe, simulate=simulate, **SAMPLED)
        return len(calls)

    assert simulations("not held(heat > 90, 50)") == simulations("heat >= 0") > 0


def test_where_a_cell_straddles_a_condition_both_outcomes_count():
    """No sample arrives above 5.5, though states between the samples do."""

    def simulate(state, action):
        return np.array([5.2 + action * 0.25 * np.sin(2 * np.pi * state[0]) ** 2, 0.0])

    def mask(grid):
        options = {"safe": "action == 2 implies x <= 5.5", "simulate": simulate, **SAMPLED}
        return shieldgym.synthesize(HookedCart(), grid, **options).mask([5.25, 0]).tolist()

    assert mask("x[0,10]:10, v[-1,1]:3") == [True, True, False]
    assert mask("v[-1,1]:3, x[0,10]:10") == [True, True, False]


def test_the_ways_in_and_the_spread_of_work_agree(tmp_path):
    options = CART | SAMPLED | {"safe": LINGER}
    shield = shieldgym.synthesize(CompiledCart(), **options)
    assert same(shield, shieldgym.synthesize(HookedCart(), **options))
    assert same(shield, shieldgym.synthesize(CompiledCart(), **options | {"workers": 2}))
    for _ in range(2):
        assert same(shield, shieldgym.synthesize(CompiledCart(), checkpoint=tmp_path, **options))
    _, states = shielded_run(HookedCart(), shield, np.random.default_rng(0), (1, 1, 9))
    assert 3 < longest(states[:, 0] > 5.1) <= 25


def test_a_compiled_model_may_declare_a_rule_over_time(monkeypatch):
    given = shieldgym.synthesize(CompiledCart(), **CART | SAMPLED | {"safe": LINGER})
    monkeypatch.setattr(CompiledCart, "safe", LINGER)
    assert same(given, shieldgym.synthesize(CompiledCart(), **CART | SAMPLED | {"safe": None}))
    assert str(CompiledCart().safe_condition) == "0.3 < x and x < 9.7"


def test_a_monitor_does_not_follow_a_variable_that_the_grid_omits():
    with pytest.raises(ShieldGymError, match="the grid omits v"):
        shieldgym.synthesize(HookedCart(), "x[0,10]:10", safe="not held(v > 1, 3)", **SAMPLED)


def test_leaving_the_grid_is_no_way_to_keep_a_rule():
    options = {"safe": "not held(n > 2, 9)", "out_of_bounds": "auto", **SAMPLED}
    shield = shieldgym.synthesize(Line(), "n[-5,5]", **options)
    assert shield.mask([5]).tolist() == [True, True, False]


def test_a_rule_on_the_action_holds_outside_the_bounds_too():
    options = {"safe": "action == '1' implies not prev(action == '1')", "out_of_bounds": "safe"}
    shield = shieldgym.synthesize(Line(), "n[-5,5]", **options, **SAMPLED)
    memory = shield.next_memory(shield.start_memory(), [8], 2, [9])
    assert shield.mask([9], memory).tolist() == [True, True, False]


def test_an_index_that_looks_like_another_actions_value_is_warned_of():
    options = {"safe": "action != 1", "out_of_bounds": "safe", **SAMPLED}
    with pytest.warns(ShieldGymWarning, match="action == '1'"):
        assert shieldgym.synthesize(Line(), "n[-5,5]", **options).mask([0]).tolist() == [1, 0, 1]


def test_a_rule_may_read_the_reward_of_earlier_steps():
    lake = gym.make("CliffWalking-v1")
    shield = shieldgym.synthesize(lake, safe="not held(reward < -1, 2)", **SAMPLED)
    assert shield.mask([36]).all()
    fallen = shield.next_memory(shield.start_memory(), [36], 1, [36], reward=-100)
    assert shield.mask([36], fallen).tolist() == [True, False, True, True]


def test_a_variable_named_action_stays_a_variable_in_the_file(tmp_path):
    options = {"variables": "action", "safe": "not held(action > 90, 3)", **SAMPLED}
    shieldgym.synthesize(Oven(), "action[0,110]", **options).save(tmp_path / "shield.json")
    shield = shieldgym.load(tmp_path / "shield.json")
    assert shield.spec.safe.names == {"action"}
    assert [shield.mask([heat])[2] for heat in (88, 89)] == [True, False]


def test_the_memory_budget_counts_the_monitors_states():
    options = CART | SAMPLED | {"grid": "x[0,10]:1000, v[-4,4]:1000", "max_memory": "1GiB"}
    with pytest.raises(ShieldGymError, match=r"1,000 monitor states.* needs at least"):
        shieldgym.synthesize(CompiledCart(), **options | {"safe": "not held(x > 6, 1000)"})
