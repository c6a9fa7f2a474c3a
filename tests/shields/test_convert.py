import json
import warnings
import zipfile
from dataclasses import replace

import numpy as np
import pytest

import shieldgym
from shieldgym import (
    GridShield,
    ShieldGymError,
    ShieldGymWarning,
    Transform,
    Variable,
    compact,
    convert,
    diff,
    load,
)
from shieldgym.spec.actions import Actions
from shieldgym.spec.grid import Axis
from tests.shields.compaction.samples import (
    DATA,
    assert_same_masks,
    chain,
    grid_shield,
    needs_data,
    random_grid,
    random_tree,
    telling_states,
)
from tests.shields.formats.test_stratetrees import leaf_id

pytestmark = pytest.mark.filterwarnings("error::shieldgym.ShieldGymWarning")
foreign_files = pytest.mark.parametrize("file", ["a.zip", "a.tree.json"])


@pytest.mark.parametrize("file", ["a.json", "a.zip", "a.tree.json"])
def test_round_trip(file, tmp_path):
    warnings.filterwarnings("ignore", "Only shieldgym")
    for seed in range(8):
        grid = random_grid(seed, longest=7)
        for shield in (grid, compact(grid, method="caap")):
            convert(shield, tmp_path / file)
            back = load(tmp_path / file)
            states = telling_states(grid)
            np.testing.assert_array_equal(back.mask(states), grid.mask(states))
            assert back.action_names == grid.action_names


def test_another_tool_reads_our_tree_alike_outside_too(tmp_path):
    for shield in (random_grid(0), random_grid(1), random_tree(0, bounded=True)):
        convert(shield, tmp_path / "a.tree.json")
        document = json.loads((tmp_path / "a.tree.json").read_text())
        states = telling_states(shield, special=())
        found = [document["id_to_actionset"][leaf_id(document, state)] for state in states]
        assert found == shield.mask(states).tolist()


def test_another_tool_reads_our_zip_alike_and_its_bytes_repeat(tmp_path):
    shield = grid_shield([[0, 3, 1], [2, 2, 1]], [Axis("b", 0, 2, 2, True), Axis("x", 1, 2.5, 3)])
    for name in ("a.zip", "b.zip"):
        convert(shield, tmp_path / name)
    assert (tmp_path / "a.zip").read_bytes() == (tmp_path / "b.zip").read_bytes()
    with zipfile.ZipFile(tmp_path / "a.zip") as archive:
        meta, cells = json.loads(archive.read("meta.json")), np.load(archive.open("grid.npy"))
    assert cells.tolist() == shield.labels.tolist()
    assert meta["id_to_actionset"]["2"] == [False, True]
    assert (meta["bounds"], meta["granularity"]) == ([[0, 1], [2, 2.5]], [1, 0.5])
    assert meta["bvars"] == [0]


def test_a_very_deep_tree_round_trips(tmp_path):
    convert(chain(3000), tmp_path / "a.tree.json")
    assert_same_masks(chain(3000), load(tmp_path / "a.tree.json"))


def test_what_only_we_read_from_a_zip_is_said(tmp_path):
    shield = grid_shield([1, 2], names=["switch", "x0"], outside="safe")
    with pytest.warns(ShieldGymWarning, match=r"outside the grid.*come from \(switch, x0\)"):
        convert(shield, tmp_path / "a.zip")
    assert_same_masks(shield, load(tmp_path / "a.zip"))
    with pytest.warns(ShieldGymWarning, match="itself says"):
        assert load(tmp_path / "a.zip", outside="unsafe").spec.outside == "safe"


def unrepresentable():
    transform = Transform("e = 2*x", "x = e/2").bind([Variable("x")])
    plain = grid_shield([1, 2])
    spec = replace(plain.spec, actions=Actions(("l", "r"), ((-1.0,), (1.0,)), "box"))
    return [
        (grid_shield([1, 2], [Axis("e", 0, 1, 2)], names=["x"], transform=transform), "e = 2"),
        (grid_shield([1, 2], [Axis("x", 0, 1, 2, periodic=True)]), "wrapping of x"),
        (GridShield(spec, plain.action_sets, plain.labels), "actions' values"),
    ]


@foreign_files
@pytest.mark.parametrize(("shield", "loss"), unrepresentable())
def test_no_meaning_is_lost_in_silence(file, shield, loss, tmp_path):
    with pytest.raises(ShieldGymError, match=f"{loss}.*--lossy"):
        convert(shield, tmp_path / file)
    assert not list(tmp_path.iterdir())
    with pytest.warns(ShieldGymWarning, match=loss):
        convert(shield, tmp_path / file, lossy=True)
    back = load(tmp_path / file)
    assert back.variables == shield.spec.grid.names
    assert back.mask(shield.edges[0][:2, None]).tolist() == [[True, False], [False, True]]


def test_a_tree_needs_a_grid_that_fits_it_to_become_a_zip(tmp_path):
    tree, path = chain(3), tmp_path / "a.zip"
    with pytest.raises(ShieldGymError, match="needs a finite grid"):
        convert(tree, path)
    with pytest.raises(ShieldGymError, match="inside a cell"):
        convert(tree, path, grid="x0[0,4]:4", lossy=True)
    with pytest.warns(ShieldGymWarning, match="beyond the given grid"):
        convert(tree, path, grid="x0[0,3]:6", lossy=True)
    assert load(path).labels.tolist() == [0, 1, 1, 2, 2, 0]


@needs_data
def test_the_authors_tree_gives_back_their_zip(tmp_path):
    theirs = DATA / "oil_pump.zip"
    tree = load(DATA / "oil_pump.tree.json", action_sets=theirs, outside="unsafe")
    with pytest.raises(ShieldGymError, match="within rounding"):
        convert(tree, tmp_path / "a.zip")
    with pytest.warns(ShieldGymWarning, match="within rounding|between whole values of p"):
        convert(tree, tmp_path / "a.zip", lossy=True)
    assert diff(tmp_path / "a.zip", load(theirs, outside="unsafe")).equivalent


def test_the_files_hold_what_stratetrees_loaders_need(preset, tmp_path):
    tank = preset("water_tank")
    shieldgym.convert(tank, tmp_path / "tank.tree.json")
    assert json.loads((tmp_path / "tank.tree.json").read_text())["actions"] == [0, 1]
    assert shieldgym.load(tmp_path / "tank.tree.json").action_names == tank.action_names
    with warnings.catch_warnings(action="ignore"):
        shieldgym.convert(tank, tmp_path / "tank.zip")
    with zipfile.ZipFile(tmp_path / "tank.zip") as archive:
        assert json.loads(archive.read("meta.json"))["env_id"] == "shieldgym/WaterTank-v0"
