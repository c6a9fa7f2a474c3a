import json
import random
import warnings
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym import ShieldGymWarning
from shieldgym.adapters.env_names import make_env
from shieldgym.shields.lookup import find_cells
from tests.toys import CART, CompiledCart, HookedCart, SteppedCart, cart_step, masks_of

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")
NO_BAD_END = "not terminated or reward > 0"
COARSE = CART | {"samples": 2}


def made(env, **options):
    """A shield, and the warnings that came with it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        shield = shieldgym.synthesize(env, progress=False, workers=1, **options)
    return shield, [str(w.message) for w in caught if w.category is ShieldGymWarning]


class Motor(SteppedCart):
    power = 1.0

    def step(self, action):
        return super().step(1 + (action - 1) * self.power)


class Redrawn(Motor):
    def reset(self, **options):
        result = super().reset(**options)
        self.power = self.np_random.uniform(0.5, 1.5)
        return result


class Tiring(Motor):
    def reset(self, **options):
        self.age = 0
        return super().reset(**options)

    def step(self, action):
        self.age += 1
        return super().step(action if self.age < 400 else 1)


class Shove(gym.Wrapper):
    def step(self, action):
        result = self.env.step(action)
        self.unwrapped.state[1] += 0.3 * (self.np_random.random() < 0.005)
        return result


class Twice(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class Noisy(SteppedCart):
    def __init__(self, real, modelled, draw=lambda rng: rng.uniform(-1, 1)):
        super().__init__()
        self.real, self.modelled, self.draw = real, modelled, draw

    def simulate_from(self, state, action):
        return cart_step(state[0], state[1] + self.modelled * self.draw(self.np_random), action)

    def step(self, action):
        self.state[1] += self.real * self.draw(self.np_random)
        return super().step(action)


@pytest.mark.parametrize(
    ("env", "cause"),
    [
        (Redrawn(), "`reset` sets `power` anew"),
        (Tiring(), "`age` changes during an episode"),
        (gym.wrappers.StickyAction(SteppedCart(), 0.1), "StickyAction changes actions"),
        (gym.Wrapper(Twice(SteppedCart())), "Twice repeats actions"),
        (Shove(CompiledCart()), "Shove changes the state"),
        (Noisy(0.04, 0.02), "The hook does not do what `step` does"),
    ],
)
def test_a_difference_is_named_with_its_cause(env, cause):
    shield, (*_, message) = made(env, **COARSE)
    assert cause in message
    assert "differs from its model: from (x=" in message
    assert shield.provenance["method"] == "sampled"
    assert shield.provenance["check"]["result"] == "failed"
    assert shield.provenance["check"]["findings"] == [message]


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal(),
        lambda rng: rng.exponential(),
        lambda rng: rng.integers(-1, 2),
        lambda rng: random.random() < 0.01,
    ],
)
def test_a_true_random_model_raises_no_alarm(draw):
    shieldgym.check_model(Noisy(0.02, 0.02, draw))


def test_check_model_and_verify_use_the_same_check():
    wrapped = Shove(HookedCart())
    with pytest.warns(ShieldGymWarning, match="Shove changes the state"):
        shieldgym.check_model(wrapped)
    shield = shieldgym.synthesize(CompiledCart(), **CART)
    result = shieldgym.verify(shield, Shove(CompiledCart()), budget=3000)
    assert (result.ok, result.leaks) == (False, 0)
    assert "Shove changes the state" in str(result)


def test_a_failed_table_is_not_exact_and_the_file_says_so(cli):
    env = gym.make("Taxi-v4", fickle_passenger=True)
    shield, (message,) = made(env, safe="reward > -10")
    assert "the table P does not list" in message
    assert shield.provenance["method"] == "sampled"
    shieldgym.compact(shield).save("taxi.json")
    assert "failed the reality check" in cli("info", "taxi.json").out
    assert "does not list" in str(shieldgym.evaluate(env, shield=shield, runs=1, max_steps=1))
    unchecked, said = made(env, safe="reward > -10", check=False)
    assert "in a way that the table does not list" in said[0]
    assert unchecked.provenance["method"] == "sampled"
    assert "check" not in unchecked.provenance


def test_a_run_that_leaves_by_the_upper_bound():
    class Capped(SteppedCart):
        def step(self, action):
            result = super().step(action)
            self.state[1] = min(self.state[1], 2.0)
            return result

    options = COARSE | {"grid": "x[0,10]:40, v[-8,2]:40", "out_of_bounds": "safe"}
    _, (message,) = made(Capped(), **options)
    assert "were unsafe" in message
    assert "raise that of v past 2" in message


def test_an_omitted_variable_that_matters():
    _, (message,) = made(make_env("water_tank"), grid="level[0,20]", certified=False)
    assert "The grid omits phase, but it matters" in message


class Ledge(gym.Env):
    """A field with a drop at x = 0. A slip carries the walker three squares towards it."""

    variables = ("x", "y")
    action_space = gym.spaces.Discrete(4)
    observation_space = gym.spaces.Box(0, 7, (2,), np.int64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([7, 0])
        return self.state.copy(), {}

    def simulate_from(self, state, action):
        dx, dy = [(1, 0), (-1, 0), (0, 1), (0, -1)][action]
        if self.np_random.random() < 0.01 and state[0] < 6:
            dx, dy = -3, 0
        return min(max(state[0] + dx, 0), 7), min(max(state[1] + dy, 0), 7)

    def step(self, action):
        self.state = np.array(self.simulate_from(self.state, action))
        return self.state.copy(), 0.0, bool(self.state[0] == 0), False, {}


def test_a_rare_slip_is_repaired_and_the_seed_repeats():
    options = {"grid": "x[0,7], y[0,7]", "safe": "x > 0", "certified": False, "noise": "random"}
    env = Ledge()
    env.reset(seed=1)
    before = random.getstate(), env.np_random.bit_generator.state
    shield, again = (shieldgym.synthesize(env, **options) for _ in range(2))
    assert (random.getstate(), env.np_random.bit_generator.state) == before
    assert json.dumps(shield.document()) == json.dumps(again.document())
    assert masks_of(shield).any(axis=(1, 2)).tolist() == [False] * 6 + [True] * 2
    assert shield.provenance["check"]["repaired"] > 0
    assert masks_of(shieldgym.synthesize(env, check=False, **options))[4].any()


def test_the_papers_way_is_reported_and_left_alone(preset):
    shield = preset("bouncing_ball", "paper")
    assert "The shield leaks" in shield.provenance["check"]["findings"][0]
    plain = shieldgym.synthesize(make_env("bouncing_ball"), preset="paper", check=False)
    assert np.array_equal(shield.labels, plain.labels)


def test_a_rule_over_time_is_judged_on_the_real_run():
    options = CART | {"safe": CART["safe"] + " and not held(action == 'right', 3)"}
    assert shieldgym.synthesize(CompiledCart(), **options).provenance["check"]["result"] == "passed"
    # Outside the grid, the shield cannot see this part coming.
    rule = "not held(v > 1, 3)"
    _, (message,) = made(CompiledCart(), grid="v[-1,1]:9", safe=rule, out_of_bounds="safe")[:2]
    assert "were unsafe" in message or "outside" in message


def test_useless_shields():
    _, (message,) = made(gym.make("CliffWalking-v1"), safe="reward > -1000")
    assert "allows every action in every cell" in message
    shield, (message,) = made(gym.make("FrozenLake-v1"), safe=NO_BAD_END)
    assert "can reach the goal" in message
    assert "risk=" in message
    assert shield.provenance["method"] == "exact"
    assert made(gym.make("FrozenLake8x8-v1"), safe=NO_BAD_END)[1] == []


@pytest.mark.parametrize(("rule", "barred"), [("x > -0.7", True), ("x > -1.15", False)])
def test_a_goal_that_no_random_run_reaches(rule, barred):
    grid = "x[-1.2,0.61]:120, v[-0.071,0.071]:480"
    env = gym.make("MountainCar-v0")
    _, said = made(env, grid=grid, variables="x, v", safe=rule, samples=2, out_of_bounds="unsafe")
    assert ["reach the goal" in message for message in said] == [True] * barred


def test_numpy_and_the_kernel_find_the_same_cells(preset):
    shield = preset("bouncing_ball", "energy")
    states = np.random.default_rng(0).uniform([-15, -1, -0.5], [15, 12, 2.5], (5000, 3))
    states[:100, 0], states[100:120, 1] = np.resize(shield.edges[1], 100), np.nan
    memory = np.empty((5000, 0))
    compiled = find_cells(*shield._lookup_arguments(states, memory), np.concatenate(shield.edges))
    assert np.array_equal(shield.spec.cells_at(states), compiled)


class NeverDone(gym.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        return observation, reward, False, truncated, info


class Restarting(NeverDone):
    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        return self.env.reset()[0] if terminated else observation, reward, False, truncated, info


class Docking(SteppedCart):
    """An episode ends well at x = 8, at any speed. The wall is just behind."""

    def step(self, action):
        observation, *_ = super().step(action)
        docked = bool(self.state[0] > 8)
        return observation, float(docked), docked, False, {}


@pytest.mark.parametrize(
    "options", [{}, {"out_of_bounds": "safe", "grid": "x[0,10]:40, v[-9,9]:70"}]
)
def test_a_hidden_end_is_named_and_the_grid_is_not_blamed(options):
    options = CART | options
    assert made(Docking(), **options)[1] == []
    shield, (*_, message) = made(gym.Wrapper(NeverDone(Docking())), **options)
    assert "The wrapper NeverDone hides `terminated`" in message
    assert "grid" not in message
    assert "out_of_bounds" not in message
    assert shield.provenance["check"]["result"] == "failed"


@pytest.mark.parametrize("options", [{}, {"risk": 0.01, "horizon": 60}])
def test_verify_names_a_hidden_end(options):
    shield = shieldgym.synthesize(Docking(), **CART, **options, check=False)
    result = shieldgym.verify(shield, NeverDone(Docking()), budget=3000)
    assert "NeverDone hides `terminated`" in str(result)


def test_a_wrapper_that_restarts_at_the_end_is_no_fault():
    shield = shieldgym.synthesize(Docking(), **CART)
    assert shieldgym.verify(shield, Restarting(Docking()), budget=300).ok


class Following(CompiledCart):
    """It starts by dropping back past the grid, and can only come back slowly, and too fast."""

    safe = "x > 0"

    @staticmethod
    def dynamics(state, action, noise, c):
        v = min(max(state[1] + (0.5, 0.0, -0.01)[action], -7.9), 7.9)
        return state[0] + v, v

    def start(self, rng):
        return 28.0, 7.0


def test_a_compiled_model_is_followed_until_it_comes_back():
    options = {"grid": "x[0,30]:60, v[-8,8]:80", "out_of_bounds": "safe"}
    shield, (message,) = made(Following(), **options)
    assert "One left the grid: from (x=28, v=7)" in message
    assert "Widen the bounds of x" in message
    assert shield.provenance["check"]["withdrawn"] == "certified"
    # Episodes that are over before it is back are safe.
    _, said = made(gym.wrappers.TimeLimit(Following(), 500), **options)
    assert said == []


def test_a_leak_from_outside_the_domain_blames_the_domain():
    _, (*_, message) = made(SteppedCart(), **COARSE, domain="x < 3")
    assert "assumes the domain `x < 3`" in message


def test_a_refined_shield_is_not_told_to_refine():
    env = make_env("bouncing_ball")
    _, (message,) = made(env, preset="paper", refine=3)
    assert "a larger number for `refine`" in message
    assert "refine=True" not in message


class Gusty(CompiledCart):
    class Constants(NamedTuple):
        most: float = 1e9

    @staticmethod
    def dynamics(state, action, noise, c):
        return cart_step(state[0], state[1] + min(max(noise[0], -c.most), c.most), action)

    def noise(self):
        return [shieldgym.Normal("gust", 0, 0.001)]


@pytest.mark.parametrize(
    ("env", "options", "warned"),
    [(Gusty(), {}, True), (Gusty(most=0.002), {}, False), (Gusty(), {"certified": False}, False)],
)
def test_unbounded_noise_is_warned_of_if_it_can_pass_the_samples(env, options, warned):
    _, said = made(env, **CART, check=False, **options)
    assert ["'gust' has no bounds" in message for message in said] == [True] * warned
