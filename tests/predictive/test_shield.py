"""A predictive shield among the others: its file, the commands, and when `synthesize` takes one."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import shieldgym
from shieldgym import PredictiveShield, ShieldGymError, ShieldWrapper
from shieldgym.shields.file import checksum
from tests.predictive.carts import (
    Cart,
    cart,
    full_force,
    furthest,
    pushed,
    quick_shield,
    small_budgets,
)

STORED = Path(__file__).parents[1] / "fixtures" / "version-3" / "cart.json"
gym.register("tests/HillCart-v0", Cart, max_episode_steps=60)


def test_a_file_round_trips(box_shield, listed_shield, tmp_path):
    for shield in (box_shield, listed_shield):
        shield.save(path := tmp_path / "shield.json")
        assert json.loads(path.read_text())["version"] == 3
        assert shieldgym.load(path).document()["sha256"] == shield.document()["sha256"]


def test_a_stored_file_of_version_3_still_shields():
    assert 0.7 < furthest(pushed(ShieldWrapper(cart(), STORED), full_force)) < 1


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2}, "Unknown kind of shield"),
        ({"backups": []}, "needs a first backup"),
        ({"backups": [{"kind": "linear", "name": "", "gains": [[1]]}]}, "rows of 2 numbers"),
        ({"backups": [{"kind": "pickle", "name": ""}]}, "Unknown kind of backup"),
        ({"terminal_set": {"centre": [0, "0"]}}, "must be a finite number"),
        ({"plan_steps": 10**12}, "may be at most"),
        ({"margin": {"draws": 0, "hold": 1, "clearance": None}}, "at least 1"),
    ],
)
def test_a_wrong_field_is_named(change, words, tmp_path):
    document = json.loads(STORED.read_text()) | change
    (path := tmp_path / "bad.json").write_text(
        json.dumps(document | {"sha256": checksum(document)})
    )
    with pytest.raises(ShieldGymError, match=words):
        shieldgym.load(path)


def test_what_needs_a_grid_refuses_it_by_name(box_shield, tmp_path):
    for call in (
        shieldgym.compact,
        lambda shield: shieldgym.export(shield, tmp_path / "shield.h"),
        lambda shield: shieldgym.diff(shield, shield),
        lambda shield: shieldgym.explain(shield, cart()),
        lambda shield: shield.mask([0, 0]),
        shieldgym.plot,
    ):
        with pytest.raises(ShieldGymError, match="PredictiveShield"):
            call(box_shield)


def test_verify_passes_a_sound_shield_and_fails_one_for_other_physics(box_shield):
    class Steep(Cart):
        def wind(self):
            return 2.0 * (self.state[0] > 0) + 0.2

    sound = shieldgym.verify(box_shield, cart(), budget=200)
    assert (sound.ok, sound.transitions) == (True, 200)
    wrong = shieldgym.verify(box_shield, cart(Steep), budget=200, allow_mismatch=True)
    assert (wrong.ok, wrong.leaks > 0) == (False, True)
    assert "broke the rule" in str(wrong)


def test_plot_marks_each_step_where_the_shield_stepped_in(box_shield, tmp_path):
    runs = shieldgym.simulate(cart(), lambda seen, masks: np.ones((1, 1)), shield=box_shield)
    ax = shieldgym.plot(box_shield, tmp_path / "runs.png", runs=runs, axes="x, v")
    (dots,) = (line for line in ax.lines if line.get_label() == "the shield stepped in")
    assert dots.get_xdata().tolist() == runs[0]["x"][:-1][runs[0].replaced].tolist() != []


def test_the_commands_take_it(cli):
    env = "--env", "tests/HillCart-v0"
    with small_budgets():
        made = cli("synthesize", *env, "--safe", "abs(x) < 1", "--predictive", "--json")
    assert json.loads(made.out)["kind"] == "predictive"
    assert "terminal set" in cli("info", "shield.json").out
    assert cli("verify", "shield.json", *env, "--budget", 100).code == 0
    result = cli("evaluate", *env, "--shield", "shield.json", "--runs", 2, "--json")
    assert json.loads(result.out)["unsafe_runs"] == 0
    assert "stepped in" in cli("plot", "shield.json", *env).out
    assert cli("simulate", *env, "--shield", "shield.json", "--out", "runs.png").code == 0
    for refused in (
        ["compact", "shield.json"],
        ["train", *env, "--shield", "shield.json", "--algo", "dqn"],
    ):
        assert "PredictiveShield" in cli(*refused).err
    assert "module:name" in cli("synthesize", *env, "--backup", "brake").err


class Train(gym.Env):
    """Four carts on springs, of which only the first is driven."""

    action_space = gym.spaces.Discrete(3)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (8,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-0.05, 0.05, 8)
        return self.state.copy(), {}

    def step(self, action):
        a, b, c, d, *speeds = self.state.tolist()
        forces = action - 1 + b - a, a + c - 2 * b, b + d - 2 * c, c - d
        speeds = [0.9 * v + 0.2 * force for v, force in zip(speeds, forces, strict=True)]
        places = [x + 0.2 * v for x, v in zip((a, b, c, d), speeds, strict=True)]
        self.state = np.array([*places, *speeds])
        return self.state.copy(), 0.0, False, False, {}


@pytest.mark.parametrize(
    ("env", "rule", "reason"),
    [
        (cart(listed=True), 'total(info["cost"] / 4) < 0.2', "a grid cannot enforce total"),
        (gym.wrappers.TimeLimit(Train(), 40), "abs(s0) < 1 and abs(s3) < 1", "8 real axes"),
    ],
)
def test_synthesize_turns_to_it_by_itself_and_says_why(env, rule, reason):
    shield = quick_shield(env, rule, predictive="auto")
    assert isinstance(shield, PredictiveShield)
    assert shield.provenance["method"] == "predictive"
    assert reason in shield.provenance["plans"]["reason"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"predictive": "yes"}, "must be True, False or 'auto'"),
        ({"predictive": True, "grid": "x[-1,1]:9"}, "`grid` is for a grid shield"),
        ({"risk": 0.1, "backup": print}, "`risk` is for a grid shield, and `backup`"),
        ({"predictive": False, "policy": print}, "`predictive=False` is for a grid shield"),
        ({"backup": 3}, "must be a function"),
    ],
)
def test_arguments_that_do_not_go_together_are_refused(options, words):
    with pytest.raises(ShieldGymError, match=words):
        shieldgym.synthesize(cart(), safe="abs(x) < 1", **options)
