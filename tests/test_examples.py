import re
import runpy
from pathlib import Path

import gymnasium as gym
import pytest

from tests.predictive.carts import small_budgets

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
SHORTENED = {
    "sac_with_callback.py": 'ENV_ID, STEPS = "tests/Pole-v0", 150',
    "cleanrl_sac.py": 'ENV_ID, RULE, STEPS, WARM_UP = "tests/Pole-v0", "not terminated", 150, 120',
}
"""These take minutes, so they run on a smaller task."""

gym.register(
    "tests/Pole-v0",
    "gymnasium.envs.mujoco.inverted_pendulum_v5:InvertedPendulumEnv",
    max_episode_steps=60,
)


@pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_an_example_runs_and_is_safe(example, capsys, tmp_path, monkeypatch):
    if example.name in SHORTENED:
        monkeypatch.chdir(tmp_path)
        text = re.sub("(?m)^ENV_ID, .*", SHORTENED[example.name], example.read_text())
        with small_budgets():
            exec(text.replace("refit_every=", "refit_steps=2000, refit_every="), {})
    else:
        runpy.run_path(str(example), run_name="__main__")
    output = capsys.readouterr().out
    assert "Unsafe runs        0;" in output
    assert "Left the safe set  0 runs" in output
