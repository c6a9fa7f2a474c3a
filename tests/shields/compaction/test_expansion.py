"""The three rules, Repair and the main loop, against the paper's words on painted cells."""

import numpy as np
import pytest

from shieldgym.shields.compaction.bounds import BoundsMatrix
from shieldgym.shields.compaction.cells import expand_cells
from shieldgym.shields.compaction.expansion import (
    LEGAL,
    broken_rule,
    expand,
    expand_leaves,
    fix,
    partitioning_of,
    repair,
)
from shieldgym.shields.compaction.partitions import LEAF, indices, leaf_regions, tree_from_preorder
from tests.shields.compaction.samples import random_labels, random_tree

X, Y = 0, 1


def partitioning(*preorder, shape=(4, 4)):
    return partitioning_of(tree_from_preorder(*zip(*preorder, strict=True)), indices(shape))


def step(part, first, low, high, axis):
    """Check the candidate that is one bound further than (low, high) along ``axis``."""
    slab, grown = indices(low), indices(high)
    slab[axis] = high[axis]
    grown[axis] += 1
    arguments = (part, first, indices(low), grown, slab, axis)
    return broken_rule(*arguments), arguments


def test_rule_1_refuses_other_actions():
    part = partitioning((X, 2), (LEAF, 0), (LEAF, 1))
    assert step(part, 1, (0, 0), (2, 4), X)[0][0] == 1
    part = partitioning((X, 2), (LEAF, 0), (LEAF, 0))
    assert step(part, 1, (0, 0), (2, 4), X)[0] == (LEGAL, 4)


def test_rule_2_refuses_what_a_fixed_region_has_taken():
    part = partitioning((X, 2), (Y, 2), (LEAF, 0), (LEAF, 0), (LEAF, 0))
    assert step(part, 3, (0, 2), (2, 4), X)[0][0] != 2
    fix(part, 2, indices((0, 0)), indices((4, 2)))
    assert step(part, 3, (0, 2), (2, 4), X)[0][0] == LEGAL
    fix(part, 4, indices((2, 2)), indices((4, 3)))
    assert step(part, 3, (0, 2), (2, 4), X)[0][0] == 2


def test_rule_3_refuses_to_cut_a_region_in_two_and_repair_cannot_help():
    """The paper's figure: a strip runs into the middle of the region (3, 0) to (4, 4)."""
    part = partitioning((X, 3), (Y, 2), (LEAF, 1), (Y, 3), (LEAF, 0), (LEAF, 1), (LEAF, 0))
    (rule, bound), arguments = step(part, 4, (0, 2), (3, 3), X)
    assert rule == 3
    assert repair(*arguments, bound)[0] == 3


def test_repair_expands_to_the_far_bound_of_a_broken_region():
    part = partitioning((X, 1), (Y, 2), (LEAF, 0), (LEAF, 1), (LEAF, 0))
    (rule, bound), arguments = step(part, 2, (0, 0), (1, 2), X)
    assert (rule, bound) == (3, 4)
    assert repair(*arguments, bound)[0] == LEGAL
    assert arguments[3].tolist() == [4, 2]


def test_repair_fails_if_it_runs_into_other_actions():
    right = (Y, 1), (X, 3), (LEAF, 0), (LEAF, 1), (LEAF, 0)
    part = partitioning((X, 1), (Y, 2), (LEAF, 0), (LEAF, 1), *right)
    (rule, bound), arguments = step(part, 2, (0, 0), (1, 2), X)
    assert rule == 3
    assert repair(*arguments, bound)[0] == 1


def box(low, high):
    return tuple(map(slice, low, high))


def is_box(cells):
    points = np.argwhere(cells)
    return not len(points) or np.prod(np.ptp(points, axis=0) + 1) == len(points)


def naive_check(labels, owner, fixed, low, high):
    """The rule that a candidate breaks, and the regions that it cuts in two."""
    inside = np.zeros_like(fixed)
    inside[box(low, high)] = True
    if (high > labels.shape).any() or np.ptp(labels[inside]) or fixed[inside].any():
        return 1, []
    rests = [(owner == region) & ~fixed for region in np.unique(owner[inside])]
    broken = [rest for rest in rests if not is_box(rest & ~inside)]
    return (3 if broken else LEGAL), broken


def naive_caap(labels, owner, rng):
    """Algorithm 1 on painted cells. ``owner`` numbers the original regions."""
    fixed, found, repairs = np.zeros(labels.shape, bool), [], 0
    while not fixed.all():
        rest = np.argwhere((owner == owner[tuple(np.argwhere(~fixed)[0])]) & ~fixed)
        low, high, open_axes = rest.min(axis=0), rest.max(axis=0) + 1, list(range(labels.ndim))
        while open_axes:
            choice = int(rng.random() * len(open_axes))
            axis, candidate = open_axes[choice], high.copy()
            candidate[axis] += 1
            rule, broken = naive_check(labels, owner, fixed, low, candidate)
            while rule == 3:
                furthest = max(np.argwhere(rest)[:, axis].max() + 1 for rest in broken)
                if furthest <= candidate[axis]:
                    break
                candidate[axis] = furthest
                rule, broken = naive_check(labels, owner, fixed, low, candidate)
                repairs += rule == LEGAL
            if rule == LEGAL:
                high = candidate
            else:
                open_axes[choice] = open_axes[-1]
                open_axes.pop()
        fixed[box(low, high)] = True
        found.append((low.tolist(), high.tolist(), labels[tuple(low)]))
    return found, repairs


def rows(regions):
    return list(zip(*(column.tolist() for column in regions), strict=True))


def test_a_tree_gives_the_naive_algorithms_regions():
    repairs = 0
    for seed in range(120):
        shield = random_tree(seed, k=1 + seed % 3, n_inner=40, n_labels=2)
        matrix = BoundsMatrix.of_tree(shield.nodes, shield.spec.grid)
        tree = matrix.to_tree(shield.nodes)
        labels, owner = np.empty((2, *matrix.shape), int)
        for region, (low, high, label) in enumerate(rows(leaf_regions(tree, matrix.shape))):
            labels[box(low, high)], owner[box(low, high)] = label, region
        expected, repaired = naive_caap(labels, owner, np.random.default_rng(seed))
        assert rows(expand_leaves(tree, matrix.shape, np.random.default_rng(seed))) == expected
        assert len(expected) <= tree.n_leaves
        repairs += repaired
    assert repairs > 20


@pytest.mark.parametrize("shape", [(9,), (7, 8), (4, 1, 6), (3, 4, 3, 2)])
def test_a_grid_gives_the_naive_algorithms_regions(shape):
    for seed in range(5):
        labels = random_labels(np.random.default_rng(seed), shape).astype(np.uint8)
        owner = np.arange(labels.size).reshape(shape)
        expected, _ = naive_caap(labels, owner, np.random.default_rng(seed))
        assert rows(expand_cells(labels, np.random.default_rng(seed))) == expected


def test_a_region_grows_until_every_dimension_is_exhausted():
    part = partitioning((X, 1), (Y, 1), (LEAF, 0), (LEAF, 0), (Y, 3), (LEAF, 0), (LEAF, 0))
    high = indices((1, 1))
    expand(part, 2, indices((0, 0)), high, np.random.default_rng(0), np.empty((2, 2), np.int32))
    assert high.tolist() == [4, 4]
