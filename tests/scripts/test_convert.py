import json

from shieldgym import load
from shieldgym.spec.grid import Axis
from tests.shields.compaction.samples import grid_shield
from tests.shields.formats.test_gridshielding import zipped


def test_a_zip_becomes_ours_with_the_chosen_outside_rule(cli, tmp_path):
    (tmp_path / "theirs.zip").write_bytes(zipped())
    result = cli("convert", "theirs.zip", "--outside", "safe", "--out", "ours.json", "--json")
    assert json.loads(result.out) == {"out": "ours.json", "format": "shieldgym", "n_cells": 6}
    assert not result.err
    assert load("ours.json").spec.outside == "safe"


def test_a_loss_needs_consent(cli, tmp_path):
    grid_shield([1, 2], [Axis("x", 0, 1, 2, periodic=True)]).save("shield.json")
    arguments = ["convert", "shield.json", "--out", "theirs", "--format", "stratetrees"]
    assert cli(*arguments).code == 2
    result = cli(*arguments, "--lossy")
    assert result.code == 0
    assert result.err.startswith("warning: The file does not hold the wrapping of x")
    assert json.loads((tmp_path / "theirs").read_text())["root"]["var"] == "x"


def test_an_unknown_suffix(cli):
    assert "Cannot tell the format" in cli("convert", "shield.json", "--out", "shield.npy").err
