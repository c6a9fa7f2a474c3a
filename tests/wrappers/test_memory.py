import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

import shieldgym
from shieldgym import ShieldGymError, ShieldGymWarning, ShieldVectorWrapper, ShieldWrapper
from shieldgym.wrappers.memory import features
from tests.shields.remembering import KINDS, remembering
from tests.toys import LINE, Line
from tests.wrappers.wandering import Wander, expected

pytestmark = pytest.mark.filterwarnings("ignore:No action is allowed", "ignore:.*repeats actions")

INSIDE = {
    "nothing": lambda env: env,
    "rewards": lambda env: wrappers.TransformReward(env, lambda reward: -reward),
    "repeats": lambda env: wrappers.RepeatAction(env, 2),
    "autoreset": wrappers.Autoreset,
}


@pytest.mark.parametrize(
    ("kinds", "inside"),
    [*((kinds, "nothing") for kinds in KINDS), *(("monitor plans", name) for name in INSIDE)],
)
def test_the_wrapper_follows_the_unwrapped_environment(kinds, inside):
    shield, rng, core = remembering(kinds), np.random.default_rng(0), Wander()
    env, seen = ShieldWrapper(INSIDE[inside](core), shield), set()
    env.reset(seed=0)
    for _ in range(60):
        *_, terminated, truncated, info = env.step(rng.integers(3))
        if (terminated or truncated) and inside != "autoreset":
            info = env.reset()[1]
        memory, mask = expected(shield, core)
        assert np.array_equal(env.memory, memory)
        assert np.array_equal(info["action_mask"], mask)
        seen.add(tuple(memory))
    assert len(seen) > 2
    assert not {"step", "reset"} & vars(core).keys()


def holding_a_plan(env):
    env.reset(seed=0)
    while not np.all(env.memory):
        env.step(env.action_masks().argmax(axis=-1))
    return env


@pytest.mark.parametrize("vector", [False, True])
def test_a_copy_takes_the_memory_along_and_then_has_its_own(vector):
    shield = remembering("plans")
    make = lambda: ShieldVectorWrapper(SyncVectorEnv([Wander]), shield)  # noqa: E731
    env = holding_a_plan(make() if vector else ShieldWrapper(Wander(), shield))
    twins, held = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))], env.memory

    def masks(env):
        return [env.step([0] if vector else 0)[-1]["action_mask"].tolist() for _ in range(8)]

    original = masks(env)
    for twin in twins:
        assert np.array_equal(twin.memory, held)
        assert masks(twin) == original


def test_a_state_that_is_set_voids_the_plan_and_not_the_monitor():
    shield = remembering("monitor plans")
    env = holding_a_plan(ShieldWrapper(Wander(), shield))
    envs = holding_a_plan(ShieldVectorWrapper(SyncVectorEnv([Wander] * 2), shield))
    monitor, both = env.memory[0], envs.memory
    env.unwrapped.state = envs.env.envs[1].state = np.array([0.1, 1])
    assert env.memory.tolist() == [monitor, 0]
    assert envs.memory.tolist() == [both[0].tolist(), [both[1, 0], 0]]


class Kicked(gym.Wrapper):
    def step(self, action):
        result = self.env.step(action)
        self.unwrapped.state = self.unwrapped.state * 0.5
        return result


def test_a_wrapper_that_sets_the_state_voids_every_plan():
    env = ShieldWrapper(Kicked(Wander()), remembering("plans"))
    env.reset(seed=0)
    assert not any(env.step(step % 3) and env.memory.any() for step in range(20))


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_a_vector_equals_a_wrapper_on_each_environment(kind, mode):
    shield, rng = remembering("monitor clock budget"), np.random.default_rng(0)
    shown = {"memory_in_observation": True, "mask_in_observation": True}
    inner = kind([Wander] * 2, autoreset_mode=mode)
    if kind is AsyncVectorEnv and mode is AutoresetMode.SAME_STEP:
        with pytest.raises(ShieldGymError, match="hides the final states"):
            ShieldVectorWrapper(inner, shield, **shown)
        shown = {}
    ours = ShieldVectorWrapper(inner, shield, **shown)
    each = SyncVectorEnv(
        [lambda: ShieldWrapper(Wander(), shield, **shown)] * 2, autoreset_mode=mode
    )
    assert ours.observation_space == each.observation_space
    np.testing.assert_equal(ours.reset(seed=0)[0], each.reset(seed=0)[0])
    ends = 0
    for actions in rng.integers(3, size=(60, 2)):
        (*results, infos), (*wanted, theirs) = ours.step(actions), each.step(actions)
        np.testing.assert_equal(results, wanted)
        assert np.array_equal(infos["action_mask"], theirs["action_mask"])
        assert np.array_equal(ours.memory, each.get_attr("memory"))
        ends += (done := results[2] | results[3]).sum()
        if "final_obs" in theirs:
            np.testing.assert_equal(list(infos["final_obs"]), list(theirs["final_obs"]))
            for key in ["shield_action", "shield_intervened"] + ["action_mask"] * bool(shown):
                assert np.array_equal(*(i["final_info"][key][done] for i in (infos, theirs)))
        if mode is AutoresetMode.DISABLED and done.any():
            for envs in (ours, each):
                envs.reset(options={"reset_mask": done})
    ours.close()
    assert ends > 5


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_native_vector_starts_each_episode_with_a_fresh_memory(mode):
    rule = "0 < level < 20 and (action == on implies not held(prev(action == on), 3))"
    shield = shieldgym.synthesize(gym.make("shieldgym/WaterTank-v0"), safe=rule, check=False)
    inner = gym.make_vec("shieldgym/WaterTank-v0", 2, max_episode_steps=4, autoreset_mode=mode)
    envs, ran = ShieldVectorWrapper(inner, shield, memory_in_observation=True), []
    envs.reset(seed=0)
    while len(ran) < 8:
        observations, *_, truncated, infos = envs.step([1, 1])
        assert envs.observation_space.contains(observations)
        ran += infos["shield_action"][:1][infos["_shield_action"][:1]].tolist()
        if mode is AutoresetMode.DISABLED and truncated.any():
            envs.reset(options={"reset_mask": truncated})
    assert ran == [1, 1, 1, 0] * 2


def test_a_vector_says_when_it_cannot_see_the_reward_that_the_rule_reads():
    inner = wrappers.vector.NormalizeReward(AsyncVectorEnv([Wander]))
    ShieldVectorWrapper(inner, remembering("plans"))
    with pytest.warns(ShieldGymWarning, match="NormalizeReward may change"):
        ShieldVectorWrapper(inner, remembering("monitor"))
    inner.close()


@pytest.mark.parametrize(
    ("space", "keys"),
    [
        (spaces.Box(-1, 1, (2,)), None),
        (spaces.Discrete(3, start=2), None),
        (spaces.Tuple([spaces.Discrete(2), spaces.Box(0, 1, (1,))]), None),
        (spaces.Dict(a=spaces.Discrete(2)), {"a", "shield_memory"}),
        (spaces.Box(0, 255, (4, 4, 3), np.uint8), {"observations", "shield_memory"}),
    ],
)
def test_the_memory_joins_any_observation(space, keys):
    shield, fixed = remembering("plans"), space.sample()

    def make():
        return wrappers.TransformObservation(Wander(), lambda _: fixed, space)

    env = ShieldWrapper(make(), shield, memory_in_observation=True)
    envs = ShieldVectorWrapper(SyncVectorEnv([make]), shield, memory_in_observation=True)
    seen, batch = holding_a_plan(env).step(0)[0], holding_a_plan(envs).step([0])[0]
    assert env.observation_space.contains(seen)
    assert envs.observation_space.contains(batch)
    shown = features(shield, env.memory[None])[0]
    assert np.array_equal(seen["shield_memory"] if keys else seen[-3:], shown)
    assert keys is None or set(seen) == keys


def test_a_plain_shield_adds_no_memory_and_the_spec_keeps_the_options(tmp_path):
    shield = shieldgym.synthesize(Line(), **LINE)
    plain = ShieldWrapper(Line(), shield, memory_in_observation=True)
    assert (plain.observation_space, plain.memory.size) == (Line.observation_space, 0)
    tank = gym.make("shieldgym/WaterTank-v0")
    rule = "0 < level < 20 and (changed(action) implies not prev(changed(action)))"
    shieldgym.synthesize(tank, safe=rule).save(path := tmp_path / "tank.json")
    env = ShieldWrapper(tank, path, mask_in_observation=True, memory_in_observation=True)
    rebuilt = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    assert rebuilt.observation_space == env.observation_space
    with pytest.warns(UserWarning, match="different from the unwrapped"):
        check_env(rebuilt, skip_render_check=True)
