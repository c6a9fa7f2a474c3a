import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

import shieldgym
from shieldgym import ShieldGymError, ShieldGymWarning, ShieldVectorWrapper, ShieldWrapper
from tests.toys import LINE, Line

MAKERS = [lambda: Line(length=3), lambda: Line(length=5), lambda: Line(length=4)]


@pytest.fixture(scope="module")
def shield():
    return shieldgym.synthesize(Line(), **LINE)


def play(envs, mode, choose, steps=40):
    """Yields each step's results, resetting by hand where the mode asks for it."""
    envs.reset(seed=0)
    for _ in range(steps):
        observations, rewards, terminated, truncated, infos = envs.step(choose())
        yield observations, rewards, terminated, truncated, infos
        if mode is AutoresetMode.DISABLED and (terminated | truncated).any():
            observations, infos = envs.reset(options={"reset_mask": terminated | truncated})
            yield observations, 0 * rewards, terminated & False, truncated & False, infos


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_it_equals_a_wrapper_on_each_environment(shield, kind, mode):
    batched = ShieldVectorWrapper(kind(MAKERS, autoreset_mode=mode), shield, penalty=0.5)
    each = [lambda make=make: ShieldWrapper(make(), shield, penalty=0.5) for make in MAKERS]
    singles = SyncVectorEnv(each, autoreset_mode=mode)

    def run(envs):
        rng = np.random.default_rng(0)
        return list(play(envs, mode, lambda: rng.choice([-1, 1, 1, 1, 1], 3)))

    ours, theirs = run(batched), run(singles)
    batched.close()
    assert sum(step[-1]["shield_intervened"].sum() for step in ours) > 5
    for (*results, infos), (*expected, _) in zip(ours, theirs, strict=True):
        assert all(map(np.array_equal, results, expected))
        assert infos["action_mask"].dtype == np.int8
        assert np.array_equal(infos["action_mask"], shield.mask(results[0]))
        assert np.array_equal(infos["shield_intervened"], results[1] == 0.5)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_native_vector_model_pairs_each_mask_with_its_state(preset, mode):
    shield = preset("water_tank")
    inner = gym.make_vec("shieldgym/WaterTank-v0", 4, max_episode_steps=4, autoreset_mode=mode)
    finals = []
    for observations, _, terminated, _, infos in play(
        ShieldVectorWrapper(inner, shield), mode, lambda: np.array([0, 0, 1, 1])
    ):
        assert not terminated.any()
        assert np.array_equal(infos["action_mask"], shield.mask(observations))
        if "final_obs" in infos:
            finals.append(infos["final_info"]["action_mask"])
            assert np.array_equal(finals[-1], shield.mask(np.stack(infos["final_obs"])))
    assert (mode is AutoresetMode.SAME_STEP) == any(not mask.all() for mask in finals)


def test_an_ignored_action_is_not_refused(shield):
    envs = ShieldVectorWrapper(
        SyncVectorEnv([lambda: Line(length=2)]), shield, on_forbidden="raise"
    )
    assert [step[0].item() for step in play(envs, None, lambda: [1], 4)] == [1, 2, 0, 1]


class Leaky(Line):
    def simulate_from(self, state, action):
        return state + 2


@pytest.mark.parametrize(
    ("mode", "expected"),
    [
        (AutoresetMode.NEXT_STEP, [2, 4, 0, 2, 4]),
        (AutoresetMode.SAME_STEP, [2, 0, 2, 0, 2]),
        (AutoresetMode.DISABLED, [2, 4, 0, 2, 4]),
    ],
)
def test_truncating_resets_that_episode_alone(shield, mode, expected):
    inner = SyncVectorEnv([Line, Leaky], autoreset_mode=mode)
    envs = ShieldVectorWrapper(inner, shield, on_empty="truncate")
    steps = list(play(envs, mode, lambda: [1, 0], 5))[:5]
    assert [step[0][1].item() for step in steps] == expected
    assert steps[1][3].tolist() == steps[1][4]["shield_empty"].tolist() == [False, True]
    assert all(step[0][0] > 0 for step in steps)
    assert not steps[2][3].any()
    if mode is AutoresetMode.SAME_STEP:
        assert steps[1][4]["final_obs"][1] == 4


def test_an_empty_mask_warns_or_raises(shield):
    def run(on_empty):
        envs = ShieldVectorWrapper(SyncVectorEnv([Line, Leaky]), shield, on_empty=on_empty)
        return list(play(envs, None, lambda: [0, 0], 3))

    with pytest.warns(ShieldGymWarning):
        assert run("warn")[-1][-1]["action_mask"].all()
    with pytest.raises(shieldgym.EmptyMaskError):
        run("raise")


def test_gymnasiums_own_vector_cartpole_with_four_environments():
    options = {"variables": "x,dx,theta,dtheta", "safe": "abs(theta) < 0.2", "samples": 2}
    grid = "theta[-0.2,0.2]:60, dtheta[-3,3]:60"
    shield = shieldgym.synthesize(gym.make("CartPole-v1"), grid, out_of_bounds="unsafe", **options)
    envs = ShieldVectorWrapper(gym.make_vec("CartPole-v1", 4), shield)  # Its state is 4 by 4.
    assert (
        max(np.abs(step[0][:, 2]).max() for step in play(envs, None, lambda: [0, 1, 0, 1], 300))
        < 0.2
    )


def test_own_masks_are_combined():
    name = shieldgym.adapters.env_names.resolve("Taxi")
    shield = shieldgym.synthesize(gym.make(name), safe="true")
    envs = ShieldVectorWrapper(gym.make_vec(name, 3), shield)
    rng, taxi = np.random.default_rng(0), gym.make(name).unwrapped
    for states, rewards, *_, infos in play(envs, None, lambda: rng.integers(6, size=3)):
        assert infos["action_mask"].tolist() == [taxi.action_mask(s).tolist() for s in states]
        assert (rewards > -10).all()


def test_each_wrapper_refuses_the_others_environment(shield):
    with pytest.raises(ShieldGymError, match="use ShieldWrapper"):
        ShieldVectorWrapper(Line(), shield)
    with pytest.raises(ShieldGymError, match="one Gymnasium environment"):
        ShieldWrapper(SyncVectorEnv([Line]), shield)
