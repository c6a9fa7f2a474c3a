"""Environments as people really write them. Each once could have given a quiet wrong answer."""

import copy
import math
import pickle
import threading
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.envs.toy_text import FrozenLakeEnv
from scipy import stats

import shieldgym
from shieldgym import ShieldGymError, ShieldGymWarning, ShieldWrapper, evaluate, synthesize
from tests.toys import (
    CART,
    LINE,
    CompiledCart,
    HookedCart,
    Line,
    SteppedCart,
    cart_step,
    masks_of,
    same,
)

EXPECTED = synthesize(HookedCart(), **CART)


class Coin(Line):
    """Steps up with probability 0.3, by whatever `toss` draws from."""

    def __init__(self, toss):
        super().__init__(length=1)
        self.deep = SimpleNamespace(rng=[np.random.default_rng(0)], law=stats.uniform())
        self.toss = toss

    def simulate_from(self, state, action):
        return state + (self.toss(self) < 0.3)


TOSSES = {
    "nested": lambda env: env.deep.rng[0].random(),
    "scipy": lambda env: env.deep.law.rvs(),
    "space": lambda env: env.observation_space.sample()[0] / 2000 + 0.5,
}


@pytest.mark.parametrize("toss", TOSSES)
def test_runs_are_independent_and_repeat_wherever_the_generator_is(toss):
    first, again = (evaluate(Coin(TOSSES[toss]), safe="n < 1", runs=300) for _ in "ab")
    assert first == again
    assert first.unsafe_interval[0] < 0.3 < first.unsafe_interval[1]


def test_a_random_hook_on_whole_numbers_is_repeated_by_default():
    with pytest.warns(ShieldGymWarning, match="empty"):
        shield = synthesize(Coin(TOSSES["nested"]), noise="random", **LINE)
    assert shield.provenance["settings"]["repeats"] == 64
    assert synthesize(Line(), noise="random", **LINE).provenance["settings"]["repeats"] == 1


def test_a_hook_that_restores_its_generator_still_meets_all_the_noise():
    class Careful(SteppedCart):
        def simulate_from(self, state, action):
            gust = copy.deepcopy(self.np_random).choice([-0.1, 0.1])
            return np.add(cart_step(*state, action), (0, gust))

    class Careless(SteppedCart):
        def simulate_from(self, state, action):
            return np.add(cart_step(*state, action), (0, self.np_random.choice([-0.1, 0.1])))

    options = CART | {"grid": "x[0,10]:20, v[-4,4]:24", "samples": 2, "repeats": 12, "workers": 1}
    options |= {"noise": "random", "check": False}
    careful, careless = (masks_of(synthesize(kind(), **options)) for kind in (Careful, Careless))
    assert careless.any()
    assert (careful != careless).mean() < 0.01


class Closures(SteppedCart):
    def __init__(self):
        super().__init__()
        self.lock = threading.Lock()
        self.moves = {
            a: lambda a=a: setattr(self, "state", np.array(cart_step(*self.state, a)))
            for a in range(3)
        }

    def step(self, action):
        self.moves[action]()
        return self.state.astype(np.float32), 0.0, False, False, {}


class Rebuilt(SteppedCart, gym.utils.EzPickle):
    def __init__(self):
        SteppedCart.__init__(self)
        gym.utils.EzPickle.__init__(self)
        self.brakes = False

    def step(self, action):
        return super().step(action if self.brakes else 1)


class HookOnWrapper(gym.Wrapper):
    def simulate_from(self, state, action):
        return np.array(cart_step(*state, action))

    def step(self, action):
        self.unwrapped.brakes = True
        return self.env.step(action)


def test_a_copy_is_faithful_and_leaves_the_original_alone():
    changed = Rebuilt()
    changed.brakes = True
    for env in (Closures(), changed, HookOnWrapper(Rebuilt())):
        env.reset()
        shieldgym.check_model(env)
        assert same(synthesize(env, **CART), EXPECTED)
        assert env.unwrapped.state.tolist() == [5, 0.1]


def test_overrides_of_a_compiled_model_are_not_ignored():
    class Hooked(CompiledCart):
        def simulate_from(self, state, action):
            return state

    class Stepped(CompiledCart):
        def step(self, action):
            return super().step(1)

    assert synthesize(Hooked(), **CART).mask([9.4, 3]).all()
    with pytest.warns(ShieldGymWarning, match="overrides `step`"):
        synthesize(Stepped(), **CART)


class Scattered(SteppedCart):
    def reset(self, **options):
        self.body, self.v, self.state = SimpleNamespace(x=5.0), 0.1, np.zeros(2)  # A decoy.
        return np.zeros(2, np.float32), {}

    def step(self, action):
        self.body.x, self.v = cart_step(self.body.x, self.v, action)
        return np.zeros(2, np.float32), 0.0, False, False, {}


def test_a_state_in_several_attributes_is_set_and_remembered(tmp_path):
    shield = synthesize(Scattered(), state=("body.x", "v"), **CART)
    assert same(shield, EXPECTED)
    shield.save(tmp_path / "shield.json")
    env = ShieldWrapper(Scattered(), tmp_path / "shield.json", on_empty="raise")
    env.reset()
    assert any(env.step(2)[-1]["shield_intervened"] for _ in range(20))


def test_functions_last_as_long_as_the_process_and_are_asked_for_after_that(tmp_path):
    made = synthesize(CompiledCart(), **CART | {"safe": lambda s: 0.3 < s[0] < 9.7 and s[1] < 3})
    rushing = {"policy": lambda observations, masks: np.full(len(masks), 2), "runs": 2}
    opened = shieldgym.GridShield(made.spec, np.ones((1, 3), bool), made.labels * 0)
    assert (
        evaluate(
            CompiledCart(), shield=shieldgym.compact(opened), max_steps=8, **rushing
        ).unsafe_runs
        == 2
    )
    made.save(tmp_path / "shield.json")
    for shield in (tmp_path / "shield.json", pickle.loads(pickle.dumps(made))):
        with pytest.raises(ShieldGymError, match="Pass the same one as safe="):
            evaluate(CompiledCart(), shield=shield, **rushing)
        with pytest.raises(ShieldGymError, match="Pass the same one as safe="):
            shieldgym.verify(shield, CompiledCart())


@pytest.mark.parametrize("form", [tuple, list, np.array])
def test_a_gridworld_keeps_its_whole_numbers(form):
    class Maze(gym.Env):
        variables, action_space = ("row", "column"), spaces.Discrete(2)
        observation_space = spaces.Box(0, 2, (2,), int)

        def reset(self, **options):
            self.state = form([0, 0])
            return np.array(self.state), {}

        def step(self, action):
            # An `assert` here would refer to pytest, and all of its objects would be searched.
            if type(self.state) is not type(form([0])):
                raise AssertionError(f"The state became a {type(self.state).__name__}.")
            moved = [[1, 2, 2][x] if i == action else x for i, x in enumerate(self.state)]
            self.state = form(moved)
            return np.array(moved), 0.0, False, False, {}

    shield = synthesize(Maze(), "row[0,2], column[0,2]", safe="row != 1 or column != 1")
    assert shield.mask([[0, 1], [1, 0]]).tolist() == [[False, True], [True, False]]


def test_the_property_reads_the_environments_own_reward():
    cliff = gym.make("CliffWalking-v1")
    options = {"safe": "reward > -100", "runs": 50, "max_steps": 50}
    clipped = evaluate(wrappers.ClipReward(cliff, -1, 1), **options)
    assert clipped.unsafe_runs == evaluate(cliff, **options).unsafe_runs > 25


def test_an_unsafe_start_and_a_nan_are_unsafe():
    assert evaluate(Line(begin=3, length=1), "first", safe="n < 3", runs=2).unsafe_runs == 2
    broken = Line(length=1)
    broken.simulate_from = lambda state, action: state * np.nan
    assert evaluate(broken, safe="not n > 3", runs=2).unsafe_runs == 2


def test_a_monitors_log_is_left_alone(tmp_path):
    from stable_baselines3.common.monitor import Monitor

    assert evaluate(Monitor(Line(length=2), str(tmp_path)), safe="true", runs=3).cost_mean == -2
    assert len((tmp_path / "monitor.csv").read_text().splitlines()) == 2


def test_more_kinds_of_mismatch():
    with pytest.raises(ShieldGymError, match="other parameters: P="):
        ShieldWrapper(FrozenLakeEnv(), synthesize(FrozenLakeEnv(is_slippery=False), safe="true"))

    class Windy(Line):
        def __init__(self, config=None, clock=0):
            super().__init__()
            self.clock = clock

        def step(self, action):
            self.clock += 1
            return super().step(action)

    def made(wind):
        return gym.make(gym.envs.registration.EnvSpec("Windy-v0", Windy), config={"wind": wind})

    with pytest.raises(ShieldGymError, match="other parameters: config="):
        ShieldWrapper(made(9), synthesize(made(0), **LINE))
    ShieldWrapper(Windy(clock=7), synthesize(Windy(), **LINE))
    swapped = HookedCart()
    swapped.variables = ("v", "x")
    with pytest.raises(ShieldGymError, match=r"this model's is \(v, x\)"):
        ShieldWrapper(swapped, EXPECTED)


def test_a_transform_that_loses_the_start_state():
    folded = shieldgym.Transform("r = abs(v - 1)", "v = r + 1")
    with pytest.raises(ShieldGymError, match="loses information"):
        synthesize(CompiledCart(), **CART | {"grid": "x[0,10]:9, r[0,3]:9"}, transform=folded)


def test_an_omitted_variable_is_never_exact_and_verify_varies_it():
    tank = gym.make("shieldgym/WaterTank-v0")
    shield = synthesize(tank, "level[0,20]")
    assert shield.provenance["method"] == "sampled"
    assert not shieldgym.verify(shield, tank, budget=3000).ok


def test_an_action_wrapper_inside_a_vector_is_reported():
    envs = gym.vector.SyncVectorEnv([lambda: wrappers.StickyAction(Line(), 0.5)])
    with pytest.warns(ShieldGymWarning, match="Put it outside"):
        shieldgym.ShieldVectorWrapper(envs, synthesize(Line(), **LINE))


def test_a_safety_function_is_proven_as_numpy_reads_it():
    def safe(s):
        return ~((s[0] > 6.21) & (s[0] < 6.22))

    shield = synthesize(CompiledCart(), certified=True, check=False, **CART | {"safe": safe})
    assert shield.mask([[6.215, 0], [5, 0]]).any(axis=1).tolist() == [False, True]
    with pytest.raises(ShieldGymError, match=r"math\.remainder"):
        synthesize(
            CompiledCart(), certified=True, **CART | {"safe": lambda s: math.remainder(s[0], 9) < 4}
        )


def test_the_backstop_notices_when_intervals_and_the_compiled_model_differ():
    class Wrapping(CompiledCart):
        @staticmethod
        def dynamics(state, action, noise, c):
            overflows = (2**62 + action) * 4 < 100  # Only in 64 bits.
            return state[0] * (0.5 if overflows else 1.0), state[1]

    with pytest.raises(ShieldGymError, match="does not do what it does compiled"):
        synthesize(Wrapping(), certified=True, **CART)


@pytest.mark.parametrize(
    "options",
    [{"state": lambda env: env.missing}, {"state": 3}, {"variables": 3}, {"checkpoint": 3}],
)
def test_more_wrong_options(options):
    with pytest.raises(ShieldGymError):
        synthesize(HookedCart(), **CART, **options)


def test_an_old_style_reset():
    old = type("Old", (HookedCart,), {"reset": lambda self: HookedCart.reset(self, seed=0)[0]})()
    assert synthesize(old, **CART).counts() == synthesize(HookedCart(), **CART).counts()


class Guarded(gym.Env):
    """Its `state` cannot be read before a reset, nor set outside its space."""

    action_space, observation_space, _at = gym.spaces.Discrete(2), gym.spaces.Discrete(6), None

    @property
    def state(self):
        assert self._at is not None
        return self._at

    @state.setter
    def state(self, value):
        if value not in self.observation_space:
            raise ValueError(value)
        self._at = value

    def reset(self, *, seed=None, options=None):
        self.state = 1
        return self.state, {}

    def step(self, action):
        self.state = min(max(self.state + 2 * action - 1, 0), 5)
        return self.state, -10.0 * (self.state == 4), False, False, {}


def test_a_state_that_guards_itself_needs_no_grid():
    shield = synthesize(Guarded(), safe="reward > -1")
    assert shield.mask([[0], [3], [5]]).tolist() == [[1, 1], [1, 0], [0, 1]]


def test_numbers_that_only_follow_a_state_kept_elsewhere_are_not_taken_for_it():
    class Engine(gym.Env):
        action_space, observation_space = gym.spaces.Discrete(2), gym.spaces.Box(-99, 99, (1,))

        def reset(self, *, seed=None, options=None):
            self.world, self.last = bytearray(1), 0.0
            return np.zeros(1), {}

        def step(self, action):
            self.world[0] = (self.world[0] + 1 + action) % 97
            gain, self.last = self.world[0] - self.last, float(self.world[0])
            return np.array([self.last]), gain, False, False, {}

    with pytest.raises(ShieldGymError, match="no state that can be set"):
        synthesize(Engine(), safe="reward > -50", predictive=False)
