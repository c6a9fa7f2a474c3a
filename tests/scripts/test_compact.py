import json

from shieldgym import load
from tests.shields.compaction.samples import assert_same_masks, grid_shield
from tests.shields.formats.test_stratetrees import SETS, TREE


def test_it_writes_an_equal_tree_and_reports_regions_and_leaves(cli):
    shield = grid_shield([[1, 1, 2], [1, 1, 3]])
    shield.save("shield.json")
    result = cli("compact", "shield.json")
    assert result.code == 0
    assert "3 regions" in result.out
    assert "3 leaves, depth 2, proven minimal" in result.out
    assert_same_masks(shield, load("compact.json"))


def test_json_and_the_options_for_a_foreign_file(cli, tmp_path):
    (tmp_path / "theirs.json").write_text(json.dumps(TREE))
    options = ["--action-sets", json.dumps(SETS), "--method", "caap", "--seed", 4, "--json"]
    facts = json.loads(cli("compact", "theirs.json", "--out", "tree.json", *options).out)
    assert (facts["method"], facts["seed"], facts["regions"], facts["leaves"]) == ("caap", 4, 3, 3)
    assert load("tree.json").n_leaves == 3


def test_an_unwritable_output_is_found_first(cli):
    result = cli("compact", "missing.json", "--out", "nowhere/tree.json")
    assert (result.code, result.out) == (2, "")
    assert result.err.startswith("error: Cannot write nowhere/tree.json")
    assert result.err.count("\n") == 1
