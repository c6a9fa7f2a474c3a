import json
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from shieldgym import compact, synthesize
from shieldgym.adapters.env_names import make_env

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "fixtures" / "run-v1-dqn"
QUICK = ["--steps", 256, "--set", "envs=8, checkpoints=1", "--set", "validation_runs=2"]


@pytest.fixture
def tank(cli, preset):
    preset("water_tank").save("tank.json")
    return ["--env", "water_tank", "--shield", "tank.json"]


def test_default_folders_are_fresh_and_the_suggested_command_works(cli, tank):
    first = cli("train", *tank, *QUICK)
    assert "Unsafe episodes  0 of" in first.out
    _, *command = shlex.split(first.out.partition("Next")[2])
    assert command[-1] == str(Path("runs/water_tank-dqn-1"))
    assert json.loads(cli(*command, "--runs", 2, "--json").out)["notes"] == []
    Path("mine.toml").write_text("[water_tank.dqn]\ngamma = 0.5\nenvs = 2\n")
    second = json.loads(cli("train", *tank, *QUICK, "--recipe", "mine.toml", "--json").out)
    assert Path(second["folder"]) == Path("runs/water_tank-dqn-2")
    recipe = json.loads(Path(second["folder"], "config.json").read_text())["recipe"]
    assert (recipe["gamma"], recipe["envs"], recipe["steps"]) == (0.5, 8, 256)


@pytest.mark.slow
def test_the_script_keeps_its_best_agent_on_ctrl_c_and_resumes(cli, tank):
    arguments = [*tank, "--steps", "900000000", "--set", "envs=8, checkpoints=1", "--json"]
    script = [sys.executable, ROOT / "scripts" / "train.py", *arguments]
    with subprocess.Popen(
        script,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell starts background jobs with Ctrl-C ignored, and children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert any(line.startswith("Training (best cost") for line in process.stderr)
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=120)
        finally:
            process.kill()
    stopped = json.loads(out)
    assert (process.returncode, stopped["finished"], "Traceback" in err) == (130, False, False)
    assert cli("evaluate", *tank, "--agent", stopped["folder"], "--runs", 2).code == 0
    more = ["--resume", "--steps", stopped["steps"] + 64, "--json"]
    resumed = json.loads(cli("train", "--env", "water_tank", *more).out)
    assert (resumed["folder"], resumed["finished"]) == (stopped["folder"], True)


def test_any_gymnasium_environment_with_its_arguments(cli):
    env = ["--env", "FrozenLake-v1", "--env-kwargs", "is_slippery=False"]
    safe = ["--safe", "not terminated or reward > 0"]
    assert cli("synthesize", *env, *safe, "--grid", "s[0,15]", "--out", "lake.json").code == 0
    shielded = [*env, "--shield", "lake.json"]
    run = json.loads(cli("train", *shielded, *QUICK, "--algo", "ppo", "--json").out)
    assert (run["episodes"] > 0, run["unsafe_episodes"]) == (True, 0)
    result = cli("evaluate", *shielded, "--agent", run["folder"], "--runs", 2, "--json")
    assert json.loads(result.out)["unsafe_runs"] == 0


def test_dynamic_programming(cli, tank):
    assert "cost 195 in validation" in cli("train", *tank, "--algo", "dp", "--out", "best").out
    assert cli("simulate", *tank, "--agent", "best", "--out", "run.csv").code == 0


def test_evaluating_an_agent_under_another_shield_or_none_is_said(cli, tank, preset):
    def notes(*options):
        result = cli("evaluate", *tank[:2], "--agent", STORED, "--runs", 2, "--json", *options)
        return " ".join(json.loads(result.out)["notes"])

    compact(preset("water_tank")).save("tree.json")
    synthesize(make_env("water_tank"), safe="1 < level < 19").save("strict.json")
    assert notes("--shield", "tank.json") == notes("--shield", "tree.json") == ""
    assert "trained under another shield" in notes("--shield", "strict.json")
    assert "now has no shield" in notes()
    assert "trained with inflow=3, not 4" in notes("--env-kwargs", "inflow=4")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "--algo", "dqm"], "Did you mean 'dqn'"),
        (["train", "--steps", 0], "steps must be"),
        (["train", "--seed", -1], "seed must be"),
        (["train", "--set", "gama=1"], "Did you mean 'gamma'"),
        (["train", "--set", "gamma"], "Cannot read --set"),
        (["train", "--recipe", "no.toml"], "Cannot read no.toml"),
        (["train", "--shield", "no.json"], "Cannot read no.json"),
        (["train", "--shield", STORED / "shield.json"], "made for another model"),
        (["train", "--correct-only"], "needs a shield"),
        (["train", "--resume"], "no run of random_walk"),
        (["train", "--out", "file"], "is a file"),
        (["train", "--out", "file/run"], "Cannot write file/run"),
        (["train", "--out", "."], "is not empty"),
        (["evaluate", "--agent", STORED], "trained on shieldgym/WaterTank-v0, not on RandomWalk"),
        (["evaluate", "--agent", STORED, "--policy", "first"], "not both"),
        (["evaluate", "--agent", "."], "has no config.json"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(cli, tmp_path, arguments, message):
    Path("file").touch()
    result = cli(*arguments, "--env", "random_walk")
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
