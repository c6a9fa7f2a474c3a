import json

import pytest

from shieldgym.registration import BUILT_IN


def test_json_lists_every_model_with_its_variants_presets_and_transforms(cli):
    models = json.loads(cli("envs", "--json").out)["models"]
    assert list(models) == list(BUILT_IN)
    cells = [model["presets"]["default"]["n_cells"] for model in models.values()]
    assert cells == [1_430_000, 24_000, 136_800, 40_000, 168]
    variants = {name: model["variant_of"] for name, model in models.items() if model["variant_of"]}
    assert variants == {"bouncing_ball_random_period": "bouncing_ball"}
    ball = models["bouncing_ball"]
    assert ball["presets"]["energy"]["n_cells"] == 1300
    assert ball["transforms"]["energy"]["forward"] == {"e": "9.81 * p + v**2 / 2"}


def test_one_model_by_any_spelling(cli):
    out = cli("envs", "Boost-Converter").out
    assert out.startswith("boost_converter\n")
    assert "n=3, m=20, random noise" in out
    assert "water_tank" not in out


@pytest.mark.parametrize(("name", "message"), [("tank", "water_tank"), ("CartPole-v1", "built-in")])
def test_another_name_is_refused(cli, name, message):
    result = cli("envs", name)
    assert (result.code, message in result.err) == (2, True)


@pytest.mark.parametrize("command", ["envs", "plot", "simulate", "reproduce"])
def test_help_has_an_example(cli, command):
    assert f"  shieldgym {command}" in cli(command, "--help").out.partition("Example")[2]
