import json
from pathlib import Path

import pytest

import shieldgym
from shieldgym.models.palette import BLUE, DARK, LIGHT, ORANGE
from tests.plots.pixels import area


@pytest.fixture
def tank(cli, preset):
    preset("water_tank").save("tank.json")
    return "tank.json"


def test_the_colours_cover_the_picture_as_the_cells_do_the_grid(cli, tank):
    result = cli("plot", tank, "--json")
    data = json.loads(result.out)
    assert (data["out"], data["axes"], data["at"]) == ("shield.png", ["level", "phase"], {})
    assert data["legend"] == {"nothing": DARK, "off": BLUE, "on": ORANGE, "off, on": LIGHT}
    areas = [area("shield.png", colour) for colour in data["legend"].values()]
    cells = [168 * pixels / sum(areas) for pixels in areas]
    assert cells == pytest.approx([18, 9, 16, 125], abs=0.8)  # The spec hides a little.


def test_at_cuts_the_converter_at_a_load(cli, preset):
    preset("boost_converter").save("converter.json")
    for load in (30, 200):
        result = cli("plot", "converter.json", "--at", f"R={load}", "--out", f"{load}.png")
        assert result.out == f"Wrote {load}.png: x1 and x2 at R={load}.\n"
    # A heavy load drains the capacitor, so that more states must charge it.
    assert area("30.png", ORANGE) > area("200.png", ORANGE)
    result = cli("plot", "converter.json", "--at", "switch=on", "--json")
    assert "switch is not used" in result.err
    assert json.loads(result.out)["at"] == {"R": 115}


def test_regions_and_runs_are_drawn_over_a_tree(cli, preset):
    shieldgym.compact(preset("water_tank")).save("tree.json")
    cli("plot", "tree.json", "--out", "plain.png")
    cli("plot", "tree.json", "--out", "regions.png", "--regions")
    result = cli("plot", "tree.json", "--out", "runs.png", "--env", "water_tank", "--runs", 2)
    assert result.code == 0
    assert area("regions.png", LIGHT) < area("plain.png", LIGHT) - 1000
    assert area("runs.png", "black", 40) > area("plain.png", "black", 40) + 1000


def test_a_foreign_file_takes_its_options(cli, tank):
    root = {"var": "x", "bound": 0, "low": {"action": 7}, "high": {"action": 8}}
    Path("t.json").write_text(json.dumps({"variables": ["x"], "actions": [0, 1], "root": root}))
    result = cli("plot", "t.json", "--action-sets", '{"7": [true, true], "8": [true, false]}')
    assert (result.code, result.err) == (0, "")
    assert area("shield.png", LIGHT) / area("shield.png", DARK) == pytest.approx(3, rel=0.02)


@pytest.mark.parametrize(
    ("env", "options", "axes"),
    [
        (["CliffWalking-v1"], ["--safe", "reward > -100"], ["s"]),
        (
            ["CartPole-v1", "--env-kwargs", "sutton_barto_reward=True"],
            [
                *("--variables", "x,dx,theta,dtheta", "--safe", "abs(theta) < 0.2"),
                *("--grid", "theta[-0.2,0.2]:20, dtheta[-3,3]:20", "--out-of-bounds", "unsafe"),
            ],
            ["theta", "dtheta"],
        ),
        (
            ["Pendulum-v1", "--env-kwargs", "g=9.0"],
            [
                *("--variables", "theta,w", "--safe", "abs(w) < 6", "--actions", "-2,0,2"),
                *("--grid", "theta[-pi,pi]:12 periodic, w[-9,9]:12"),
            ],
            ["theta", "w"],
        ),
    ],
    ids=["cliff", "pole", "pendulum"],
)
@pytest.mark.slow
def test_any_gymnasium_environment_runs_on_its_map(cli, env, options, axes):
    assert cli("synthesize", "--env", *env, *options, "--samples", 1, "--workers", 1).code == 0
    data = json.loads(cli("plot", "shield.json", "--env", *env, "--max-steps", 30, "--json").out)
    assert (data["axes"], data["runs"]) == (axes, 1)
    assert area("shield.png", DARK) > 10_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "missing/map.png"], "does not exist"),
        (["--out", "map.gif"], ".png, .svg, .pdf"),
        (["--runs", 3], "--env"),
        (["--env", "random_walk"], "another model"),
        (["--axes", "levle,phase"], "Did you mean 'level'"),
        (["--regions"], "shieldgym compact"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_the_earlier_picture(cli, tank, arguments, message):
    Path("shield.png").write_text("earlier")
    result = cli("plot", tank, *arguments)
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err
    assert Path("shield.png").read_text() == "earlier"
