from shieldgym import TreeShield
from shieldgym.shields.compaction.bounds import BoundsMatrix
from shieldgym.shields.compaction.levelling import levelled
from tests.shields.compaction.samples import assert_same_masks, chain, random_tree


def level(shield):
    matrix = BoundsMatrix.of_tree(shield.nodes, shield.spec.grid)
    tree = matrix.to_tree(shield.nodes)
    nodes = matrix.to_nodes(levelled(tree, matrix.shape, progress=False))
    return TreeShield(shield.spec, shield.action_sets, nodes), tree.n_leaves


def test_a_chain_becomes_balanced():
    tree, _ = level(chain(255))
    assert (tree.n_leaves, tree.depth) == (256, 8)


def test_no_leaf_is_added_and_no_answer_changes():
    for seed in range(20):
        shield = random_tree(seed, n_inner=80)
        tree, before = level(shield)
        assert tree.n_leaves <= before
        assert_same_masks(shield, tree)
