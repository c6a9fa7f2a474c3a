"""The pieces of the search for the smallest tree, against brute force on arrays."""

from functools import cache

import numpy as np
import pytest

from shieldgym import compact
from shieldgym.shields.compaction.cells import expand_cells
from shieldgym.shields.compaction.corners import WEIGHT_BITS, ZERO_WEIGHT, corners_of
from shieldgym.shields.compaction.greedy_tree import whole
from shieldgym.shields.compaction.lookahead import Lookahead, Scoring
from tests.shields.compaction.samples import grid_shield, random_labels

SHAPES = [(9,), (6, 7), (4, 3, 4), (3, 2, 3, 2)]


def fewest_leaves(labels):
    @cache
    def fewest(box):
        if not np.ptp(labels[tuple(slice(*side) for side in box)]):
            return 1
        return min(
            fewest((*box[:axis], (low, cut), *box[axis + 1 :]))
            + fewest((*box[:axis], (cut, high), *box[axis + 1 :]))
            for axis, (low, high) in enumerate(box)
            for cut in range(low + 1, high)
        )

    return fewest(tuple((0, size) for size in labels.shape))


def naive_corners(labels):
    """The weights, indexed by a bound on each axis and a label."""
    weights = (labels[..., None] == np.arange(labels.max() + 1)).astype(int)
    for axis in range(labels.ndim):
        weights = np.diff(weights, axis=axis, prepend=0, append=0)
    return weights


def ranked_cuts(labels, last=0):
    """Every cut at which something changes, best first, scored as `lookahead` describes."""
    axes = [axis for axis in range(labels.ndim) if np.diff(labels, axis=axis).any()]
    flat = labels[tuple(slice(None) if axis in axes else 0 for axis in range(labels.ndim))]
    weights, scored = np.abs(naive_corners(flat)), []
    for field, axis in enumerate(axes):
        for cut in range(1, flat.shape[field]):
            if on_cut := weights.take(cut, field).sum():
                sides = [np.abs(naive_corners(s)).sum() for s in np.split(flat, [cut], field)]
                score = (sum(sides) - weights.sum() + Scoring().cut_cost * 2 ** len(axes)) / on_cut
                score *= 1 + Scoring().evenness * abs(1 - 2 * (sides[0] / sum(sides)))
                scored.append((score, (axis - last) % labels.ndim, cut, axis))
    return [(axis, cut) for _, _, cut, axis in sorted(scored)]


def greedy_leaves(labels, axis, cut):
    sides = np.split(labels, [cut], axis)
    return sum(greedy_leaves(s, *ranked_cuts(s, axis)[0]) if np.ptp(s) else 1 for s in sides)


def mixed_pieces(shape, count=8):
    for seed in range(count):
        rng = np.random.default_rng(seed)
        labels = random_labels(rng, shape).astype(np.uint8)
        if np.ptp(labels):
            yield labels, whole(expand_cells(labels, rng))


@pytest.mark.parametrize("shape", SHAPES)
def test_a_tree_called_minimal_is(shape):
    for labels, piece in mixed_pieces(shape):
        tree, fewest = compact(grid_shield(labels)), fewest_leaves(labels)
        assert tree.provenance["compaction"]["minimal"]
        assert tree.n_leaves == fewest
        assert Lookahead(corners_of(piece), Scoring()).fewest_leaves() <= fewest


def test_a_tree_that_is_not_minimal_is_not_called_so():
    missed = 0
    for seed in range(6):
        shield = grid_shield(np.random.default_rng(seed).integers(3, size=(14, 14)))
        fewest = compact(shield).n_leaves
        for tree in (compact(shield, effort=1e-9), compact(shield, method="caap")):
            assert tree.n_leaves == fewest or not tree.provenance["compaction"]["minimal"]
            missed += tree.n_leaves > fewest
    assert missed > 6


@pytest.mark.parametrize("shape", SHAPES)
def test_corners_are_the_mixed_differences(shape):
    for labels, piece in mixed_pieces(shape):
        packed, shifts, axes = corners_of(piece)
        flat = labels[tuple(slice(None) if a in axes else 0 for a in range(labels.ndim))]
        fields = [packed % (1 << shifts[f + 1]) >> shifts[f] for f in range(len(axes) + 1)]
        place = [piece.columns[axis, fields[f]] for f, axis in enumerate(axes)]
        found = np.zeros_like(naive_corners(flat))
        found[(*place, fields[-1])] = packed % (1 << WEIGHT_BITS) - ZERO_WEIGHT
        np.testing.assert_array_equal(found, naive_corners(flat))


@pytest.mark.parametrize("shape", [(8, 9), (5, 4, 5), (3, 3, 3, 3)])
@pytest.mark.parametrize("width", [1, 5])
def test_lookahead_takes_the_cut_with_the_smallest_greedy_tree(shape, width):
    for labels, piece in mixed_pieces(shape):
        no_memory = np.zeros((1, 2), np.int64)
        axis, cut = Lookahead(corners_of(piece), Scoring()).best_cut(width, no_memory)
        chosen, candidates = (axis, piece.columns[axis, cut]), ranked_cuts(labels)[:width]
        assert chosen in candidates
        assert greedy_leaves(labels, *chosen) == min(greedy_leaves(labels, *c) for c in candidates)


def test_more_effort_never_gives_a_larger_tree_and_beats_caap():
    points = np.indices((40, 40, 12))
    shield = grid_shield((points[0] ** 2 + points[1] ** 2 + 7 * points[2] ** 2) // 900 % 4)
    sizes = [compact(shield, effort=effort).n_leaves for effort in (1, 2)]
    assert compact(shield, method="caap").n_leaves > sizes[0] >= sizes[1]
