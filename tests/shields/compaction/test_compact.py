import numpy as np
import pytest

import shieldgym
from shieldgym import GridShield, ShieldGymError, TreeShield, compact
from shieldgym.shields.compaction import compact as compacting
from shieldgym.shields.compaction.equivalence import agree
from shieldgym.shields.compaction.explicit_bounds import with_bounds_tests
from shieldgym.shields.provenance import Provenance
from shieldgym.spec.grid import Axis
from tests.shields.compaction.samples import (
    DATA,
    assert_same_masks,
    chain,
    grid_shield,
    needs_data,
    random_grid,
    random_labels,
    random_tree,
    telling_states,
)

methods = pytest.mark.parametrize("method", ["caap", "best"])


def cell_corners(shield):
    grids = np.meshgrid(*(edges[:-1] for edges in shield.edges), indexing="ij")
    return np.stack(grids, axis=-1).reshape(-1, len(grids))


@methods
def test_tree_equals_grid_at_every_cell_and_edge_and_outside(method):
    for seed in range(30):
        shield = random_grid(seed)
        tree = compact(shield, method=method, seed=seed, effort=0.01)
        expected = shield.action_sets[shield.labels.ravel()]
        np.testing.assert_array_equal(tree.mask(cell_corners(shield)), expected)
        assert_same_masks(shield, tree)
        assert tree.provenance["compaction"]["leaves"] == tree.n_leaves


@methods
@pytest.mark.parametrize("bounded", [False, True])
def test_any_tree_stays_the_same_and_never_grows(method, bounded):
    for seed in range(20):
        shield = random_tree(seed, k=1 + seed % 5, n_inner=5 * seed, bounded=bounded)
        tree = compact(shield, method=method, effort=0.01)
        assert_same_masks(shield, tree)
        assert tree.n_leaves <= shield.n_leaves


def test_best_is_never_larger_than_caap():
    for seed in range(15):
        shield = random_grid(seed, longest=20)
        by_caap = compact(shield, method="caap", seed=seed)
        best = compact(shield, seed=seed, effort=1e-6)
        assert best.n_leaves <= by_caap.n_leaves == best.provenance["compaction"]["caap_leaves"]
        assert by_caap.provenance["compaction"]["regions"] <= by_caap.n_leaves


@methods
@pytest.mark.parametrize("k", [7, 32])
def test_a_tree_whose_matrix_could_never_be_rasterised(method, k):
    shield = random_tree(k, k=k, n_inner=1200)
    assert_same_masks(shield, compact(shield, method=method, effort=0.1))


@pytest.mark.parametrize(("depth", "k"), [(20_000, 1), (1500, 2)])
def test_a_very_deep_tree(depth, k):
    shield = chain(depth, k)
    tree = compact(shield, effort=0.1)
    states = telling_states(shield)[::40]
    np.testing.assert_array_equal(tree.mask(states), shield.mask(states))
    assert tree.n_leaves == shield.n_leaves


def test_thousands_of_action_sets():
    shield = grid_shield(np.random.default_rng(0).permutation(1600).reshape(40, 40).repeat(2, 0))
    tree = compact(shield, effort=0.1)
    assert tree.n_leaves == 1600
    assert tree.provenance["compaction"]["minimal"]


@methods
def test_labels_with_equal_actions_merge(method):
    spec = grid_shield(np.zeros((2, 2), int)).spec
    shield = GridShield(spec, np.ones((2, 2), bool), np.eye(2, dtype=int))
    assert compact(shield, method=method).n_leaves == 1


def test_the_frame_is_kept():
    axes = [Axis("angle", -3.0, 3.0, 9, periodic=True), Axis("n", 2, 7, 5, integer=True)]
    labels = random_labels(np.random.default_rng(0), (9, 5))
    shield = grid_shield(labels, axes, names=["n", "unused", "angle"], provenance=Provenance("x"))
    tree = compact(shield)
    assert_same_masks(shield, tree)
    assert tree.provenance["method"] == "x"
    assert "compaction" not in shield.provenance


@methods
def test_the_same_seed_gives_the_same_bytes(method, tmp_path):
    shield = grid_shield(random_labels(np.random.default_rng(3), (30, 30, 9), 12))
    for name in "ab":
        compact(shield, method=method, seed=5, effort=0.5).save(tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_the_check_sees_one_cell_and_one_float():
    shield = grid_shield(random_labels(np.random.default_rng(0), (9, 9)))
    tree = compact(shield)
    labels = shield.labels.copy()
    labels[4, 4] ^= 1
    assert agree(shield, tree)
    assert not agree(GridShield(shield.spec, shield.action_sets, labels), tree)
    for direction in (-np.inf, np.inf):
        nodes = tree.nodes._replace(threshold=np.nextafter(tree.nodes.threshold, direction))
        moved = TreeShield(tree.spec, tree.action_sets, nodes)
        assert not agree(shield, moved)
        assert not agree(tree, moved)


def test_a_wrong_result_is_never_returned(monkeypatch):
    def wrong(tree, *_):
        return tree._replace(value=np.where(tree.axis < 0, 0, tree.value))

    monkeypatch.setattr(compacting, "levelled", wrong)
    with pytest.raises(AssertionError, match="differs"):
        compact(grid_shield([[0, 1], [2, 3]]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "cap"}, "Did you mean 'caap'"),
        ({"seed": -1}, "seed must be"),
        *(({"effort": effort}, "effort must be") for effort in (0, np.nan, np.inf, "high")),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises(ShieldGymError, match=message):
        compact(random_grid(0), **options)


@needs_data
@pytest.mark.parametrize(
    ("name", "authors", "target"),
    [
        ("random_walk", 44, 35),
        ("bouncing_ball", 1721, 1400),
        ("oil_pump", 5859, 3400),
        ("boost_converter", 7600, 6600),
    ],
)
def test_the_authors_shields(name, authors, target):
    tree = compact(shieldgym.load(DATA / f"{name}.zip", outside="unsafe"))
    assert tree.n_leaves <= target
    assert tree.provenance["compaction"]["caap_leaves"] <= 1.05 * authors
    assert tree.provenance["compaction"]["minimal"] == (name == "random_walk")


@pytest.mark.parametrize(
    ("model", "name", "paper"),
    [
        ("bouncing_ball", "paper", 2972),
        ("bouncing_ball", "energy", 79),
        ("boost_converter", None, 571),
        ("random_walk", None, 60),
        ("water_tank", None, 24),
    ],
)
def test_our_models_are_below_the_papers_sizes(preset, model, name, paper):
    tree = compact(preset(model, name))
    assert tree.provenance["compaction"]["caap_leaves"] <= paper
    assert compact(with_bounds_tests(tree)).n_leaves < paper
