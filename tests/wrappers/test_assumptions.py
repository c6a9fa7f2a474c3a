"""The guard checks what a guarantee assumes of an episode, in every way of running one."""

import copy
import json
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import shieldgym
from shieldgym import ShieldGymError, ShieldGymWarning, ShieldVectorWrapper, ShieldWrapper
from shieldgym.agents import ShieldVecEnv
from tests.certificates.support import synthesize
from tests.certificates.test_wrapped_runs import (
    CART,
    COOLING,
    Cannon,
    EpisodePerLife,
    FireOnReset,
    GoalCart,
    NeverDone,
    Ridge,
    SmoothCart,
    overheated,
)

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")
WAYS = ["single", "next step", "same step", "stable baselines"]


class Driver:
    """One environment under a shield, with episodes that restart by themselves."""

    def __init__(self, way, make, shield, options=None):
        self.way = way
        if way == "single":
            self.env = ShieldWrapper(make(), shield)
        elif way == "stable baselines":
            self.env = ShieldVecEnv(make(), shield, 1)
            self.env.seed(0)
            self.env.set_options(options)
            self.env.reset()
            return
        else:
            mode = AutoresetMode[way.upper().replace(" ", "_")]
            self.env = ShieldVectorWrapper(SyncVectorEnv([make], autoreset_mode=mode), shield)
        self.env.reset(seed=0, options=options)

    @property
    def core(self):
        return self.env.unwrapped if self.way == "single" else self._vector_core()

    def _vector_core(self):
        if self.way == "stable baselines":
            return self.env.get_attr("unwrapped")[0]
        return self.env.unwrapped.envs[0].unwrapped

    def step(self, action, times=1):
        for _ in range(times):
            if self.way != "single":
                self.env.step(np.array([action]))
            elif any(self.env.step(action)[2:4]):
                self.env.reset()


@pytest.fixture(scope="module")
def ridge():
    return synthesize(Ridge(), grid="x[0,8]", safe="x > 0", risk=0.05, horizon=60)


@pytest.fixture(scope="module")
def cooling():
    return synthesize(Cannon(), **COOLING)


@pytest.mark.parametrize("way", WAYS)
def test_the_horizon_is_warned_of_just_before_the_step_past_it(way):
    def lake(limit):
        return lambda: gym.make("FrozenLake-v1", max_episode_steps=limit)

    shield, up = synthesize(lake(10)(), safe="not terminated or reward > 0", risk=0.1), 3
    Driver(way, lake(10), shield).step(up, 35)
    longer = Driver(way, lake(50), shield)
    longer.step(up, 10)
    with pytest.warns(ShieldGymWarning, match="past 10 steps"):
        longer.step(up)
    longer.step(up, 5)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("form", [lambda shield: shield, shieldgym.compact])
def test_a_start_that_the_risk_was_not_computed_for(way, form, ridge):
    Driver(way, Ridge, form(ridge)).step(1, 30)
    with pytest.warns(ShieldGymWarning, match=r"starts in \(x=5\)"):
        Driver(way, Ridge, form(ridge), {"start": 5}).step(1)


def test_the_covered_starts_are_saved_and_listed(ridge, tmp_path, cli):
    ridge.save(tmp_path / "ridge.json")
    loaded = shieldgym.load(tmp_path / "ridge.json")
    assert np.flatnonzero(loaded.covers_starts(np.arange(9.0)[:, None])).tolist() == [6]
    assert "An episode takes at most 60 steps." in loaded.assumptions
    assert json.loads(cli("info", "ridge.json", "--json").out)["assumptions"] == loaded.assumptions
    assert "An episode takes at most 60 steps." in cli("info", "ridge.json").out


def test_an_evaluation_past_the_horizon_has_a_note(ridge):
    results = [shieldgym.evaluate(Ridge(), shield=ridge, runs=2, max_steps=n) for n in (60, 61)]
    assert [len(result.notes) for result in results] == [0, 1]


@pytest.mark.parametrize("way", WAYS)
def test_an_end_that_a_wrapper_hides(way):
    shield = synthesize(gym.make("CliffWalking-v1"), safe="reward > -100")
    for wrap in (lambda env: env, gym.wrappers.Autoreset, NeverDone):
        run = Driver(way, lambda wrap=wrap: wrap(gym.make("CliffWalking-v1")), shield)
        run.step(0)
        run.step(1, 11)
        with warnings.catch_warnings(record=True, action="always") as said:
            run.step(2, 1 if wrap is NeverDone else 3)
        assert ["hides" in str(warning.message) for warning in said] == [True] * (wrap is NeverDone)


def test_a_step_after_the_end():
    shield = synthesize(gym.make("CliffWalking-v1"), safe="reward > -100")
    env = ShieldWrapper(gym.make("CliffWalking-v1"), shield)
    env.reset(seed=0)
    assert [env.step(action)[2] for action in [0, *[1] * 11, 2]][-1]
    with pytest.raises(ShieldGymWarning, match="no reset"):
        env.step(3)
    assert env.unwrapped.s == 47


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("wrap", [FireOnReset, EpisodePerLife])
def test_the_memory_follows_what_a_reset_really_did(way, wrap, cooling):
    def make():
        return gym.wrappers.TimeLimit(wrap(Cannon()), 13)

    run, shots = Driver(way, make, cooling), 0
    for _ in range(60):
        run.step(1)
        shots += run.core.actions[-1:] == [1]
        assert not overheated(run.core)
    assert shots > 10


def test_evaluate_judges_a_shot_within_the_reset():
    options = {"safe": COOLING["safe"], "runs": 3, "max_steps": 1}
    for env, unsafe in ((Cannon(), 0), (FireOnReset(Cannon()), 3)):
        result = shieldgym.evaluate(env, lambda _, masks: [1] * len(masks), **options)
        assert result.unsafe_runs == unsafe


def test_a_memory_that_the_shield_cannot_have_is_refused(cooling):
    env = ShieldWrapper(Cannon(), cooling)
    env.reset(seed=0)
    env.step(1)
    saved = env.memory
    with pytest.raises(ShieldGymError, match="not a memory"):
        env.memory = [99]
    assert env.memory == saved


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_of_a_wrapper_has_a_guard_of_its_own(clone, cooling):
    env = ShieldWrapper(Cannon(), cooling)
    env.reset(seed=0)
    twin = clone(env)
    twin.step(1)
    assert [env.action_masks()[1], twin.action_masks()[1]] == [True, False]


def test_only_an_unlisted_action_counts_as_rounded():
    shield = synthesize(SmoothCart(), actions=[-1, 0.1, 1], **CART)
    wanted = np.array([[0.1], [0.4], [7.0]])
    envs = ShieldVectorWrapper(SyncVectorEnv([SmoothCart] * 3), shield, penalty=1)
    envs.reset(seed=0)
    _, rewards, _, _, infos = envs.step(wanted)
    assert infos["shield_rounded"].tolist() == [False, True, True]
    assert not rewards.any()
    env = ShieldWrapper(SmoothCart(), shield)
    env.reset(seed=0)
    assert [env.step(action)[4]["shield_rounded"] for action in wanted] == [False, True, True]


def test_hindsight_without_the_infos_is_warned_of():
    env = ShieldWrapper(GoalCart(), synthesize(GoalCart(), **CART), penalty=10)
    assert env.compute_reward(np.ones(1), np.ones(1), {"shield_intervened": True}) == -10
    with pytest.warns(ShieldGymWarning, match="copy_info_dict"):
        env.compute_reward(np.ones((2, 1)), np.ones((2, 1)), np.array([{}, {}]))


def test_the_json_of_a_spec_holds_a_shield_object():
    lake = gym.make("FrozenLake-v1", is_slippery=False)
    shield = synthesize(lake, safe="not terminated or reward > 0")
    env = gym.wrappers.RecordEpisodeStatistics(ShieldWrapper(lake, shield))
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.get_wrapper_attr("shield").document()["sha256"] == shield.document()["sha256"]
    with pytest.raises(ValueError, match="`state` is a function"):
        ShieldWrapper(lake, shield, state=lambda core: core.s).spec.to_json()
