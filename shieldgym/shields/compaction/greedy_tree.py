"""Builds a decision tree from regions, by cutting in two until each piece has one label.

The methods of compaction differ only in how they choose the cuts.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from shieldgym.arrays import Ints
from shieldgym.runtime.jit import branching_kernel, kernel
from shieldgym.runtime.progress import Progress
from shieldgym.shields.compaction.partitions import LEAF, Indices, Regions, Tree, tree_from_preorder

_SPARE_WORK, _PASSES = 10_000_000, 200
_MOST_UNEVEN, _FEW = 16, 32


class Piece(NamedTuple):
    """The regions within a box, in a bounds matrix of their own.

    That matrix holds only the bounds that these regions use, so the work on a piece depends on
    its regions and never on its width. ``columns[axis, i]`` is bound i in the whole matrix.
    """

    low: Indices
    high: Indices
    label: Indices
    shape: Indices
    columns: Indices

    def placed(self, tree: Tree) -> Tree:
        """Convert a tree's cuts from this piece's own matrix to the whole matrix."""
        inner, values = tree.axis != LEAF, tree.value.copy()
        values[inner] = self.columns[tree.axis[inner], values[inner]]
        return tree._replace(value=values)


Cut = tuple[int, int]
Chooser = Callable[[Piece], Cut | Tree]
"""Gives a piece's next cut as (axis, bound), or its whole tree, in the piece's own matrix."""


def whole(regions: Regions) -> Piece:
    """All of the regions as one piece."""
    shape = regions.high.max(axis=0)
    columns = np.tile(np.arange(shape.max() + 1, dtype=np.int32), (len(shape), 1))
    return Piece(*_side(*regions, shape, columns, 0, int(shape[0]), False)[:5])


def grow(regions: Regions, choose: Chooser, bar: Progress, may_give_up: bool) -> Tree | None:
    """Build a tree for the regions. ``bar`` advances by one for each of them.

    Regions that must be peeled off one at a time take quadratic work. A caller that has a tree
    already lets this give up, and return None, far beyond the work of any ordinary shield.
    """
    axes: list[int] = []
    values: list[int] = []
    work_left = _SPARE_WORK + _PASSES * len(regions.label) if may_give_up else math.inf
    pending = [(whole(regions), bool(np.ptp(regions.label)), float(len(regions.label)))]
    while pending:
        piece, mixed, share = pending.pop()
        work_left -= len(piece.label)
        if work_left < 0:
            return None
        if not mixed:
            axes.append(LEAF)
            values.append(piece.label[0])
            bar.advance(share)
        elif isinstance(choice := choose(piece), Tree):
            axes += choice.axis.tolist()
            values += piece.placed(choice).value.tolist()
            bar.advance(share)
        else:
            axis, cut = choice
            axes.append(axis)
            values.append(piece.columns[axis, cut])
            sides = _side(*piece, axis, cut, True), _side(*piece, axis, cut, False)
            share /= len(sides[0][0]) + len(sides[1][0])
            pending += [(Piece(*side[:5]), side[5], share * len(side[0])) for side in sides]
    return tree_from_preorder(axes, values)


def tallies_for(piece: Piece) -> Ints:
    """Zeros for each axis, in which to count the regions that start and end at each bound."""
    return np.zeros((len(piece.shape), 2, piece.columns.shape[1]), np.int64)


def balanced_cut(piece: Piece) -> Cut:
    """The paper's choice: split few regions, and leave about as many on either side."""
    return _balanced_cut(piece.low, piece.high, piece.shape, tallies_for(piece))


@branching_kernel()
def _balanced_cut(low: Indices, high: Indices, shape: Indices, tallies: Ints) -> Cut:
    count = len(low)
    best, best_cost = (0, 0), math.inf
    for axis in range(len(shape)):
        starting, ending = tallies[axis, 0], tallies[axis, 1]
        for region in range(count):
            starting[low[region, axis]] += 1
            ending[high[region, axis]] += 1
        below, above = 0, count
        for cut in range(1, shape[axis]):
            below += starting[cut - 1]
            above -= ending[cut]
            # Keep a large tree shallow; within that, split the fewest regions, then be even.
            lopsided = max(count - _FEW - _MOST_UNEVEN * min(below, above), 0)
            cost = below + above + lopsided + abs(below - above) / count
            if cost < best_cost:
                best, best_cost = (axis, cut), cost
    return best


@kernel
def _side(
    low: Indices,
    high: Indices,
    label: Indices,
    shape: Indices,
    columns: Indices,
    cut_axis: int,
    cut: int,
    upper: bool,
) -> tuple[Indices, Indices, Indices, Indices, Indices, bool]:
    """The fields of the piece on one side of a cut, and whether it has several labels."""
    k, width = columns.shape
    kept, count = np.empty(len(label), np.int32), 0
    for region in range(len(label)):
        kept[count] = region
        count += high[region, cut_axis] > cut if upper else low[region, cut_axis] < cut
    new_low, new_high = np.empty((count, k), np.int32), np.empty((count, k), np.int32)
    new_label, new_shape = np.empty(count, np.int32), np.empty(k, np.int32)
    new_columns = np.empty((k, min(width, count + 1)), np.int32)
    mixed = False
    for row in range(count):
        new_label[row] = label[kept[row]]
        mixed |= new_label[row] != new_label[0]
    rank = np.empty(width, np.int32)
    for axis in range(k):
        start = cut if axis == cut_axis and upper else 0
        stop = cut if axis == cut_axis and not upper else shape[axis]
        for bound in range(start, stop):
            rank[bound] = 0
        # The regions fill a box, so every bound but the last is the lower one of some region.
        for row in range(count):
            rank[max(low[kept[row], axis], start)] = 1
        rank[stop], used = 1, 0
        for bound in range(start, stop + 1):
            if rank[bound]:
                rank[bound], new_columns[axis, used] = used, columns[axis, bound]
                used += 1
        new_shape[axis] = used - 1
        for row in range(count):
            new_low[row, axis] = rank[max(low[kept[row], axis], start)]
            new_high[row, axis] = rank[min(high[kept[row], axis], stop)]
    return new_low, new_high, new_label, new_shape, new_columns, mixed
