"""The paper's bounds matrix M, which turns a tree's thresholds into indices, and back."""

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.shields.compaction.partitions import LEAF, Indices, Tree, indices, tree_from_preorder
from shieldgym.shields.tree import Nodes
from shieldgym.spec.grid import Grid


class BoundsMatrix:
    """Row i holds the bounds on axis i in ascending order, the ends of the space included."""

    def __init__(self, rows: list[Floats]) -> None:
        self.rows = rows
        self.shape: Indices = indices([len(row) - 1 for row in rows])

    @classmethod
    def of_tree(cls, nodes: Nodes, grid: Grid) -> "BoundsMatrix":
        """The thresholds of a tree that lie within the grid's bounds."""
        rows = []
        for index, axis in enumerate(grid.axes):
            thresholds = nodes.threshold[nodes.axis == index].clip(axis.low, axis.high)
            rows.append(np.unique(np.append(thresholds, [axis.low, axis.high])))
        return cls(rows)

    def to_tree(self, nodes: Nodes) -> Tree:
        """The tree with indices for thresholds, and without the tests that decide nothing."""
        values = nodes.label.copy()
        for index, row in enumerate(self.rows):
            tests = nodes.axis == index
            values[tests] = row.searchsorted(nodes.threshold[tests])
        columns = (nodes.axis, values, nodes.low, nodes.high)
        rows = list(zip(*(column.tolist() for column in columns), strict=True))
        listed: list[tuple[int, int]] = []
        pending = [(0, [0] * len(self.rows), self.shape.tolist())]
        while pending:
            node, lows, highs = pending.pop()
            axis, value, low, high = rows[node]
            if axis == LEAF:
                # In preorder, an inner node and then two leaves are a test and its children.
                while len(listed) > 1 and listed[-1] == (LEAF, value) and listed[-2][0] != LEAF:
                    del listed[-2:]
                listed.append((LEAF, value))
            elif lows[axis] < value < highs[axis]:
                listed.append((axis, value))
                pending.append((high, [*lows[:axis], value, *lows[axis + 1 :]], highs))
                pending.append((low, lows, [*highs[:axis], value, *highs[axis + 1 :]]))
            else:
                pending.append((high if value <= lows[axis] else low, lows, highs))
        return tree_from_preorder(*np.array(listed).T)

    def to_nodes(self, tree: Tree) -> Nodes:
        """The tree with the bounds themselves as thresholds."""
        thresholds = np.zeros(len(tree.axis))
        for index, row in enumerate(self.rows):
            tests = tree.axis == index
            thresholds[tests] = row[tree.value[tests]]
        low = np.arange(1, len(tree.axis) + 1)
        return Nodes(tree.axis, thresholds, low, tree.end.take(low, mode="clip"), tree.value)
