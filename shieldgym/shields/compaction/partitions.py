"""Regions and trees in index space, where a coordinate is a column of the bounds matrix.

Nothing in compaction does arithmetic on a threshold, so no float can move.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from shieldgym.runtime.jit import branching_kernel

Indices = NDArray[np.int32]
LEAF = -1


class Regions(NamedTuple):
    """Disjoint boxes: region r holds the points p with ``low[r] <= p < high[r]``."""

    low: Indices
    high: Indices
    label: Indices


class Tree(NamedTuple):
    """A tree whose nodes are listed in preorder.

    A node's low child comes next, and its high child follows that child's subtree. ``end`` is the
    first node after a node's own subtree.

    ``value`` is the cut of an inner node (low means p < cut) and the label of a leaf.
    """

    axis: Indices
    value: Indices
    end: Indices

    @property
    def n_leaves(self) -> int:
        return (len(self.axis) + 1) // 2


def indices(values: ArrayLike) -> Indices:
    """Copy into the one array type that the kernels are compiled for."""
    return np.array(values, dtype=np.int32, order="C")


def tree_from_preorder(axis: ArrayLike, value: ArrayLike) -> Tree:
    """Link nodes listed in preorder."""
    axes = indices(axis)
    end = np.empty_like(axes)
    _find_ends(axes, end)
    return Tree(axes, indices(value), end)


def node_boxes(tree: Tree, shape: Indices) -> tuple[Indices, Indices]:
    """The lower and upper corner of the box that reaches each node."""
    low = np.zeros((len(tree.axis), len(shape)), np.int32)
    high = np.empty_like(low)
    high[0] = shape
    _hand_down_boxes(tree.axis, tree.value, tree.end, low, high)
    return low, high


def leaf_regions(tree: Tree, shape: Indices) -> Regions:
    """The partitioning that a tree induces."""
    low, high = node_boxes(tree, shape)
    leaves = tree.axis == LEAF
    return Regions(low[leaves], high[leaves], tree.value[leaves])


@branching_kernel()
def _find_ends(axis: Indices, end: Indices) -> None:
    for node in range(len(axis) - 1, -1, -1):
        end[node] = node + 1 if axis[node] == LEAF else end[end[node + 1]]


@branching_kernel()
def _hand_down_boxes(
    axis: Indices, value: Indices, end: Indices, low: Indices, high: Indices
) -> None:
    for node in range(len(axis)):
        if axis[node] == LEAF:
            continue
        below, above = node + 1, end[node + 1]
        for other in range(low.shape[1]):
            low[below, other] = low[above, other] = low[node, other]
            high[below, other] = high[above, other] = high[node, other]
        high[below, axis[node]] = low[above, axis[node]] = value[node]
