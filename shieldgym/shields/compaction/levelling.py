"""Rebuilds a tree with the same leaves and less depth, so that a look-up makes fewer tests.

Among a tree's leaves there is always a cut that splits none of them, and the same holds on both
sides of any such cut. So these cuts can be made in any order, and the most even go first.
"""

from shieldgym.arrays import Ints
from shieldgym.runtime.jit import branching_kernel
from shieldgym.runtime.progress import Progress
from shieldgym.shields.compaction.greedy_tree import Cut, Piece, grow, tallies_for
from shieldgym.shields.compaction.partitions import Indices, Tree, leaf_regions


def levelled(tree: Tree, shape: Indices, progress: bool) -> Tree:
    """An equivalent tree with no more leaves."""
    with Progress("Levelling the tree", tree.n_leaves, progress) as bar:
        found = grow(leaf_regions(tree, shape), _even_clean_cut, bar, may_give_up=True)
    return tree if found is None else found


def _even_clean_cut(piece: Piece) -> Cut:
    return _most_even(piece.low, piece.high, piece.shape, piece.columns, tallies_for(piece))


@branching_kernel()
def _most_even(low: Indices, high: Indices, shape: Indices, columns: Indices, tallies: Ints) -> Cut:
    """The cut that best balances leaves, for the longest path, and volume, for the usual one."""
    best, least_gap = (0, 0), 1.0
    for axis in range(len(shape)):
        size = shape[axis]
        starting, ending = tallies[axis, 0], tallies[axis, 1]
        for region in range(len(low)):
            starting[low[region, axis]] += 1
            ending[high[region, axis]] += 1
        started = ended = 0
        for cut in range(1, size):
            started, ended = started + starting[cut - 1], ended + ending[cut]
            width = columns[axis, size] - columns[axis, 0]
            volume = (columns[axis, cut] - columns[axis, 0]) / width
            gap = abs(ended / len(low) + volume - 1)
            if started == ended and gap < least_gap:
                best, least_gap = (axis, cut), gap
    return best
