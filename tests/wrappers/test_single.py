import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.utils.env_checker import check_env

import shieldgym
from shieldgym import ShieldGymError, ShieldGymWarning, ShieldWrapper
from shieldgym.adapters.env_names import make_env
from tests.toys import LINE, Line


@pytest.fixture(scope="module")
def shield():
    return shieldgym.synthesize(Line(), **LINE)


def started(env, shield, **options):
    wrapped = ShieldWrapper(env, shield, **options)
    wrapped.reset(seed=0)
    return wrapped


def test_a_forbidden_action_is_replaced_and_flagged_and_start_is_honoured(shield):
    env = started(Line(), shield, penalty=0.25)
    steps = [env.step(1) for _ in range(3)]
    assert env.unwrapped.taken == [1, 1, -1]
    assert [info["shield_intervened"] for *_, info in steps] == [False, False, True]
    assert [reward for _, reward, *_ in steps] == [1, 1, 0.75]
    mask = steps[1][-1]["action_mask"]
    assert (mask.dtype, mask.tolist()) == (np.int8, [1, 1, 0])
    env.action_space.seed(0)
    assert {env.action_space.sample(mask=mask) for _ in range(50)} == {-1, 0}


def test_raise_refuses_before_the_action_runs(shield):
    env = started(Line(), shield, on_forbidden="raise")
    env.step(1), env.step(1)
    with pytest.raises(shieldgym.ForbiddenActionError, match=r"Action 1 .*\(n=2\).*allows -1, 0"):
        env.step(1)
    assert env.unwrapped.taken == [1, 1]


def test_replacements(shield):
    def replaced(replacement):
        env = started(Line(), shield, replacement=replacement)
        for _ in range(40):
            env.unwrapped.state = np.array([2.0])
            env.step(1)
        return env.unwrapped.taken

    assert set(replaced("random")) == {-1, 0}
    assert replaced("random") == replaced("random")
    assert set(replaced(lambda state, mask, action: action - 1)) == {0}
    with pytest.raises(ShieldGymError, match="`replacement` chose 1"):
        replaced(lambda state, mask, action: action)


def pushed_out(shield, on_empty):
    """An environment whose next step ends where nothing is allowed."""
    env = started(Line(), shield, on_empty=on_empty, allow_mismatch=True)
    env.unwrapped.simulate_from = lambda state, action: np.array([4.0])
    return env


def test_on_empty_warn_allows_everything_flags_and_warns_once(shield):
    env = pushed_out(shield, "warn")
    with pytest.warns(ShieldGymWarning, match=r"\(n=4\)") as caught:
        infos = [env.step(1)[-1] for _ in range(3)]
    assert len(caught) == 1
    assert all(info["shield_empty"] and info["action_mask"].all() for info in infos)
    assert env.unwrapped.taken == [1, 1, 1]


def test_on_empty_raise_and_truncate(shield):
    env = pushed_out(shield, "raise")
    for _ in range(2):
        with pytest.raises(shieldgym.EmptyMaskError):
            env.step(0)
    assert env.unwrapped.taken == [0]
    with warnings.catch_warnings(action="error"):
        *_, terminated, truncated, info = pushed_out(shield, "truncate").step(0)
    assert (terminated, truncated, info["shield_empty"]) == (False, True, True)


def test_a_start_outside_the_safe_set_is_reported(shield):
    with pytest.raises(shieldgym.EmptyMaskError, match="outside the grid"):
        started(Line(begin=9), shield, on_empty="raise", allow_mismatch=True)


def test_the_float64_state_decides_and_not_its_rounded_observation():
    shield = shieldgym.synthesize(
        Line(), "n[-3,3]:6", safe="n < 2", simulate=lambda s, a: s, out_of_bounds="unsafe"
    )
    env = ShieldWrapper(Line(begin=2 - 1e-12), shield, on_empty="raise")
    observation, info = env.reset()
    assert not shield.mask(observation).any()
    assert info["action_mask"].all()


def test_multidiscrete_actions_are_one_joint_discrete():
    class Masked(Line):
        def action_masks(self):
            return np.array([1, 1, 1, 0, 1], bool)

    space = spaces.MultiDiscrete([3, 2], start=[-1, 0])
    env = started(Line(space), shieldgym.synthesize(Line(space), **LINE))
    assert env.action_space == spaces.Discrete(6)
    assert env.step(5)[-1]["action_mask"].tolist() == [1, 1, 1, 0, 0, 0]
    assert env.unwrapped.taken[0].tolist() == [1, 1]
    masked = started(Masked(space), env.shield, allow_mismatch=True)
    assert masked.action_masks().tolist() == [False, True] * 3


def test_hundreds_of_actions():
    space = spaces.Discrete(401, start=-200)
    shield = shieldgym.synthesize(Line(space), "n[-150,150]", safe="true", out_of_bounds="unsafe")
    states = np.arange(-150, 151)[:, None]
    assert np.array_equal(shield.mask(states), np.abs(states + np.arange(-200, 201)) <= 150)
    assert started(Line(space), shield).step(199)[0] == -150


def test_a_continuous_action_moves_to_the_nearest_allowed_one():
    space = spaces.Box(-2, 2, (1,))
    shield = shieldgym.synthesize(Line(space), actions=[-2, -1, 1, 2], **LINE)
    env = started(Line(space), shield)
    flags = [env.step(np.array([x], np.float32))[-1]["shield_intervened"] for x in (0.8, 1.9, 1e30)]
    assert np.ravel(env.unwrapped.taken).tolist() == [1, 1, -1]
    assert flags == [False, True, True]
    assert env.action_space == space
    assert started(Line(space), shield, discrete=True).step(3)[0] == 2
    with pytest.raises(ShieldGymError, match="not an action"):
        env.step(np.array([np.nan]))


def test_the_environments_own_mask_is_combined():
    taxi = gym.make(shieldgym.adapters.env_names.resolve("Taxi"))
    shield = shieldgym.synthesize(taxi, safe="s < 400 or reward > -1")
    env, differed = ShieldWrapper(taxi, shield), 0
    for seed in range(30):
        with warnings.catch_warnings(action="ignore"):
            state, info = env.reset(seed=seed)
        own, ours = taxi.unwrapped.action_mask(state), shield.mask([state])
        if (own & ours).any():
            assert info["action_mask"].tolist() == (own & ours).tolist()
            differed += (own != info["action_mask"]).any() and (ours != info["action_mask"]).any()
    assert differed


OTHERS = {
    "transform": lambda env: wrappers.TransformObservation(
        env, lambda x: 7 - x, env.observation_space
    ),
    "normalise": wrappers.NormalizeObservation,
    "stack": lambda env: wrappers.FrameStackObservation(env, 3),
    "limit": lambda env: wrappers.TimeLimit(env, 50),
}


@pytest.mark.parametrize("other", OTHERS)
@pytest.mark.parametrize("inside", [False, True])
def test_under_and_over_other_wrappers(shield, other, inside):
    wrap = OTHERS[other]
    env = ShieldWrapper(wrap(Line()), shield) if inside else wrap(ShieldWrapper(Line(), shield))
    env.reset(seed=0)
    for _ in range(20):
        observation, *_, info = env.step(1)
        assert info["action_mask"].tolist() == shield.mask(env.unwrapped.state).tolist()
        assert env.get_wrapper_attr("action_masks")().tolist() == info["action_mask"].tolist()
    assert observation.shape == wrap(Line()).observation_space.shape
    assert np.cumsum(env.unwrapped.taken).max() == 2


def test_an_action_wrapper_under_the_shield_is_reported(shield):
    with pytest.warns(ShieldGymWarning, match="Put it outside"):
        ShieldWrapper(wrappers.StickyAction(Line(), 0.5), shield)


def test_gymnasiums_checker_the_spec_and_pickling(preset, tmp_path):
    preset("bouncing_ball").save(tmp_path / "ball.json")
    env = ShieldWrapper(make_env("bouncing_ball"), tmp_path / "ball.json", replacement="random")
    with warnings.catch_warnings(action="ignore"):
        check_env(env, skip_render_check=True)
    rebuilt = gym.make(env.spec)
    assert isinstance(rebuilt, ShieldWrapper)
    env.reset(seed=1), rebuilt.reset(seed=1)
    copied = pickle.loads(pickle.dumps(env))
    assert len({tuple(e.step(1)[0]) for e in (env, rebuilt, copied)}) == 1


def test_a_shield_for_something_else_is_refused(preset, shield):
    ball = preset("bouncing_ball", "energy")
    with pytest.raises(ShieldGymError, match="another model: 'BouncingBall', not 'WaterTank'"):
        ShieldWrapper(make_env("water_tank"), ball)
    with pytest.raises(ShieldGymError, match=r"other parameters: gravity=9.81, not 9.0"):
        ShieldWrapper(make_env("bouncing_ball", {"gravity": 9.0}), ball)
    with pytest.raises(ShieldGymError, match=r"reads the state \(v, p, location\)"):
        ShieldWrapper(make_env("water_tank"), ball, allow_mismatch=True)
    with pytest.raises(ShieldGymError, match="actions are not those"):
        ShieldWrapper(Line(spaces.Discrete(3)), shield)
    lake = shieldgym.synthesize(gym.make("FrozenLake-v1", is_slippery=False), safe="true")
    with pytest.raises(ShieldGymError, match="is_slippery=False, not True"):
        ShieldWrapper(gym.make("FrozenLake-v1"), lake)
    started(make_env("bouncing_ball", {"gravity": 9.0}), ball, allow_mismatch=True)
    started(make_env("bouncing_ball", {"unsafe_penalty": 5, "render_mode": "rgb_array"}), ball)


def test_misuse(shield):
    for options in (
        {"on_empty": "x"},
        {"on_forbidden": "x"},
        {"replacement": "x"},
        {"penalty": -1},
    ):
        with pytest.raises(ShieldGymError):
            ShieldWrapper(Line(), shield, **options)
    with pytest.raises(gym.error.ResetNeeded):
        ShieldWrapper(Line(), shield).step(0)
    with pytest.raises(ShieldGymError, match="not an action"):
        started(Line(), shield).step(2)
    with pytest.raises(ShieldGymError, match="no attribute 'position'"):
        started(Line(), shield, state="position")
    with pytest.raises(ShieldGymError, match="whole state"):
        started(Line(), shield, state=lambda env: [0, 0])
