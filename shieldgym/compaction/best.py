"""The search for the smallest tree: exact where a piece is small, by lookahead where it is not."""

import numpy as np

from shieldgym.compaction.caap import Coarsened
from shieldgym.compaction.corners import corners_of
from shieldgym.compaction.growing import Cut, Piece, balanced_cut, grow, whole
from shieldgym.compaction.lookahead import Lookahead
from shieldgym.compaction.minimal import minimal_tree, steps_needed
from shieldgym.compaction.partitions import Tree
from shieldgym.runtime.progress import Progress

# What an effort of 1 buys. Budgets count steps and never seconds, so that a result repeats.
_CUTS_TRIED = 64
_CORNERS_AT_FULL_WIDTH = 64_000
_EXACT_STEPS_A_CUT_TRIED = 30_000
_EXACT_STEPS_FOR_PROOF = 300_000_000


class _Search:
    """A `Chooser` that tries ``width`` cuts a piece, and solves small pieces exactly."""

    def __init__(self, width: int, exact_steps: float, n_regions: int) -> None:
        self._width, self._exact_steps = width, exact_steps
        slots = 1 << min((4 * width * n_regions).bit_length(), 20)
        self._memo = np.zeros((slots, 2), np.int64)

    def __call__(self, piece: Piece) -> Cut | Tree:
        corners = corners_of(piece)
        if corners is None:
            return balanced_cut(piece)
        lookahead = Lookahead(corners)
        if steps_needed(lookahead.shape) <= self._exact_steps:
            return minimal_tree(piece, corners.axes, lookahead.bounds())
        return lookahead.best_cut(self._width, self._memo)


def best_tree(start: Coarsened, effort: float, progress: bool = False) -> tuple[Tree, bool]:
    """A tree no larger than CAAP's, and whether it is proven that none has fewer leaves."""
    piece = whole(start.regions)
    n_regions = len(piece.label)
    fewest = len(np.unique(piece.label))
    if start.tree.n_leaves == fewest:
        return start.tree, True
    exact_steps = 0.0
    if (corners := corners_of(piece)) is not None:
        lookahead = Lookahead(corners)
        fewest = max(fewest, lookahead.fewest_leaves())
        if start.tree.n_leaves == fewest:
            return start.tree, True
        if steps_needed(lookahead.shape) <= effort * _EXACT_STEPS_FOR_PROOF:
            exact_steps = steps_needed(lookahead.shape)
    # A larger shield gets a narrower search, so that time grows no faster than the shield.
    size = n_regions << int(np.count_nonzero(piece.shape > 1))
    width = max(round(effort * _CUTS_TRIED * min(_CORNERS_AT_FULL_WIDTH / size, 1)), 1)
    search = _Search(width, exact_steps or width * _EXACT_STEPS_A_CUT_TRIED, n_regions)
    with Progress("Searching for a smaller tree", n_regions, progress) as bar:
        tree = grow(start.regions, search, bar, may_give_up=True)
    if tree is None or tree.n_leaves > start.tree.n_leaves:
        tree = start.tree
    return tree, exact_steps > 0 or tree.n_leaves == fewest
