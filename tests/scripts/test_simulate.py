import csv
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image, ImageSequence

from shieldgym.models.palette import BLUE, VERMILION
from tests.plots.pixels import area


class Blind(gym.Env):
    action_space = observation_space = gym.spaces.Discrete(2)

    def __init__(self, render_mode=None):
        self.render_mode = render_mode

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.s = 0
        return 0, {}

    def step(self, action):
        return 0, 0.0, True, False, {}


class Broken(Blind):
    metadata = {"render_modes": ["rgb_array"], "render_fps": 5}  # noqa: RUF012

    def render(self):
        return None


def rows_of(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def frames_of(path):
    with Image.open(path) as film:
        return [np.array(frame.convert("RGB")) for frame in ImageSequence.Iterator(film)]


def test_the_plot_the_csv_and_the_gif_show_the_same_run(cli):
    outputs = ("--out", "run.png", "--out", "run.csv", "--out", "run.gif")
    result = cli("simulate", "--env", "water_tank", "--policy", "first", *outputs, "--json")
    summary = {"steps": 4, "cost": 0, "replaced_actions": 0, "unsafe": True}
    assert json.loads(result.out)["runs"] == [summary]
    levels = [float(row["level"]) for row in rows_of("run.csv")]
    assert levels == [10, 9, 7, 4, 0]
    frames = frames_of("run.gif")
    water = np.array([area(frame, BLUE, 12) for frame in frames])
    np.testing.assert_allclose(10 * water / water[0], levels, atol=0.2)
    assert [area(frame, VERMILION, 12) > 0 for frame in frames] == [False] * 4 + [True]
    assert area("run.png", VERMILION) > 0


def test_a_shield_keeps_the_same_policy_safe(cli, preset):
    preset("water_tank").save("tank.json")
    result = cli("simulate", "--env", "water_tank", "--policy", "first", "--shield", "tank.json")
    assert result.out.splitlines()[1].split()[1::3] == ["200", "no"]
    assert area("simulation.png", VERMILION) == 0 < area("simulation.png", BLUE, 30)


def test_a_seed_repeats_its_runs(cli):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        result = cli(
            "simulate", "--env", "random_walk", "--runs", 12, "--seed", seed, "--out", f"{name}.csv"
        )
    assert rows_of("a.csv") == rows_of("b.csv") != rows_of("c.csv")
    assert "12 runs in all" in result.out


@pytest.mark.parametrize(
    ("arguments", "column"),
    [
        (["CartPole-v1", "--variables", "x,dx,theta,dtheta"], "theta"),
        (["CliffWalking-v1", "--env-kwargs", "is_slippery=True"], "s"),
        (["Pendulum-v1", "--actions", str(np.linspace(-2, 2, 201).tolist())], "s1"),
    ],
    ids=["pole", "cliff", "pendulum"],
)
def test_any_gymnasium_environment_is_plotted_and_filmed(cli, arguments, column):
    outputs = ("--out", "run.svg", "--out", "run.csv", "--out", "run.gif")
    result = cli("simulate", "--env", *arguments, *outputs, "--max-steps", 8, "--gif-steps", 6)
    assert result.code == 0
    assert "first 6 steps" in result.out
    assert "No safety property" in result.out
    assert len({row[column] for row in rows_of("run.csv")}) > 1
    assert 1 < len(frames_of("run.gif")) <= 7
    assert Path("run.svg").read_text().startswith("<?xml")


@pytest.mark.filterwarnings("ignore:.*WARN")
@pytest.mark.parametrize(("kind", "message"), [(Blind, "'rgb_array'"), (Broken, "returned None")])
def test_an_environment_that_cannot_be_filmed_says_why(cli, monkeypatch, kind, message):
    monkeypatch.setitem(gym.registry, "Own-v0", gym.envs.registration.EnvSpec("Own-v0", kind))
    result = cli("simulate", "--env", "Own-v0", "--out", "run.gif")
    assert (result.code, message in result.err) == (2, True)
    assert cli("simulate", "--env", "Own-v0", "--out", "run.csv").code == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "missing/run.png"], "does not exist"),
        (["--out", "run.txt"], ".csv, .gif"),
        (["--show", "levle"], "Did you mean 'level'"),
        (["--runs", 0], "at least 1"),
        (["--out", "run.gif", "--gif-steps", 0], "at least 1"),
    ],
)
def test_a_mistake_is_one_line_and_found_before_anything_is_written(cli, arguments, message):
    result = cli("simulate", "--env", "water_tank", "--out", "run.csv", *arguments)
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err
    assert not list(Path().iterdir())
