"""The smallest tree of a small piece, by dynamic programming over all of its boxes."""

import math

import numpy as np

from shieldgym.arrays import Ints
from shieldgym.runtime.jit import bare_kernel, branching_kernel, piece
from shieldgym.shields.compaction.greedy_tree import Piece
from shieldgym.shields.compaction.partitions import LEAF, Indices, Tree, indices, tree_from_preorder

MAX_BOXES = 1 << 25


def steps_needed(shape: list[int]) -> float:
    """How many (box, cut) pairs a grid has; infinite if its table would be too large."""
    boxes = math.prod(size * (size + 1) // 2 for size in shape)
    return boxes * sum(size - 1 for size in shape) / 3 if boxes <= MAX_BOXES else math.inf


def minimal_tree(piece: Piece, axes: Ints, bounds: list[Ints]) -> Tree:
    """A tree with the fewest leaves, for a piece that changes only at ``bounds`` on ``axes``.

    A cut between two equal slices never helps: drop one of the slices from a tree, and the rest
    is a tree no larger that fits both.
    """
    shape = indices([len(row) - 1 for row in bounds])
    columns = np.zeros((len(axes), shape.max() + 1), np.int32)
    low, high = np.empty((2, len(piece.label), len(axes)), np.int32)
    for field, (axis, row) in enumerate(zip(axes, bounds, strict=True)):
        columns[field, : len(row)] = row
        low[:, field] = row.searchsorted(piece.low[:, axis])
        high[:, field] = row.searchsorted(piece.high[:, axis])
    intervals = shape.astype(np.int64) * (shape + 1) // 2
    strides = np.cumprod(intervals) // intervals
    table = np.empty(intervals.prod(), np.int32)
    _enter_cells(table, strides, low, high, piece.label)
    _fill(table, strides, shape, np.zeros(len(shape), np.int64), np.ones(len(shape), np.int64))
    fields, values = np.empty((2, 2 * max(table[-1], 1) - 1), np.int32)
    start, stop = np.zeros((2, len(fields), len(shape)), np.int64)
    stop[0] = shape
    _trace(table, strides, start, stop, fields, values)
    inner = fields != LEAF
    values[inner] = columns[fields[inner], values[inner]]
    fields[inner] = axes[fields[inner]]
    return tree_from_preorder(fields, values)


# The table holds a box's fewest leaves or, where that is one, -1 - its label. Intervals are
# numbered so that both parts of any cut come before the whole, and the whole grid comes last.


@piece
def _interval(start: int, stop: int) -> int:
    return stop * (stop - 1) // 2 + stop - 1 - start


@piece
def _joined(below: int, above: int) -> int:
    return below if below == above and below < 0 else max(below, 1) + max(above, 1)


@branching_kernel()
def _enter_cells(
    table: Indices, strides: Ints, low: Indices, high: Indices, label: Indices
) -> None:
    for region in range(len(label)):
        cells = 1
        for axis in range(len(strides)):
            cells *= high[region, axis] - low[region, axis]
        for cell in range(cells):
            box, rest = 0, cell
            for axis in range(len(strides)):
                rest, offset = divmod(rest, high[region, axis] - low[region, axis])
                start = low[region, axis] + offset
                box += _interval(start, start + 1) * strides[axis]
            table[box] = -1 - label[region]


@bare_kernel()
def _fill(table: Indices, strides: Ints, shape: Indices, start: Ints, stop: Ints) -> None:
    """Fill the table. ``start`` and ``stop`` hold the first box, and then each box in turn."""
    k = len(shape)
    for box in range(len(table)):
        fewest = len(table) + 1
        for axis in range(k):
            first, last, stride = start[axis], stop[axis], strides[axis]
            base = box - _interval(first, last) * stride
            for cut in range(first + 1, last):
                below = table[base + _interval(first, cut) * stride]
                above = table[base + _interval(cut, last) * stride]
                fewest = min(fewest, _joined(below, above))
            if fewest < 0:
                break
        if fewest <= len(table):
            table[box] = fewest
        for axis in range(k):  # On to the next box.
            if start[axis] > 0:
                start[axis] -= 1
                break
            if stop[axis] < shape[axis]:
                start[axis], stop[axis] = stop[axis], stop[axis] + 1
                break
            start[axis], stop[axis] = 0, 1


@branching_kernel()
def _trace(
    table: Indices, strides: Ints, start: Ints, stop: Ints, axes: Indices, values: Indices
) -> None:
    """Write the tree in preorder, taking the most even of equally good cuts to keep it shallow."""
    k = len(strides)
    for node in range(len(axes)):
        box = 0
        for axis in range(k):
            box += _interval(start[node, axis], stop[node, axis]) * strides[axis]
        axes[node], values[node] = LEAF, -1 - table[box]
        if table[box] < 0:
            continue
        least_gap, low_leaves = table[box], 0
        for axis in range(k):
            first, last, stride = start[node, axis], stop[node, axis], strides[axis]
            base = box - _interval(first, last) * stride
            for cut in range(first + 1, last):
                below = max(table[base + _interval(first, cut) * stride], 1)
                above = max(table[base + _interval(cut, last) * stride], 1)
                if below + above == table[box] and abs(below - above) < least_gap:
                    least_gap, low_leaves = abs(below - above), below
                    axes[node], values[node] = axis, cut
        low_child, high_child = node + 1, node + 2 * low_leaves
        for axis in range(k):
            start[low_child, axis] = start[high_child, axis] = start[node, axis]
            stop[low_child, axis] = stop[high_child, axis] = stop[node, axis]
        stop[low_child, axes[node]] = start[high_child, axes[node]] = values[node]
