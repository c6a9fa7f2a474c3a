"""What every command has in common."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from shieldgym.scripts.cli import COMMANDS
from shieldgym.scripts.options import parse_kwargs

SCRIPTS = Path(__file__).parents[2] / "scripts"
TANK = Path(__file__).parents[1] / "fixtures" / "shield-v1-grid.json"


@pytest.mark.parametrize("name", COMMANDS)
@pytest.mark.slow
def test_each_command_is_a_script_whose_help_has_an_example(name):
    text = subprocess.check_output([sys.executable, SCRIPTS / f"{name}.py", "--help"], text=True)
    assert f"shieldgym {name}" in text.partition("Example")[2]
    assert "--json" in text


def test_the_list_of_commands_and_an_unknown_one():
    def run(*words):
        command = [sys.executable, "-m", "shieldgym.scripts.cli", *words]
        return subprocess.run(command, capture_output=True, text=True)

    assert all(name in run("--help").stdout for name in ("synthesize", "reproduce"))
    wrong = run("synthesise")
    assert (wrong.returncode, wrong.stdout) == (2, "")
    assert "Did you mean 'synthesize'" in wrong.stderr


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["synthesize"], "Missing option '--env'"),
        (["synthesize", "--env", "bouncing_bal"], "Did you mean 'bouncing_ball'"),
        (
            ["synthesize", "--env", "water_tank", "--grid", "level[0,20]\nphse"],
            "Did you mean 'phase'",
        ),
        (
            ["synthesize", "--env", "water_tank", "--samples", "many"],
            "Invalid value for '--samples'",
        ),
        (["synthesize", "--env", "water_tank", "--sample", "3"], "No such option"),
        (["synthesize", "--env", "water_tank", "--env-kwargs", "inflow=2,5"], "point in decimals"),
        (["synthesize", "--env", "water_tank", "--inverse", "a = b"], "Give --transform too"),
        (
            ["synthesize", "--env", "CartPole-v1", "--env-kwargs", "mass=2"],
            "Cannot make CartPole-v1",
        ),
        (["synthesize", "--env", "Pendulum-v1", "--actions", "one"], "Cannot read --actions"),
        (
            ["evaluate", "--env", "water_tank", "--shield", "missing.json"],
            "Cannot read missing.json",
        ),
        (["evaluate", "--env", "random_walk", "--shield", TANK], "another model"),
        (
            ["evaluate", "--env", "water_tank", "--shield", TANK, "--env-kwargs", "inflow=2"],
            "inflow=3, not 2",
        ),
        (["verify", TANK, "--env", "water_tank", "--budget", "0.5"], "budget must be"),
        (["verify", TANK, "--env", "water_tank", "--replay", "level=3"], "lacks phase, action"),
        (["explain", TANK, "--env", "water_tank", "--state", "level=3,5"], "decimal comma"),
        (["info", __file__], "not valid JSON"),
        (["info", "."], "Is a directory"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_error_is_one_line_that_names_its_cause(cli, words, cause):
    code, out, err = cli(*words, "--json")
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_an_output_that_cannot_be_written_is_found_first(cli, monkeypatch):
    monkeypatch.setattr("shieldgym.synthesis.synthesize.synthesize", None)
    assert "does not exist" in cli("synthesize", "--env", "water_tank", "--out", "no/x.json").err


def test_json_stays_clean_when_an_environment_prints(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "chatty.py").write_text(
        "import gymnasium\nfrom tests.toys import Line\nprint('hello')\n"
        "gymnasium.register('Chatty-v0', lambda: print('made') or Line())"
    )
    options = ["--grid", "n[-5,5]", "--safe", "abs(n) < 3", "--json"]
    result = cli("synthesize", "--env", "chatty:Chatty-v0", *options)
    assert json.loads(result.out)["n_cells"] == 11
    assert result.err.startswith("hello\nmade\n")


def test_the_keys_of_evaluate_and_info(cli):
    result = json.loads(
        cli("evaluate", "--env", "water_tank", "--shield", TANK, "--runs", 1, "--json").out
    )
    assert result.keys() >= {
        "runs",
        "unsafe_runs",
        "unsafe_interval",
        "cost_mean",
        "left_safe_set_runs",
    }
    assert result["cost_interval"] == [None, None]
    assert json.loads(cli("info", TANK, "--json").out)["counts"]["nothing"] == 18
    assert "[0, 0.00053] at 99%" in cli("evaluate", "--env", "water_tank", "--shield", TANK).out
    assert "[0.9995, 1] at 99%" in cli("evaluate", "--env", "water_tank", "--policy", "first").out


def test_a_transform_and_a_box_from_the_command_line(cli):
    own = ["--transform", "e = 9.81*p + v^2/2", "--inverse", "p = (e - v^2/2)/9.81"]
    grid = ["--grid", "e[0,100]:25, v[-13,13]:26, location"]
    assert cli("synthesize", "--env", "bouncing_ball", *grid, *own, "--out", "own.json").code == 0
    assert cli("synthesize", "--env", "bouncing_ball", "--transform", "energy").code == 0
    assert cli("diff", "own.json", "shield.json").code == 0
    pendulum = [
        "--env",
        "Pendulum-v1",
        "--variables",
        "a,w",
        "--safe",
        "abs(w) < 9",
        "--actions",
        "-2,0,2",
    ]
    made = cli("synthesize", *pendulum, "--grid", "a[-pi,pi]:4 periodic, w[-8.5,8.5]:4", "--json")
    assert json.loads(made.out)["actions"] == ["-2", "0", "2"]


@pytest.mark.parametrize(
    "text",
    [
        '{"a": -1.5, "b": false, "c": "x", "d": [1, 2]}',
        "a=\u22121.5, b=False, c=x, d=[1, 2],",
        "{'a': -1.5, 'b': False, 'c': 'x', 'd': [1, 2]}",
        "a = -15e-1,\n b=false, c='x', d=[1,2]",
    ],
)
def test_environment_arguments_as_people_write_them(text):
    assert parse_kwargs(text) == {"a": -1.5, "b": False, "c": "x", "d": [1, 2]}
