"""The search for the smallest tree: exact where a piece is small, by lookahead where it is not."""

import math

import numpy as np

from shieldgym.runtime.progress import Progress
from shieldgym.shields.compaction.caap import Coarsened
from shieldgym.shields.compaction.corners import corners_of
from shieldgym.shields.compaction.greedy_tree import Cut, Piece, balanced_cut, grow, whole
from shieldgym.shields.compaction.lookahead import Lookahead, Scoring
from shieldgym.shields.compaction.minimal import minimal_tree, steps_needed
from shieldgym.shields.compaction.partitions import (
    LEAF,
    Indices,
    Regions,
    Tree,
    indices,
    node_boxes,
    tree_from_preorder,
)

# These are the budgets at an effort of 1. They count steps, not seconds, so that results repeat.
_CUTS_TRIED = 32
_CORNERS_AT_FULL_WIDTH = 64_000
_EXACT_STEPS_PER_CUT = 30_000
_EXACT_STEPS_FOR_PROOF = 300_000_000
_PASSES_PER_CUT = 100
_REVISIONS = 2
_FEWEST_LEAVES_REVISED = 32


class _Search:
    """A `Chooser` that tries ``width`` cuts per piece, and solves small pieces exactly."""

    def __init__(self, width: int, scoring: Scoring, size: int) -> None:
        self._width, self._scoring = width, scoring
        # Only shapes such as a spiral use this up. The search then goes on without lookahead.
        self._work_left = _PASSES_PER_CUT * width * size
        self._memo = np.zeros((1 << min((width * size).bit_length(), 19), 2), np.int64)

    def __call__(self, piece: Piece) -> Cut | Tree:
        corners = corners_of(piece)
        if corners is None:
            return balanced_cut(piece)
        lookahead = Lookahead(corners, self._scoring)
        if steps_needed(lookahead.shape) <= self._width * _EXACT_STEPS_PER_CUT:
            return minimal_tree(piece, corners.axes, lookahead.bounds())
        cut = lookahead.best_cut(self._width if self._work_left > 0 else 1, self._memo)
        self._work_left -= lookahead.work
        return cut


def best_tree(start: Coarsened, effort: float, seed: int, progress: bool) -> tuple[Tree, bool]:
    """A tree no larger than CAAP's, and whether it is proven to have the fewest leaves."""
    tree, regions, piece = start.tree, start.regions, whole(start.regions)
    n_regions, fewest = len(piece.label), len(np.unique(piece.label))
    if fewest > 1 and (corners := corners_of(piece)) is not None:
        lookahead = Lookahead(corners, Scoring())
        fewest = max(fewest, lookahead.fewest_leaves())
        if steps_needed(lookahead.shape) <= effort * _EXACT_STEPS_FOR_PROOF:
            return piece.placed(minimal_tree(piece, corners.axes, lookahead.bounds())), True
    # A larger shield gets a narrower search, so that time grows no faster than the shield.
    size = n_regions << int(np.count_nonzero(piece.shape > 1))
    width = math.ceil(_CUTS_TRIED * min(effort, 1) * min(_CORNERS_AT_FULL_WIDTH / size, 1))
    revisions = int(effort * _REVISIONS)
    rng = np.random.default_rng(seed)
    with Progress("Searching for a smaller tree", (1 + revisions) * n_regions, progress) as bar:
        if tree.n_leaves > fewest:
            found = grow(regions, _Search(width, Scoring(), size), bar, may_give_up=True)
            if found is None:
                return tree, False
            tree = min(found, tree, key=lambda candidate: candidate.n_leaves)
        for revision in range(revisions):
            if tree.n_leaves == fewest:
                break
            scoring = Scoring(10 ** rng.uniform(-2, 0), rng.uniform(0, 1.5))
            sizes = max((tree.n_leaves // _FEWEST_LEAVES_REVISED).bit_length() // 2, 1)
            limit = tree.n_leaves >> 2 * ((revision + 1) % sizes)
            search = _Search(width, scoring, size)
            tree = _revised(tree, regions.high.max(axis=0), limit, search, bar)
    return tree, tree.n_leaves == fewest


def rehearse() -> None:
    """Call the search's kernels on a chequerboard, so that they are compiled."""
    low, bounds = indices([[0, 0], [0, 1], [1, 0], [1, 1]]), indices([[0, 1, 2]] * 2)
    piece = Piece(low, low + 1, indices([0, 1, 1, 0]), indices([2, 2]), bounds)
    corners = corners_of(piece)
    assert corners is not None
    lookahead = Lookahead(corners, Scoring())
    lookahead.best_cut(2, np.zeros((2, 2), np.int64))
    minimal_tree(piece, corners.axes, lookahead.bounds())


def _revised(tree: Tree, shape: Indices, limit: int, search: _Search, bar: Progress) -> Tree:
    """Grow each subtree of up to ``limit`` leaves again, and keep the new one if it is smaller."""
    low, high = node_boxes(tree, shape)
    axes, values, node = [], [], 0
    while node < len(tree.axis):
        stop = node + 1 if tree.end[node] - node > 2 * limit else tree.end[node]
        axis, value = tree.axis[node:stop], tree.value[node:stop]
        if stop - node > 3:
            leaves = node + np.flatnonzero(axis == LEAF)
            regions = Regions(low[leaves], high[leaves], tree.value[leaves])
            found = grow(regions, search, bar, may_give_up=True)
            if found is not None and len(found.axis) < len(axis):
                axis, value = found.axis, found.value
        axes.append(axis)
        values.append(value)
        node = stop
    return tree_from_preorder(np.concatenate(axes), np.concatenate(values))
