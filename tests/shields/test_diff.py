import math
from dataclasses import replace

import numpy as np
import pytest

from shieldgym import GridShield, ShieldGymError, Transform, TreeShield, Variable, compact, diff
from shieldgym.shields.compaction.explicit_bounds import with_bounds_tests
from shieldgym.spec.actions import Actions
from shieldgym.spec.grid import Axis
from tests.shields.compaction.samples import (
    assert_same_masks,
    grid_shield,
    random_grid,
    random_labels,
    random_tree,
    telling_values,
)


def test_bounds_tests_change_no_answer():
    for seed in range(40):
        outside = ["safe", "unsafe"][seed % 2]
        tree = random_tree(seed, 2, seed % 7, bounded=True, n_labels=4, outside=outside)
        for bounded in (tree, compact(random_grid(seed), method="caap")):
            assert_same_masks(bounded, with_bounds_tests(bounded))


def test_a_bound_gets_a_test_only_where_it_needs_one():
    tree = compact(grid_shield([0, 3, 1]))
    assert with_bounds_tests(tree).n_leaves == tree.n_leaves + 1


def test_a_grid_and_its_tree_are_equivalent():
    for seed in range(6):
        found = diff(random_grid(seed), compact(random_grid(seed), effort=0.01))
        assert found.equivalent
        assert not found.first_allows_more
        assert not found.notes


def test_shares_and_examples_match_a_count_on_finer_cells():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        pair = [
            grid_shield(random_labels(rng, (n, m)), [Axis("x", 0, 24, n), Axis("y", 0, 24, m)])
            for n, m in [(6, 8), (12, 3)]
        ]
        found = diff(*pair, examples=1000)
        states = np.indices((24, 24)).reshape(2, -1).T + 0.5
        masks = [shield.mask(states) for shield in pair]
        for excess, extra in [
            (found.first_allows_more, masks[0] & ~masks[1]),
            (found.second_allows_more, masks[1] & ~masks[0]),
        ]:
            assert excess.share == pytest.approx(extra.any(axis=1).mean())
            assert not excess.outside
            painted = np.zeros_like(extra)
            for example in excess.examples:
                low, high = np.array(list(example.box.values())).T
                inside = ((low <= states) & (states < high)).all(axis=1)
                painted[inside] = [name in example.actions for name in pair[0].action_names]
            np.testing.assert_array_equal(painted, extra)


def test_random_trees_against_every_telling_state():
    for seed in range(40):
        first = random_tree(seed, 2, 3, bounded=seed % 2, outside="safe")
        second = random_tree(seed + 1, 2, 2, bounded=seed % 3)
        values = [np.append(telling_values(first, i), telling_values(second, i)) for i in (0, 1)]
        states = np.stack(np.meshgrid(*values), axis=-1).reshape(-1, 2)
        found, one, other = diff(first, second), first.mask(states), second.mask(states)
        assert bool(found.first_allows_more) == (one & ~other).any()
        assert bool(found.second_allows_more) == (other & ~one).any()


def test_the_outside_rule_counts():
    found = diff(grid_shield([1, 2], outside="safe"), grid_shield([1, 2], outside="unsafe"))
    assert not found.equivalent
    assert found.first_allows_more.outside
    assert found.first_allows_more.share == 0
    assert not found.second_allows_more


@pytest.mark.parametrize("integer", [False, True])
def test_one_float_counts_unless_the_variable_is_whole(integer):
    tree = compact(grid_shield([1, 3], [Axis("n", 0, 2, 2, integer=integer)]))
    nodes = tree.nodes._replace(threshold=np.nextafter(tree.nodes.threshold, -math.inf))
    assert diff(tree, TreeShield(tree.spec, tree.action_sets, nodes)).equivalent == integer


def test_axes_and_actions_are_matched_by_name():
    first = grid_shield(random_labels(np.random.default_rng(0), (5, 7)))
    spec = grid_shield(first.labels.T, first.spec.grid.axes[::-1]).spec
    spec = replace(spec, actions=Actions.named(["a1", "a0"]))
    found = diff(first, GridShield(spec, first.action_sets[:, ::-1], first.labels.T))
    assert found.equivalent
    assert len(found.notes) == 2


def transformed(formula):
    transform = Transform(f"e = {formula}", "x = e").bind([Variable("x")])
    return grid_shield([0, 1], [Axis("e", 0, 1, 2)], names=["x"], transform=transform)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (grid_shield([0, 1]), grid_shield([[0, 1]]), "only one has the variable 'x1'"),
        (grid_shield([0, 1]), grid_shield([0, 7]), "2 actions with one of 3"),
        (transformed("x + 1"), transformed("x + 2"), "define 'e' differently"),
        (grid_shield([0]), grid_shield([0], [Axis("x0", 0, 1, 1, periodic=True)]), "wrap 'x0'"),
    ],
)
def test_what_cannot_be_compared(first, second, message):
    with pytest.raises(ShieldGymError, match=message):
        diff(first, second)
    assert diff(second, second).equivalent
