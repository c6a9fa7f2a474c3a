import pytest

from shieldgym import ShieldGymError
from shieldgym.agents.recipes import ALGORITHMS, read_overrides, recipe_for
from shieldgym.registration import BUILT_IN

TEXT = "gamma = 0.5\nenvs = 2\n[water_tank.dqn]\nenvs = 3 # é\n[random_walk.dqn]\nenvs = 4\n"


@pytest.mark.parametrize("model", BUILT_IN)
def test_each_model_has_a_whole_recipe_of_its_own(model):
    for algo in ALGORITHMS:
        own, default = recipe_for(model, algo, {}), recipe_for(None, algo, {})
        assert own.keys() == default.keys()
        assert algo in ("dp", "sac") or own != default


def test_overrides_win_and_take_the_type_of_the_default():
    recipe = recipe_for("water_tank", "ppo", {"steps": 1e3, "gamma": 1, "layers": (4,)})
    assert repr([recipe[name] for name in ("steps", "gamma", "layers")]) == "[1000, 1.0, [4]]"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_in_any_encoding_gives_the_table_for_this_run(tmp_path, encoding):
    path = tmp_path / "my récipe.toml"
    path.write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert read_overrides(path, "water_tank", "dqn") == {"gamma": 0.5, "envs": 3}
    assert read_overrides(path, None, "dqn") == {"gamma": 0.5, "envs": 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gamma 0.5", "not valid TOML"),
        ("[water_tnak.dqn]\nenvs = 1", "Did you mean 'water_tank'"),
        ("[default]\nenvs = 1", r"as in \[default.dqn\]"),
        ("[default.ppo]\nenvs = 1", "sets nothing for this run"),
        ("gama = 0.5", "Did you mean 'gamma'"),
        ("gamma = 1.5", "at most 1"),
        ("learning_rate = nan", "must be a number"),
        ("learning_rate = 0", "above 0"),
        ("envs = 0", "at least 1"),
        ("envs = true", "whole number"),
        ("futile = 1", "true or false"),
        ("layers = 64", "must list sizes"),
        ("activation = 'gelu'", "Unknown activation"),
    ],
)
def test_a_wrong_file_is_explained(tmp_path, text, message):
    (tmp_path / "r.toml").write_text(text)
    with pytest.raises(ShieldGymError, match=message):
        recipe_for(None, "dqn", read_overrides(tmp_path / "r.toml", None, "dqn"))
