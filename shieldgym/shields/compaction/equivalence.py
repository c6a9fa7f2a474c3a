"""Exact comparison of shields, box by box, on their own float thresholds.

It shares nothing with the algorithms whose results it checks.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator

import numpy as np

from shieldgym.shields.grid import GridShield
from shieldgym.shields.tree import Rows, TreeShield

Corner = list[float]


def overlay(
    first: Rows, second: Rows, lows: Corner, highs: Corner
) -> Iterator[tuple[Corner, Corner, int, int]]:
    """Divide a box into boxes on which both trees are constant: (lows, highs, label, label)."""
    trees = first, second
    pending = [(0, 0, lows, highs)]
    while pending:
        one, other, lows, highs = pending.pop()
        one, other = _descend(trees[0], one, lows, highs), _descend(trees[1], other, lows, highs)
        axis, threshold, *_ = trees[0][one] if trees[0][one][0] >= 0 else trees[1][other]
        if axis < 0:
            yield lows, highs, trees[0][one][4], trees[1][other][4]
        else:
            pending.append((one, other, [*lows[:axis], threshold, *lows[axis + 1 :]], highs))
            pending.append((one, other, lows, [*highs[:axis], threshold, *highs[axis + 1 :]]))


def _descend(rows: Rows, node: int, lows: Corner, highs: Corner) -> int:
    """Follow the tests that the whole box answers alike."""
    while True:
        axis, threshold, low, high, _ = rows[node]
        if axis < 0 or lows[axis] < threshold < highs[axis]:
            return node
        node = high if threshold <= lows[axis] else low


def leaf_cells(tree: TreeShield) -> Iterator[tuple[tuple[slice, ...], int]]:
    """For each leaf, the cells of the spec's grid that it meets, and its label."""
    edges = [axis.edges.tolist() for axis in tree.spec.grid.axes]
    for lows, highs, label in tree.regions():
        sides = zip(edges, lows, highs, strict=True)
        yield (
            tuple(slice(bisect_right(e, lo) - 1, bisect_left(e, hi)) for e, lo, hi in sides),
            label,
        )


def agree(source: GridShield | TreeShield, tree: TreeShield) -> bool:
    """Whether two shields with one grid and memory do the same in every state within it."""
    ours, theirs = tree.label_keys, source.label_keys
    if isinstance(source, GridShield):
        for cells, label in leaf_cells(tree):
            box = source.labels[cells]
            least = box.min()
            found = [least] if least == box.max() else np.unique(box)
            if any(theirs[other] != ours[label] for other in found):
                return False
        return True
    lows, highs = tree.spec.grid.table[:, :2].T.tolist()
    boxes = overlay(source.nodes.rows(), tree.nodes.rows(), lows, highs)
    return all(theirs[other] == ours[label] for _, _, other, label in boxes)
