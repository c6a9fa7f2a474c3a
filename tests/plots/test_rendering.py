import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from matplotlib import pyplot

import shieldgym
from shieldgym.adapters.env_names import make_env
from shieldgym.models.palette import BLUE, ORANGE, VERMILION
from shieldgym.registration import BUILT_IN
from tests.plots.pixels import area, where

without_a_screen = pytest.mark.filterwarnings("ignore:.*cannot open a window")


class Heater(shieldgym.CompiledModel):
    variables = (shieldgym.Variable.real("heat", 0, 10), "drift")
    action_names = ("off", "on")
    safe = "heat < 9"

    def start(self, rng):
        return 5.0, 0.0


def frame(name, state, action=None):
    env = make_env(name, {"render_mode": "rgb_array"})
    env.reset(seed=0, options={"state": state})
    if action is not None:
        env.step(action)
    return env.render()


def centre(name, state):
    """Where the blue is: rightwards and upwards."""
    rows, columns = where(frame(name, state), BLUE)
    return np.array([columns.mean(), -rows.mean()])


@pytest.mark.parametrize(
    ("name", "state", "other", "direction"),
    [
        ("bouncing_ball", (0, 2, 0), (0, 9, 0), (0, 1)),
        ("bouncing_ball", (0, 2, 0), (0, 40, 0), (0, 1)),
        ("boost_converter", (1, 15, 73, 0), (3, 15, 73, 0), (1, 0)),
        ("boost_converter", (1, 15, 73, 0), (1, 14.6, 73, 0), (0, -1)),
        ("random_walk", (0.2, 0.2), (0.7, 0.2), (1, 0)),
        ("random_walk", (0.2, 0.2), (0.2, 0.7), (0, 1)),
        ("water_tank", (4, 0), (16, 0), (0, 1)),
    ],
)
def test_the_picture_follows_the_state(name, state, other, direction):
    moved = centre(name, other) - centre(name, state)
    np.testing.assert_array_equal(np.sign(np.trunc(moved / 10)), direction)


@pytest.mark.parametrize(
    ("name", "state"),
    [("bouncing_ball", (0, 8, 0)), ("boost_converter", (1, 15, 73, 0)), ("water_tank", (9, 0))],
)
def test_the_picture_shows_the_last_action(name, state):
    assert area(frame(name, state, 0), ORANGE) == 0 < area(frame(name, state, 1), ORANGE)


def test_an_unsafe_state_has_a_red_header():
    assert area(frame("water_tank", (1, 0)), VERMILION) == 0
    assert area(frame("water_tank", (1, 0), 0), VERMILION) > 10_000


def test_a_model_with_no_picture_of_its_own_gets_gauges():
    def blue(*state):
        model = Heater(render_mode="rgb_array")
        model.reset(options={"state": state})
        return area(model.render(), BLUE)

    assert blue(8, 0) - blue(0, 0) == pytest.approx(2 * (blue(4, 0) - blue(0, 0)), rel=0.03)
    assert blue(0, -50) < blue(0, 0) < blue(0, 50) < blue(1e30, np.inf)
    assert blue(np.nan, np.nan) < 100


def test_rendering_without_a_mode_says_so():
    with pytest.warns(UserWarning, match="render_mode"):
        assert Heater().render() is None


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_vector_form_renders_what_the_single_one_does(name):
    vector = gym.make_vec(BUILT_IN[name].id, 1, render_mode="rgb_array")
    single = make_env(name, {"render_mode": "rgb_array"})
    vector.reset(seed=1)
    single.reset(seed=1)
    np.testing.assert_array_equal(vector.render(), [single.render()])
    vector.step([1])
    single.step(1)
    np.testing.assert_array_equal(vector.render(), [single.render()])


@without_a_screen
@pytest.mark.parametrize("count", [None, 3], ids=["single", "vector"])
def test_human_mode_keeps_one_window_up_to_date_until_closed(count):
    env_id, before = BUILT_IN["water_tank"].id, pyplot.get_fignums()
    if count:
        env = gym.make_vec(env_id, count, render_mode="human")
    else:
        env = gym.make(env_id, render_mode="human")
    env.reset(seed=0)
    env.step([1] * count if count else 1)
    assert env.render() is None
    (number,) = set(pyplot.get_fignums()) - set(before)
    shown = np.asarray(pyplot.figure(number).axes[0].images[0].get_array())
    expected = frame("water_tank", (10, 0), 1)
    np.testing.assert_array_equal(shown[:320, :480], expected)
    assert area(shown, BLUE) == (count or 1) * area(expected, BLUE)
    pickle.dumps(copy.deepcopy(env.unwrapped))
    env.close()
    env.close()
    assert pyplot.get_fignums() == before


def test_human_mode_says_when_there_is_no_screen():
    with (
        make_env("water_tank", {"render_mode": "human"}) as env,
        pytest.warns(shieldgym.ShieldGymWarning, match="cannot open a window"),
    ):
        env.reset()


@pytest.mark.parametrize("name", [*BUILT_IN, "vector"])
@pytest.mark.slow
def test_record_video_writes_each_step(name, tmp_path):
    from moviepy import VideoFileClip

    folder, always = str(tmp_path / "videos"), {"episode_trigger": lambda _: True}
    if name == "vector":
        envs = gym.make_vec(BUILT_IN["water_tank"].id, 2, render_mode="rgb_array")
        env, action = gym.wrappers.vector.RecordVideo(envs, folder, **always), np.ones(2, int)
    else:
        single = make_env(name, {"render_mode": "rgb_array"})
        env, action = gym.wrappers.RecordVideo(single, folder, **always), 1
    env.reset(seed=0)
    env.step(action)
    env.step(action)
    env.close()
    (video,) = (tmp_path / "videos").glob("*.mp4")
    with VideoFileClip(video) as clip:
        assert clip.n_frames == 3
        assert area(clip.get_frame(0), BLUE, tolerance=30) > 50


def test_making_and_rendering_a_model_does_not_load_matplotlib():
    code = (
        "import sys, gymnasium, shieldgym\n"
        "env = gymnasium.make('shieldgym/WaterTank-v0', render_mode='rgb_array')\n"
        "env.reset(); env.render(); env.close()\n"
        "sys.exit('matplotlib' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
