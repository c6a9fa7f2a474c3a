"""The vector forms are as safe as the single ones, and behave like them."""

import contextlib
import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

import shieldgym
from shieldgym import ShieldGymError, ShieldGymWarning, ShieldVectorWrapper, ShieldWrapper
from tests.toys import Line

CLIFF, TANK = "CliffWalking-v1", "shieldgym/WaterTank-v0"
UP, RIGHT, DOWN, LEFT = range(4)
KINDS = [SyncVectorEnv, AsyncVectorEnv]

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")


@pytest.fixture(scope="module")
def cliff():
    return shieldgym.synthesize(gym.make(CLIFF), safe="reward > -100")


@contextlib.contextmanager
def walkers(shield, kind=SyncVectorEnv, wrap=lambda env: env, **options):
    with contextlib.closing(kind([lambda: wrap(gym.make(CLIFF))] * 2)) as inner:
        envs = ShieldVectorWrapper(inner, shield, **options)
        envs.reset(seed=0)
        yield envs


@pytest.mark.parametrize("kind", KINDS)
def test_a_state_that_was_set_is_shielded(cliff, kind):
    with walkers(cliff, kind) as envs:
        envs.env.set_attr("s", [26, 2])
        assert np.array_equal(envs.action_masks(), cliff.mask([[26], [2]]))
        envs.env.set_attr("s", [2, 26])
        *_, infos = envs.step([DOWN, DOWN])
        assert infos["shield_action"].tolist() == [DOWN, UP]


def test_an_empty_mask_raises_at_every_step(preset):
    envs = ShieldVectorWrapper(gym.make_vec(TANK, 2), preset("water_tank"), on_empty="raise")
    envs.reset(seed=0)
    envs.unwrapped.states[0] = 1, 2
    for _ in range(2):
        with pytest.raises(shieldgym.EmptyMaskError):
            envs.step([1, 1])


def test_action_wrappers_inside_are_named(cliff):
    inner = gym.make_vec(CLIFF, 2, vectorization_mode="sync")
    with pytest.warns(ShieldGymWarning, match="TransformAction"):
        ShieldVectorWrapper(gym.wrappers.vector.TransformAction(inner, lambda a: a), cliff)
    makers = [lambda: gym.make(CLIFF), lambda: gym.wrappers.StickyAction(gym.make(CLIFF), 0.1)]
    with pytest.warns(ShieldGymWarning, match="StickyAction"):
        ShieldVectorWrapper(SyncVectorEnv(makers), cliff)
    with pytest.raises(ShieldGymError, match="DictInfoToList outside"):
        ShieldVectorWrapper(gym.wrappers.vector.DictInfoToList(inner), cliff)


@pytest.mark.parametrize("kind", KINDS)
def test_every_sub_environment_is_checked(cliff, kind):
    makers = [lambda: gym.make(CLIFF), lambda: gym.make(CLIFF, is_slippery=True)]
    with contextlib.closing(kind(makers)) as inner:
        with pytest.warns(ShieldGymWarning, match="Sub-environment 1.*is_slippery"):
            ShieldVectorWrapper(inner, cliff)
        ShieldVectorWrapper(inner, cliff, allow_mismatch=True)


class Stopwatch(gym.Wrapper):
    def step(self, action):
        self.s = 0.02
        return self.env.step(action)


def locked(env):
    env.unwrapped.lock = threading.Lock()
    return Stopwatch(env)


def test_a_wrappers_attribute_is_not_taken_for_the_state(cliff):
    with walkers(cliff, AsyncVectorEnv, Stopwatch) as envs:
        assert all(envs.step([a, a])[1].min() == -1 for a in (UP, RIGHT, DOWN, RIGHT, DOWN))
    told = pytest.warns(ShieldGymWarning, match="Stopwatch has an attribute 's'")
    with told, walkers(cliff, AsyncVectorEnv, locked):
        pass


def test_the_spec_can_be_read_but_not_quietly_made_again(cliff):
    envs = ShieldVectorWrapper(gym.make_vec(CLIFF, 2, vectorization_mode="sync"), cliff)
    assert envs.spec.id == CLIFF
    with pytest.warns(ShieldGymWarning, match="no shield"):
        assert gym.make_vec(envs.spec).num_envs == 2


def test_a_native_vector_takes_the_options_of_a_single_environment():
    envs = gym.make_vec(TANK, 2, max_episode_steps=-1)
    assert envs.reset(seed=[None, 1], options={"state": [5, 3]})[0].tolist() == [[5, 3]] * 2
    some = {"state": [[1, 1], [9, 0]], "reset_mask": np.array([False, True])}
    assert envs.reset(options=some)[0].tolist() == [[5, 3], [9, 0]]
    assert not envs.step(np.ones(2, int))[3].any()
    with pytest.raises(ShieldGymError, match=r"shape \(2,\) or \(2, 2\)"):
        envs.reset(options={"state": [1, 2, 3]})


def test_truncating_over_normalised_observations(preset):
    inner = gym.make_vec(TANK, 2, vectorization_mode="sync")
    normalised = gym.wrappers.vector.NormalizeObservation(inner)
    envs = ShieldVectorWrapper(normalised, preset("water_tank"), on_empty="truncate")
    envs.reset(seed=0)
    inner.envs[0].unwrapped.state = np.array([1.0, 2.0])
    assert envs.step([1, 1])[3].tolist() == [True, False]
    observations, rewards, _, truncated, _ = envs.step([1, 1])
    assert inner.envs[0].unwrapped.state.tolist() == [10, 0]
    assert (rewards[0], truncated.any()) == (0, False)
    assert np.abs(observations).max() < 3


def test_an_episode_that_we_cut_keeps_its_last_info(preset):
    inner = gym.make_vec(TANK, 2, autoreset_mode=AutoresetMode.SAME_STEP)
    envs = ShieldVectorWrapper(inner, preset("water_tank"), on_empty="truncate")
    envs.reset(seed=0)
    inner.states[0] = 1, 2
    final = envs.step([1, 1])[-1]["final_info"]
    assert (final["cost"][0], final["shield_empty"][0], final["shield_action"][0]) == (3, True, 1)
    assert final["_cost"].tolist() == [True, False]


@pytest.mark.parametrize(
    ("space", "picked"),
    [
        (gym.spaces.Discrete(3, start=-1), None),
        (gym.spaces.MultiDiscrete([2, 2], start=[-1, 0]), None),
        (gym.spaces.MultiBinary([1, 2]), None),
        (gym.spaces.Box(-1, 1, (1,)), [-1, 0, 1]),
    ],
)
def test_the_action_that_ran_can_be_replayed(space, picked, tmp_path):
    options = {"safe": "abs(n) <= 2", "out_of_bounds": "unsafe", "check": False}
    shieldgym.synthesize(Line(space), "n[-5,5]", actions=picked, **options).save(
        tmp_path / "s.json"
    )
    env, again = (ShieldWrapper(Line(space), tmp_path / "s.json") for _ in range(2))
    envs = ShieldVectorWrapper(SyncVectorEnv([lambda: Line(space)]), tmp_path / "s.json")
    for each in (env, again, envs):
        each.reset(seed=0)
    env.action_space.seed(0)
    replaced = 0
    highest = max((env.action_space.sample() for _ in range(40)), key=np.sum)
    for chosen in [env.action_space.sample() for _ in range(8)] * 5 + [highest] * 6:
        seen, *_, info = env.step(chosen)
        assert env.action_space.contains(info["shield_action"])
        assert np.array_equal(envs.step([chosen])[-1]["shield_action"], [info["shield_action"]])
        same, *_, replayed = again.step(info["shield_action"])
        assert (same, replayed["shield_intervened"]) == (seen, False)
        replaced += info["shield_intervened"]
    assert replaced


@pytest.mark.parametrize("own", [[2, 0], [1, 1, 1, 0]])
def test_a_mask_for_switches_is_read_in_gymnasiums_form_and_in_sb3s(own):
    line = Line(gym.spaces.MultiBinary(2))
    options = {"safe": "n <= 2", "out_of_bounds": "unsafe", "check": False}
    shield = shieldgym.synthesize(line, "n[0,5]", **options)
    line.action_masks = lambda: np.array(own)
    assert ShieldWrapper(line, shield).reset()[1]["action_mask"].tolist() == [1, 0, 1, 0]


def test_the_environments_own_mask_is_not_blamed_on_the_shield(cliff):
    def no_left(env):
        env.action_masks = lambda: np.array([1, 1, 1, 0])
        return env

    env = ShieldWrapper(no_left(gym.make(CLIFF)), cliff, on_forbidden="raise")
    env.reset(seed=0)
    with walkers(cliff, wrap=no_left, on_forbidden="raise") as envs:
        for step in (env.step, lambda action: envs.step([UP, action])):
            with pytest.raises(shieldgym.ForbiddenActionError, match="environment's own mask"):
                step(LEFT)
            with pytest.raises(shieldgym.ForbiddenActionError, match="1 is forbidden in state"):
                step(RIGHT)
